//! A running daemon: its parts, and the loop that waits for whatever happens next.

mod accounts;
mod discovered;
mod requests;

use std::ops::ControlFlow;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use aegis_feed::{Adapter, SOCKET_PATH, format, host};
use aegis_guard::Role;
use aegis_sched::Scheduler;
use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};
use tracing::{info, warn};

use crate::attachment::Attachment;
use crate::config::{Config, Policy};
use crate::discovery::Discovery;
use crate::feeds::{Candidate, Feeds, Origin};
use crate::floods::Floods;
use crate::gap::Gap;
use crate::learning::Learning;
use crate::metrics::Metrics;
use crate::programs::Programs;
use crate::record::RecordWriter;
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
pub struct Daemon {
    programs: Programs,
    attachment: Attachment,
    feeds: Feeds,
    gap: Gap,
    floods: Floods,
    learning: Learning,
    waits: Waits,
    discovery: Option<Discovery>,
    record: RecordWriter,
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
    let files = Resource::RLIMIT_NOFILE;
    if let Err(error) = getrlimit(files).and_then(|(_, most)| setrlimit(files, most, most)) {
        warn!("cannot raise the limit on open files: {error}");
    }
}

impl Daemon {
    /// Loads and attaches what the config's mode needs.
    pub fn start(adapters: Vec<Box<dyn Adapter>>, mut config: Config) -> Result<Self> {
        if config.built_in_models.is_empty() {
            config.policy = Policy::Rules;
        }
        let signals = catch_signals().context("cannot catch signals")?;
        doctor::preflight(config.mode)?;
        let server = Server::bind(Path::new(SOCKET_PATH))?;
        let metrics = config.metrics.map(Metrics::serve).transpose()?;
        let (mut programs, obstacle) = doctor::load_for_mode(&mut config)?;
        let observes_because = programs.only_observes().then(|| {
            obstacle.map_or("its mode is `observe`".into(), |obstacle| {
                obstacle.to_string()
            })
        });
        raise_descriptor_limit();
        let this_process = host::pidfd_of(std::process::id())?;
        programs
            .guard
            .set_role(this_process.as_fd(), Role::Daemon)?;
        let learning = Learning::start(programs.scheduler.as_mut(), &config)?;
        let waits = Waits::start(&config);
        if let Some(scheduler) = &mut programs.scheduler {
            waits.apply(scheduler);
            programs.guard.set_holding(config.policy.holds());
        }
        if !config.policy.holds() {
            warn!(
                "the paper policy has no guard, so events can be lost; it is for comparison only"
            );
        }
        let attachment = Attachment::start(&mut programs, config.policy, observes_because)?;
        let feeds = Feeds::new(config.on_stall)?;
        let gap = Gap::measure(Path::new(SOCKET_PATH).with_file_name("last-feed"));
        if let Some(length) = gap.length {
            info!(
                "the last daemon stopped {:.1} s ago, and left a collector unprotected",
                length.as_secs_f64()
            );
        }
        Ok(Self {
            discovery: config
                .discover
                .then(|| Discovery::start(adapters))
                .transpose()?,
            floods: Floods::new(programs.only_observes()),
            record: RecordWriter::start()?,
            metrics,
            has_watchdog: sd_notify::watchdog_enabled().is_some(),
            programs,
            attachment,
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

    /// Handles one event, or a tick: handling one can change what the others refer to.
    pub fn serve_one(&mut self) -> Result<ControlFlow<()>> {
        match self.wait()? {
            Some(Event::Signal) => return Ok(ControlFlow::Break(())),
            Some(Event::Connection) => self.server.accept(),
            Some(Event::Message(client)) => self.hear(client),
            Some(Event::ConsumerExit(slot)) => self.remove_feed(slot, "its consumer has exited"),
            Some(Event::Discovered) => self.hear_discovery()?,
            None => {}
        }
        if self.ticked_at.elapsed() >= TICK {
            self.tick()?;
        }
        Ok(ControlFlow::Continue(()))
    }

    /// Records the last counts, and detaches.
    pub fn stop(mut self) {
        self.update_feeds();
        self.keep_accounts();
        let farewell = match self.programs.only_observes() {
            true => "stopped",
            false => "detached: the default scheduler is back",
        };
        drop(self);
        info!("{farewell}");
    }

    /// Whether it has no collector and no client, and has had its chance of one.
    pub fn is_unused(&self) -> bool {
        self.feeds.is_unused()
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
            if self.feeds.slot_from(Origin::Client(client)).is_none() {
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
            self.programs
                .guard
                .set_critical_cgroups(cgroups::ids(&self.config.critical_cgroups))?;
        }
        Ok(())
    }

    fn update_feeds(&mut self) {
        self.attachment.keep(&mut self.programs);
        for slot in self.feeds.closed() {
            self.remove_feed(slot, "it has closed its capture");
        }
        self.feeds.refresh(&mut self.programs);
        self.gap.touch(!self.feeds.is_unused());
        self.floods.update(
            &self.programs.guard.producers(),
            self.programs
                .scheduler
                .as_ref()
                .map(Scheduler::held)
                .unwrap_or_default(),
            format::now(),
        );
    }

    fn remove_feed(&mut self, slot: usize, why: &str) {
        // Its last counts go into the record.
        self.feeds.refresh(&mut self.programs);
        self.keep_accounts();
        if let Some(Origin::Client(client)) = self.feeds.remove(&mut self.programs, slot, why) {
            self.hang_up(client);
        }
        self.discovery.iter().for_each(Discovery::hint);
    }

    /// A collector is protected from here on, or was already.
    fn add_feed(&mut self, candidate: Candidate) -> Result<usize> {
        let slot = self.feeds.add(&mut self.programs, candidate)?;
        if let Some(scheduler) = &mut self.programs.scheduler {
            self.learning.assign(scheduler, &self.feeds);
        }
        self.keep_accounts();
        Ok(slot)
    }

    /// A policy that holds nobody does so all the same while it is trained or calibrated.
    fn set_holding(&mut self) {
        let is_measured = self.learning.is_recording() || self.waits.has_placements();
        let holds = !self.programs.only_observes() && (self.config.policy.holds() || is_measured);
        self.programs.guard.set_holding(holds);
    }
}
