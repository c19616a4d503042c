//! Keeps a collector registered while daemons come and go.

use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use nix::sys::socket::{Shutdown, shutdown};

use crate::client::{Client, ClientError, Registered};
use crate::protocol::Offer;
use crate::status::{FeedStatus, Health, Status};

/// Each try at a daemon that refuses, or dies before it answers, can make systemd start another.
const SHORTEST_BACKOFF: Duration = Duration::from_secs(3);
const LONGEST_BACKOFF: Duration = Duration::from_secs(60);
/// A daemon that is on its way in or out can neither be reached nor replaced, for a moment.
const OPEN_TRIES: u32 = 4;

/// Starts a daemon for a [`Link`] that finds none.
pub trait Launch: Send + std::fmt::Debug {
    /// Returns once the daemon is serving.
    fn start(&mut self) -> Result<(), NotLaunched>;

    /// For when a daemon that served this socket has gone. Returns whether it has started another.
    fn restart(&mut self, socket: &Path) -> bool;
}

/// Why no daemon was started, in a sentence for an operator.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum NotLaunched {
    /// One ran, and said this. It may only have met another on its way in or out.
    #[error("{0}")]
    Exited(String),
    /// None can be run.
    #[error("{0}")]
    Impossible(String),
}

/// What the daemon says of a registered collector.
#[derive(Clone, Debug, Default)]
pub struct FeedReport {
    /// The daemon's whole status.
    pub status: Status,
    /// The collector's own feed.
    pub feed: FeedStatus,
    /// Whether the feed has only now been registered. Its counts do not follow on from earlier ones.
    pub is_first: bool,
}

impl FeedReport {
    /// Why the collector is not protected, though it is registered.
    pub fn fault(&self) -> Option<&'static str> {
        match self.feed.health {
            _ if self.status.off => Some("Aegis is switched off; see `aegis status`"),
            _ if self.status.observing => Some("Aegis only observes; see `aegis status`"),
            _ if !self.status.is_enforcing() => Some("nothing is attached; see `aegis status`"),
            _ if self.status.is_unguarded() => Some("the paper policy has no guard"),
            Health::Healthy => None,
            Health::Stalled => Some("its consumer has stalled"),
            Health::Dropping if self.feed.overrun_by.is_some() => Some(
                "events are being dropped, because the config spares a workload that outruns the collector",
            ),
            Health::Dropping => Some("events are being dropped"),
            Health::Silent | Health::Detached | Health::Unknown => {
                Some("its feed is not healthy; see `aegis status`")
            }
        }
    }
}

#[derive(Debug, Default)]
struct Shared {
    socket: Option<OwnedFd>,
    is_interrupted: bool,
}

/// Ends a [`Link`]'s wait for the daemon, from another thread, and for good.
#[derive(Clone, Debug, Default)]
pub struct Interrupter(Arc<Mutex<Shared>>);

impl Interrupter {
    /// From now on, the link's requests fail at once.
    pub fn interrupt(&self) {
        self.change(|shared| shared.is_interrupted = true);
    }

    fn change(&self, change: impl FnOnce(&mut Shared)) {
        let mut shared = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        change(&mut shared);
        if let Some(socket) = shared.socket.as_ref().filter(|_| shared.is_interrupted) {
            // It fails only if the daemon has hung up already.
            let _ = shutdown(socket.as_raw_fd(), Shutdown::Both);
        }
    }
}

/// A collector's tie to the daemon. Errors are sentences for an operator.
#[derive(Debug)]
pub struct Link {
    path: PathBuf,
    client: Option<Client>,
    /// Names our feed, once it is registered.
    pin: Option<String>,
    /// A published feed that nobody has taken yet.
    registered: Option<Registered>,
    /// The last refusal, and when to ask again.
    refusal: Option<(String, Instant)>,
    backoff: Duration,
    interrupter: Interrupter,
    launcher: Option<Box<dyn Launch>>,
}

impl Link {
    /// How often to call [`Link::keep`].
    pub const PERIOD: Duration = Duration::from_millis(250);

    /// A link to the daemon's socket, usually [`SOCKET_PATH`](crate::SOCKET_PATH). Does nothing yet.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self {
            path: path.into(),
            client: None,
            pin: None,
            registered: None,
            refusal: None,
            backoff: SHORTEST_BACKOFF,
            interrupter: Interrupter::default(),
            launcher: None,
        }
    }

    /// What another thread stops this link with.
    pub fn interrupter(&self) -> Interrupter {
        self.interrupter.clone()
    }

    /// The first [`Link::keep`], which also starts a daemon if there is none. Later ones start
    /// one only after a crash or an upgrade: otherwise it was stopped on purpose, or is restarting.
    pub fn open(
        &mut self,
        offer: Option<&Offer>,
        launcher: Option<Box<dyn Launch>>,
    ) -> Result<Option<FeedReport>, String> {
        self.launcher = launcher;
        let mut start_error = None;
        for tries in 1..OPEN_TRIES {
            match (self.ask(offer), &mut self.launcher) {
                (Err(ClientError::Closed), _) => std::thread::sleep(Self::PERIOD),
                (Err(ClientError::NotRunning(_)), Some(launcher)) => match launcher.start() {
                    Ok(()) => start_error = None,
                    Err(NotLaunched::Exited(reason)) => {
                        start_error = Some(reason);
                        std::thread::sleep(Self::PERIOD * tries);
                    }
                    Err(NotLaunched::Impossible(reason)) => return Err(reason),
                },
                (outcome, _) => return outcome.map_err(|error| self.note(error, false)),
            }
        }
        self.keep(offer)
            .map_err(|error| start_error.unwrap_or(error))
    }

    /// Connects and registers if need be, and asks how things are. With no offer yet, it only keeps
    /// the connection open, and so a daemon that was started on demand running.
    pub fn keep(&mut self, offer: Option<&Offer>) -> Result<Option<FeedReport>, String> {
        let was_registered = self.pin.is_some();
        match &self.refusal {
            Some((reason, until)) if Instant::now() < *until => Err(reason.clone()),
            _ => {
                let mut outcome = self.ask(offer);
                if let (Err(ClientError::NotRunning(_)), Some(launcher)) =
                    (&outcome, &mut self.launcher)
                    && launcher.restart(&self.path)
                {
                    outcome = self.ask(offer);
                }
                outcome.map_err(|error| self.note(error, was_registered))
            }
        }
    }

    /// A published feed, once after each time that it has been registered. Start filling it in.
    pub fn take_published(&mut self) -> Option<Registered> {
        self.registered.take()
    }

    fn note(&mut self, error: ClientError, was_registered: bool) -> String {
        let (reason, backs_off) = match error {
            ClientError::Closed => (
                "the daemon has stopped; its log says why".into(),
                !was_registered,
            ),
            _ => (error.to_string(), matches!(error, ClientError::Refused(_))),
        };
        if backs_off {
            self.refusal = Some((reason.clone(), Instant::now() + self.backoff));
            self.backoff = LONGEST_BACKOFF.min(self.backoff * 2);
        }
        reason
    }

    fn ask(&mut self, offer: Option<&Offer>) -> Result<Option<FeedReport>, ClientError> {
        let outcome = self.converse(offer);
        if outcome.is_err() {
            (self.client, self.pin) = (None, None);
            self.interrupter.change(|shared| shared.socket = None);
        }
        outcome
    }

    fn converse(&mut self, offer: Option<&Offer>) -> Result<Option<FeedReport>, ClientError> {
        let client = match &mut self.client {
            Some(client) => client,
            none => {
                let client = Client::connect(&self.path)?;
                let socket = client.as_fd().try_clone_to_owned()?;
                self.interrupter
                    .change(|shared| shared.socket = Some(socket));
                none.insert(client)
            }
        };
        let is_first = self.pin.is_none();
        if let Some(offer) = offer.filter(|_| is_first) {
            let registered = client.register(offer)?;
            self.pin = Some(registered.pin.display().to_string());
            self.registered = Some(registered).filter(|it| it.feed.is_some());
            self.backoff = SHORTEST_BACKOFF;
        }
        let status = client.status()?;
        let Some(pin) = &self.pin else {
            return Ok(None);
        };
        let feed = status.feeds.iter().find(|feed| feed.pin == *pin).cloned();
        let feed = feed.ok_or(ClientError::Unexpected)?;
        Ok(Some(FeedReport {
            status,
            feed,
            is_first,
        }))
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        // An interrupter's copy of the socket would keep the feed.
        self.interrupter.change(|shared| shared.socket = None);
    }
}
