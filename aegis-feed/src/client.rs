//! Talks to the daemon.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};

use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, UnixAddr, sockopt};
use nix::sys::time::TimeVal;

use crate::format::MappedFeed;
use crate::protocol::{self, Invalid, MAX_REPLY_BYTES, Offer, Reply, Request};
use crate::status::{Activity, Status};
use crate::text::printable;
use crate::transport;

/// Long enough for a daemon that is still loading its programs.
const TIMEOUT_S: nix::libc::time_t = 30;

/// Why the daemon did not do what was asked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    /// Nothing listens on the socket.
    #[error("Aegis is not running (nothing listens on {0}); start it with `aegis run`")]
    NotRunning(PathBuf),
    /// The socket is root's.
    #[error("only root may use {0}; run this as root")]
    NotRoot(PathBuf),
    /// No answer came in time.
    #[error("the daemon did not answer within {TIMEOUT_S} s; see whether it is stopped")]
    TimedOut,
    /// The daemon closed the connection.
    #[error("the daemon closed the connection")]
    Closed,
    /// The daemon said no, and why.
    #[error("the daemon refused: {0}")]
    Refused(String),
    /// The answer was not one to this request.
    #[error("the daemon's answer does not fit the request")]
    Unexpected,
    /// The request or the answer was malformed.
    #[error(transparent)]
    Invalid(#[from] Invalid),
    /// A system call failed.
    #[error("cannot talk to the daemon: {0}")]
    Io(io::Error),
}

impl From<io::Error> for ClientError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::WouldBlock => Self::TimedOut,
            io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset => Self::Closed,
            _ => Self::Io(error),
        }
    }
}

/// A feed that the daemon has accepted.
#[derive(Debug)]
pub struct Registered {
    /// Where it is pinned.
    pub pin: PathBuf,
    /// For a published feed, where to write the numbers.
    pub feed: Option<MappedFeed>,
}

/// A connection to the daemon. A feed that it registers goes when it is dropped.
#[derive(Debug)]
pub struct Client(OwnedFd);

impl Client {
    /// Connects to the daemon, usually at [`SOCKET_PATH`](crate::SOCKET_PATH).
    pub fn connect(path: impl AsRef<Path>) -> Result<Self, ClientError> {
        let path = path.as_ref();
        Self::open(path).map_err(|errno| match errno {
            nix::Error::ENOENT | nix::Error::ECONNREFUSED => ClientError::NotRunning(path.into()),
            nix::Error::EACCES => ClientError::NotRoot(path.into()),
            other => io::Error::from(other).into(),
        })
    }

    fn open(path: &Path) -> nix::Result<Self> {
        let flags = SockFlag::SOCK_CLOEXEC;
        let fd = socket::socket(AddressFamily::Unix, SockType::SeqPacket, flags, None)?;
        socket::setsockopt(&fd, sockopt::ReceiveTimeout, &TimeVal::new(TIMEOUT_S, 0))?;
        socket::setsockopt(&fd, sockopt::SendTimeout, &TimeVal::new(TIMEOUT_S, 0))?;
        socket::connect(fd.as_raw_fd(), &UnixAddr::new(path)?)?;
        Ok(Self(fd))
    }

    /// Asks for the daemon's state.
    pub fn status(&self) -> Result<Status, ClientError> {
        self.status_after(&Request::Status)
    }

    /// Asks who floods, and who has waited.
    pub fn activity(&self) -> Result<Activity, ClientError> {
        match self.ask(&Request::Activity, &[])? {
            (Reply::Activity(activity), _) => Ok(activity),
            _ => Err(ClientError::Unexpected),
        }
    }

    /// Has the daemon take up the calibration that is kept, and returns its state then.
    pub fn load_calibration(&self) -> Result<Status, ClientError> {
        self.status_after(&Request::LoadCalibration)
    }

    fn status_after(&self, request: &Request) -> Result<Status, ClientError> {
        match self.ask(request, &[])? {
            (Reply::Status(status), _) => Ok(*status),
            _ => Err(ClientError::Unexpected),
        }
    }

    /// Registers a feed. A connection can have one.
    pub fn register(&self, offer: &Offer) -> Result<Registered, ClientError> {
        offer.registration.validate()?;
        let (descriptors, fds) = offer.descriptors.list();
        let request = Request::Register {
            registration: offer.registration.clone(),
            descriptors,
        };
        let (Reply::Registered { pin }, maps) = self.ask(&request, &fds)? else {
            return Err(ClientError::Unexpected);
        };
        let feed = maps.first().map(|map| MappedFeed::new(map.as_fd()));
        Ok(Registered {
            pin: pin.into(),
            feed: feed.transpose()?,
        })
    }

    /// Whether the daemon has ended this connection's feed, or has exited.
    pub fn has_hung_up(&self) -> bool {
        crate::host::is_readable(self.as_fd())
    }

    /// Swaps in the model that is kept for a collector. Returns whether the policy uses models.
    pub fn load_model(&self, collector: &str) -> Result<bool, ClientError> {
        let collector = collector.into();
        match self.ask(&Request::LoadModel { collector }, &[])? {
            (Reply::ModelLoaded { in_use }, _) => Ok(in_use),
            _ => Err(ClientError::Unexpected),
        }
    }

    /// Has the learned policy explore, and returns the BPF ring buffer of its transitions.
    pub fn record(&self) -> Result<OwnedFd, ClientError> {
        match self.ask(&Request::Record, &[])? {
            (Reply::Recording, mut rings) => rings.pop().ok_or(ClientError::Unexpected),
            _ => Err(ClientError::Unexpected),
        }
    }

    /// See [`Request::Switch`].
    pub fn switch(&self, on: bool) -> Result<(), ClientError> {
        self.ask(&Request::Switch { on }, &[]).map(drop)
    }

    /// See [`Request::Reload`].
    pub fn reload(&self) -> Result<(), ClientError> {
        self.ask(&Request::Reload, &[]).map(drop)
    }

    /// See [`Request::Judge`].
    pub fn judge(&self, candidate: Option<&str>) -> Result<(), ClientError> {
        let candidate = candidate.map(Into::into);
        self.ask(&Request::Judge { candidate }, &[]).map(drop)
    }

    /// See [`Request::Place`].
    pub fn place(&self, queue: usize, wait: std::time::Duration) -> Result<(), ClientError> {
        let wait_ns = wait.as_nanos() as u64;
        self.ask(&Request::Place { queue, wait_ns }, &[]).map(drop)
    }

    fn ask(
        &self,
        request: &Request,
        fds: &[BorrowedFd<'_>],
    ) -> Result<(Reply, Vec<OwnedFd>), ClientError> {
        let bytes = protocol::encode(request).map_err(io::Error::from)?;
        transport::send(self.as_fd(), &bytes, fds)?;
        let packet = transport::receive(self.as_fd(), MAX_REPLY_BYTES)?;
        let packet = packet.ok_or(ClientError::Closed)?;
        match protocol::decode(&packet.bytes)? {
            Reply::Refused { reason } => Err(ClientError::Refused(printable(&reason))),
            reply => Ok((reply, packet.fds)),
        }
    }
}

/// The socket becomes readable when the daemon ends the feed, or exits.
impl AsFd for Client {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
