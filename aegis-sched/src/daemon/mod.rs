//! `aegis run`: attaches the scheduler, then waits for whatever happens next.

mod accounts;
mod requests;

use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use aegis_feed::{Adapter, SOCKET_PATH, format};
use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use rustix::process::{PidfdFlags, Resource, getpid, getrlimit, pidfd_open, setrlimit};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};
use tracing::{info, warn};

use crate::attachment::Attachment;
use crate::config::{Config, Policy};
use crate::discovery::Discovery;
use crate::feeds::{Feeds, Origin};
use crate::floods::Floods;
use crate::gap::Gap;
use crate::learning::Learning;
use crate::metrics::Metrics;
use crate::record::Keeper;
use crate::rescue::Rescue;
use crate::scheduler::{Role, Scheduler};
use crate::server::{ClientId, Server};
use crate::waits::Waits;
use crate::{cgroups, doctor};

/// How often counts, marks and health are brought up to date. The guard does not wait for it.
const TICK: Duration = Duration::from_millis(250);

/// How often systemd's watchdog is fed, and the critical cgroups are looked up: a service that
/// restarts gets a new one.
const SLOW_TICK: Duration = Duration::from_secs(1);

/// How long a daemon that was started on demand waits for its first client.
const FIRST_CLIENT_PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
enum Event {
    Signal,
    Connection,
    Message(ClientId),
    ConsumerExit(usize),
    Discovered,
}

/// The fields are dropped in this order: the scheduler detaches first, and the lock goes last.
struct Daemon {
    scheduler: Scheduler,
    attachment: Attachment,
    _rescue: Option<Rescue>,
    feeds: Feeds,
    gap: Gap,
    floods: Floods,
    learning: Learning,
    waits: Waits,
    discovery: Option<Discovery>,
    record: Keeper,
    metrics: Option<Metrics>,
    has_watchdog: bool,
    server: Server,
    signals: UnixStream,
    config: Config,
    started_at: Instant,
    ticked_at: Instant,
    slow_tick_at: Instant,
    /// Collectors that were found and could not be protected. Each is reported once.
    refused: Vec<Origin>,
}

/// Runs the scheduler until a signal comes. On any return, the default scheduler is back.
pub fn run(config: Config, adapters: Vec<Box<dyn Adapter>>) -> Result<()> {
    start(config, adapters)?.serve_until(|_| false)
}

/// The same, but it also returns once the last collector and the last client have gone. It calls
/// `on_ready` when it is serving.
pub fn run_on_demand(
    config: Config,
    adapters: Vec<Box<dyn Adapter>>,
    on_ready: impl FnOnce(),
) -> Result<()> {
    let daemon = start(config, adapters)?;
    on_ready();
    daemon.serve_until(Daemon::is_deserted)
}

fn start(mut config: Config, adapters: Vec<Box<dyn Adapter>>) -> Result<Daemon> {
    if config.built_in_models.is_empty() {
        config.policy = Policy::Rules;
    }
    let signals = catch_signals().context("cannot catch signals")?;
    doctor::preflight(config.mode)?;
    let server = Server::bind(Path::new(SOCKET_PATH))?;
    let metrics = config.metrics.map(Metrics::serve).transpose()?;
    let (mut scheduler, obstacle) = doctor::load_for_mode(&mut config)?;
    let observes_because = scheduler.is_observer.then(|| {
        obstacle.map_or("its mode is `observe`".into(), |obstacle| {
            obstacle.to_string()
        })
    });
    raise_descriptor_limit();
    scheduler.set_role(
        pidfd_open(getpid(), PidfdFlags::empty())?.as_fd(),
        Role::Daemon,
    )?;
    let learning = Learning::start(&mut scheduler, &config)?;
    let waits = Waits::start(&mut scheduler, &config);
    if config.policy == Policy::Paper {
        scheduler.set_guard(false);
        warn!("the paper policy has no guard, so events can be lost; it is for comparison only");
    }
    let rescue = (!scheduler.is_observer)
        .then(|| Rescue::start(&scheduler))
        .transpose()?;
    let attachment = Attachment::start(&mut scheduler, config.policy, observes_because)?;
    let feeds = Feeds::new(config.on_stall)?;
    let gap = Gap::measure(Path::new(SOCKET_PATH).with_file_name("last-feed"));
    if let Some(length) = gap.length {
        info!(
            "the last daemon stopped {:.1} s ago, and left a collector unprotected",
            length.as_secs_f64()
        );
    }

    if let Err(error) = sd_notify::notify(&[sd_notify::NotifyState::Ready]) {
        warn!("cannot tell systemd that the daemon is ready: {error}");
    }

    Ok(Daemon {
        discovery: config
            .discover
            .then(|| Discovery::start(adapters))
            .transpose()?,
        floods: Floods::new(scheduler.is_observer),
        record: Keeper::start()?,
        metrics,
        has_watchdog: sd_notify::watchdog_enabled().is_some(),
        scheduler,
        attachment,
        _rescue: rescue,
        feeds,
        gap,
        learning,
        waits,
        server,
        signals,
        config,
        started_at: Instant::now(),
        ticked_at: Instant::now(),
        slow_tick_at: Instant::now(),
        refused: Vec::new(),
    })
}

/// A stream that becomes readable when the daemon is told to stop.
fn catch_signals() -> std::io::Result<UnixStream> {
    let (reader, writer) = UnixStream::pair()?;
    for signal in [SIGTERM, SIGINT, SIGHUP, SIGQUIT] {
        signal_hook::low_level::pipe::register(signal, writer.try_clone()?)?;
    }
    Ok(reader)
}

/// Registering a feed opens all of its rings at once, and there may be 512.
fn raise_descriptor_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    if let Err(error) = setrlimit(Resource::Nofile, limit) {
        warn!("cannot raise the limit on open files: {error}");
    }
}

impl Daemon {
    fn serve_until(mut self, is_done: impl Fn(&Self) -> bool) -> Result<()> {
        while !is_done(&self) {
            // One event at a time: handling it can change what the others refer to.
            match self.wait()? {
                Some(Event::Signal) => break,
                Some(Event::Connection) => self.server.accept(),
                Some(Event::Message(client)) => self.hear(client),
                Some(Event::ConsumerExit(slot)) => {
                    self.remove_feed(slot, "its consumer has exited")
                }
                Some(Event::Discovered) => self.adopt_discovered()?,
                None => {}
            }
            if self.ticked_at.elapsed() >= TICK {
                self.tick()?;
            }
        }
        self.update_feeds();
        self.keep_accounts();
        let is_observer = self.scheduler.is_observer;
        drop(self);
        info!(
            "{}",
            if is_observer {
                "stopped"
            } else {
                "detached: the default scheduler is back"
            }
        );
        Ok(())
    }

    fn is_deserted(&self) -> bool {
        self.feeds.is_deserted()
            && self.server.clients().next().is_none()
            && (self.server.has_been_used() || self.started_at.elapsed() >= FIRST_CLIENT_PATIENCE)
    }

    fn wait(&self) -> Result<Option<Event>> {
        let mut sources: Vec<(Event, BorrowedFd<'_>)> = vec![(Event::Signal, self.signals.as_fd())];
        sources.extend(
            self.feeds
                .iter()
                .map(|(slot, feed)| (Event::ConsumerExit(slot), feed.consumer.as_fd())),
        );
        sources.extend(
            self.discovery
                .iter()
                .map(|found| (Event::Discovered, found.as_fd())),
        );
        let mut clients: Vec<_> = self
            .server
            .clients()
            .map(|(id, fd)| (Event::Message(id), fd))
            .collect();
        clients.push((Event::Connection, self.server.as_fd()));
        // Start at a different client each time, so that a busy one cannot starve the others.
        let offset = self.started_at.elapsed().subsec_nanos() as usize / 1000 % clients.len();
        clients.rotate_left(offset);
        sources.append(&mut clients);

        let mut fds: Vec<_> = sources
            .iter()
            .map(|(_, fd)| PollFd::new(*fd, PollFlags::POLLIN))
            .collect();
        let until_tick = TICK.saturating_sub(self.ticked_at.elapsed()) + Duration::from_millis(1);
        match poll(&mut fds, PollTimeout::try_from(until_tick)?) {
            Err(nix::Error::EINTR) => return Ok(None),
            result => result?,
        };
        let ready = fds.iter().position(|fd| fd.any().unwrap_or(true));
        Ok(ready.map(|index| sources[index].0))
    }

    fn tick(&mut self) -> Result<()> {
        self.update_feeds();
        self.keep_accounts();
        for client in self.server.idle() {
            if self.slot_of(client).is_none() {
                self.hang_up(client);
            }
        }
        self.ticked_at = Instant::now();
        if self.ticked_at >= self.slow_tick_at {
            self.slow_tick_at = self.ticked_at + SLOW_TICK;
            if self.has_watchdog {
                // If systemd cannot be told, it restarts the daemon, which is all that could be done.
                let _ = sd_notify::notify(&[sd_notify::NotifyState::Watchdog]);
            }
            self.scheduler
                .set_critical_cgroups(cgroups::ids(&self.config.critical_cgroups))?;
        }
        Ok(())
    }

    fn update_feeds(&mut self) {
        self.attachment.keep(&mut self.scheduler);
        for slot in self.feeds.closed() {
            self.remove_feed(slot, "it has closed its capture");
        }
        self.feeds.refresh(&mut self.scheduler);
        self.gap.touch(!self.feeds.is_deserted());
        self.floods.update(
            &self.scheduler.state().producers,
            self.scheduler.held(),
            format::now(),
        );
    }

    fn remove_feed(&mut self, slot: usize, why: &str) {
        // Its last counts go into the record.
        self.feeds.refresh(&mut self.scheduler);
        self.keep_accounts();
        if let Some(Origin::Client(client)) = self.feeds.remove(&mut self.scheduler, slot, why) {
            self.hang_up(client);
        }
        self.discovery.iter().for_each(Discovery::hint);
    }

    fn adopt_discovered(&mut self) -> Result<()> {
        let Some(discovery) = &mut self.discovery else {
            return Ok(());
        };
        let candidate = discovery.take()?;
        if self.feeds.slot_with(&candidate.rings).is_some() {
            return Ok(());
        }
        let (origin, pid) = (candidate.origin, candidate.consumer.pid);
        let name = candidate.offer.registration.name.clone();
        if let Err(error) = self.feeds.add(&mut self.scheduler, candidate)
            && !self.refused.contains(&origin)
        {
            warn!("cannot protect {name} (pid {pid}): {error:#}");
            self.refused.push(origin);
        }
        self.learning.assign(&mut self.scheduler, &self.feeds);
        self.keep_accounts();
        Ok(())
    }

    fn slot_of(&self, client: ClientId) -> Option<usize> {
        let mut feeds = self.feeds.iter();
        feeds.find_map(|(slot, feed)| (feed.origin == Origin::Client(client)).then_some(slot))
    }

    /// `paper` has no guard, but borrows it while it is trained or calibrated.
    fn set_guard(&mut self) {
        let is_borrowed = self.learning.is_recording() || self.waits.has_placements();
        self.scheduler
            .set_guard(self.config.policy != Policy::Paper || is_borrowed);
    }
}
