//! A running daemon: its parts, and the loop that waits for whatever happens next.

mod accounts;
mod discovered;
mod reload;
mod requests;
mod signals;

use std::ops::ControlFlow;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::time::{Duration, Instant};

use aegis_feed::{SOCKET_PATH, format, host};
use aegis_guard::Role;
use aegis_sched::Scheduler;
use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tracing::{info, warn};

use crate::attachment::Attachment;
use crate::backlog::Backlog;
use crate::config::{Config, Mode};
use crate::delays::DelayTotals;
use crate::discovery::Discovery;
use crate::feeds::{Candidate, Feeds, Origin};
use crate::floods::Floods;
use crate::gap::Gap;
use crate::handover::{self, Handover};
use crate::hook_order::HookOrder;
use crate::learning::Learning;
use crate::metrics::Metrics;
use crate::priority::{self, Boost, Priorities};
use crate::programs::Programs;
use crate::record::RecordWriter;
use crate::server::{ClientId, Server};
use crate::spared::Spared;
use crate::waits::Waits;
use crate::{Adapters, Configure, cgroups, doctor, models, switch, trust};
pub use signals::Stop;
use signals::{Signal, Signals};

/// How often counts, marks and health are brought up to date. The guard does not wait for it.
const TICK: Duration = Duration::from_millis(250);

/// How often systemd's watchdog is fed, the CPUs are counted, and the critical cgroups are looked up:
/// a service that restarts gets a new one.
const SLOW_TICK: Duration = Duration::from_secs(1);

/// How long a daemon that was started on demand waits for its first client.
const FIRST_CLIENT_PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
enum Event {
    Signal(Signal),
    Alarm,
    Connection,
    Message(ClientId),
    ConsumerExit(usize),
    Discovered,
}

/// The fields are dropped in this order: the scheduler detaches first, and the lock goes last.
pub struct Daemon {
    programs: Programs,
    attachment: Attachment,
    hook_order: HookOrder,
    priorities: Priorities,
    boost: Boost,
    /// As of the last update of the feeds.
    was_scheduling: bool,
    handover: Handover,
    feeds: Feeds,
    gap: Gap,
    floods: Floods,
    backlog: Backlog,
    delays: DelayTotals,
    spared: Spared,
    learning: Learning,
    waits: Waits,
    discovery: Option<Discovery>,
    record: RecordWriter,
    metrics: Option<Metrics>,
    has_watchdog: bool,
    server: Server,
    signals: Signals,
    config: Config,
    configure: Configure,
    adapters: Adapters,
    started_at: Instant,
    ticked_at: Instant,
    slow_tick_at: Instant,
    /// Collectors that were found and could not be protected. Each is reported once.
    refused: Vec<Origin>,
}

/// Registering a feed opens all of its rings at once, and there may be 512.
fn raise_descriptor_limit() {
    let files = Resource::RLIMIT_NOFILE;
    if let Err(error) = getrlimit(files).and_then(|(_, most)| setrlimit(files, most, most)) {
        warn!("cannot raise the limit on open files: {error}");
    }
}

impl Daemon {
    /// Loads and attaches what the config asks for, and the host can have.
    pub fn start(configure: Configure, adapters: Adapters) -> Result<Self> {
        let config = configure()?;
        let signals = Signals::catch().context("cannot catch signals")?;
        doctor::preflight()?;
        let server = Server::bind(Path::new(SOCKET_PATH))?;
        if config.mode != Mode::Observe {
            priority::raise_daemon();
        }
        cgroups::enter_host_namespace();
        let kept = models::stored_paths().unwrap_or_default();
        if let Err(error) = trust::require_marks(kept.into_iter().chain([switch::PATH.into()])) {
            warn!("root with no capabilities can switch Aegis off by its file: {error:#}");
        }
        let handover = Handover::begin(config.lease_time)?;
        // Any of them may be behind, and loading takes a while.
        let mut priorities = Priorities::start();
        if config.mode != Mode::Observe {
            priorities.set_other_scheduler(doctor::other_scheduler().is_some());
            priorities.keep(handover.awaited_pids(), &[]);
            priority::renew_weights(handover.awaited_pids());
        }
        let metrics = config.metrics.map(Metrics::serve).transpose()?;
        raise_descriptor_limit();

        let mut guard = doctor::load_guard(&config, handover.lease.clone())?;
        guard.set_role(host::pidfd_of(std::process::id())?.as_fd(), Role::Daemon)?;
        let mut scheduler = doctor::load_scheduler(&guard, &config);
        let learning = Learning::start(scheduler.as_mut().ok(), &config)?;
        let programs = Programs {
            scheduler,
            guard,
            lease: handover.lease.clone(),
            lease_time: config.lease_time,
            only_observes: config.mode == Mode::Observe,
        };
        let expected = Vec::from_iter(handover.awaited_pids());
        let discover = || Discovery::start(adapters(&config.collectors), expected);
        let mut daemon = Self {
            attachment: Attachment::default(),
            hook_order: HookOrder::default(),
            feeds: Feeds::new(config.on_stall)?,
            gap: Gap::measure(Path::new(SOCKET_PATH).with_file_name("last-feed")),
            floods: Floods::new(programs.only_observes),
            backlog: Backlog::default(),
            delays: DelayTotals::default(),
            spared: Spared::default(),
            waits: Waits::default(),
            discovery: None,
            record: RecordWriter::start()?,
            has_watchdog: sd_notify::watchdog_enabled().is_some(),
            boost: Boost::on_alarm(programs.guard.alarm())?,
            programs,
            priorities,
            // The last daemon may have died with its scheduler attached.
            was_scheduling: doctor::other_scheduler().is_none(),
            handover,
            learning,
            metrics,
            server,
            signals,
            config: config.clone(),
            configure,
            adapters,
            started_at: Instant::now(),
            ticked_at: Instant::now(),
            slow_tick_at: Instant::now(),
            refused: Vec::new(),
        };
        daemon.record.note_braked(daemon.handover.awaited_pids());
        daemon.apply_config();
        daemon.attachment.start(&mut daemon.programs)?;
        daemon.boost.set_enabled(!daemon.programs.is_scheduling());
        daemon.say_how_it_starts();
        daemon.discovery = config.discover.then(discover).transpose()?;
        Ok(daemon)
    }

    fn say_how_it_starts(&self) {
        if self.programs.is_scheduling() && !self.config.policy.holds() {
            warn!(
                "the paper policy has no guard, so events can be lost; it is for comparison only"
            );
        }
        if let Some(length) = self.gap.length {
            let outcome = match self.handover.is_pending() {
                true => "its brake has gone on",
                false => "left a collector unprotected",
            };
            let seconds = length.as_secs_f64();
            info!("the last daemon stopped {seconds:.1} s ago, and {outcome}");
        }
    }

    /// Handles one event, or a tick: handling one can change what the others refer to.
    pub fn serve_one(&mut self) -> Result<ControlFlow<Stop>> {
        match self.wait()? {
            Some(Event::Signal(Signal::Stop(stop))) => return Ok(ControlFlow::Break(stop)),
            Some(Event::Signal(Signal::Reload)) => {
                self.signals.take(Signal::Reload)?;
                if let Err(error) = self.reload() {
                    warn!("the old config still holds: {error:#}");
                }
            }
            Some(Event::Alarm) => {
                self.boost.begin();
                self.programs.guard.clear_alarm()?;
                self.spared.keep(&mut self.programs.guard, &self.config);
                self.update_feeds();
            }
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
    pub fn stop(mut self, stop: Stop) {
        self.update_feeds();
        let has_collector = self.feeds.iter().next().is_some() || self.handover.is_pending();
        let goes_on = stop == Stop::ToRestart && has_collector && self.programs.guard.is_braking();
        self.end_scheduling();
        if !goes_on {
            self.programs.detach();
            if let Err(error) = handover::release() {
                warn!("{error:#}");
            }
        }
        let lease_time = self.config.lease_time;
        drop(self);
        match goes_on {
            true => info!("stopped; the brake goes on for {lease_time:?}, for the next daemon"),
            false => info!("stopped, and nothing is attached"),
        }
    }

    /// Whether it has no collector and no client, and has had its chance of one.
    pub fn is_unused(&self) -> bool {
        self.feeds.is_unused()
            && self.server.clients().next().is_none()
            && (self.server.has_been_used() || self.started_at.elapsed() >= FIRST_CLIENT_PATIENCE)
    }

    fn wait(&self) -> Result<Option<Event>> {
        let signals = self.signals.streams();
        let mut sources: Vec<(Event, BorrowedFd<'_>)> =
            signals.map(|(it, fd)| (Event::Signal(it), fd)).collect();
        sources.push((Event::Alarm, self.programs.guard.alarm()));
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
        if self.feeds.take_first_event() {
            self.hook_order.note_new_probe();
        }
        self.hook_order.keep(&mut self.programs);
        for client in self.server.idle() {
            if self.feeds.slot_from(Origin::Client(client)).is_none() {
                self.hang_up(client);
            }
        }
        self.ticked_at = Instant::now();
        if self.ticked_at >= self.slow_tick_at || !self.feeds.drainers_behind().is_empty() {
            self.spared.keep(&mut self.programs.guard, &self.config);
        }
        if self.ticked_at >= self.slow_tick_at {
            self.slow_tick_at = self.ticked_at + SLOW_TICK;
            if self.has_watchdog {
                // If systemd cannot be told, it restarts the daemon, which is all that could be done.
                let _ = sd_notify::notify(&[sd_notify::NotifyState::Watchdog]);
            }
            self.attachment.warn_of_ignored_switch();
            self.delays.forget_gone(cgroups::exists);
            let is_alone = self.programs.guard.is_braking() && !self.programs.is_scheduling();
            self.priorities
                .set_other_scheduler(is_alone && doctor::other_scheduler().is_some());
            let guard = &mut self.programs.guard;
            // After a failure, the last count serves.
            let _ = guard.count_cpus();
            guard.set_critical_cgroups(cgroups::ids(&self.config.critical_cgroups))?;
        }
        Ok(())
    }

    fn update_feeds(&mut self) {
        self.attachment.keep(&mut self.programs);
        for slot in self.feeds.closed() {
            self.remove_feed(slot, "it has closed its capture");
        }
        if self.handover.has_lapsed() {
            self.feeds.note_detachment();
        }
        self.feeds.refresh(&mut self.programs);
        self.gap.touch(!self.feeds.is_unused());
        let programs = &mut self.programs;
        let held = programs.scheduler.iter().map(Scheduler::held);
        let waited = held.sum::<Duration>() + programs.guard.waited();
        let producers = programs.guard.producers();
        let slowed = self.floods.update(&producers, waited, format::now());
        self.attachment.demand().note(slowed, Instant::now());
        self.follow_backlog(slowed.ordinary_tasks || slowed.real_time_tasks);
        self.keep_hooks_and_pins();
        self.follow_scheduler();
        self.raise_consumers();
        self.boost.end();
        // Every reading goes into the record: a count can be reset before the next.
        self.keep_accounts();
        // This is last, since attaching can wait for the tasks that flood.
        let is_behind = !self.feeds.drainers_behind().is_empty();
        self.hook_order.keep_standby(&mut self.programs, is_behind);
    }

    /// Has the guard follow the feeds: with the safe points that they need, and the pins that outlive this daemon.
    fn keep_hooks_and_pins(&mut self) {
        let wanted = self.feeds.iter().flat_map(|(_, feed)| feed.safe_points());
        match self.programs.guard.keep_safe_points(&wanted.collect()) {
            Ok(failures) => failures
                .iter()
                .for_each(|(point, error)| warn!("{}", doctor::unguarded(*point, error))),
            Err(error) => warn!("events that come with no call may be unguarded: {error:#}"),
        }
        self.handover.keep(&mut self.programs.guard, &self.feeds);
    }

    /// Detaches the scheduler now.
    fn end_scheduling(&mut self) {
        self.was_scheduling |= self.programs.may_be_scheduling();
        self.programs
            .scheduler
            .iter_mut()
            .for_each(Scheduler::detach);
        self.follow_scheduler();
    }

    /// The boost is for when it is absent. Once it has gone, the kernel's own is told of the nice values that have changed.
    fn follow_scheduler(&mut self) {
        self.boost.set_enabled(!self.programs.is_scheduling());
        let is_scheduling = self.programs.may_be_scheduling();
        if std::mem::replace(&mut self.was_scheduling, is_scheduling)
            && !is_scheduling
            && let Ok(scheduler) = &self.programs.scheduler
        {
            match scheduler.stale_weights() {
                Ok(threads) => threads.into_iter().for_each(priority::renew_weight),
                Err(error) => warn!("a task's latest nice value may not be in force: {error:#}"),
            }
        }
    }

    fn remove_feed(&mut self, slot: usize, why: &str) {
        // Its last counts go into the record.
        self.feeds.refresh(&mut self.programs);
        self.keep_accounts();
        let origin = self.feeds.remove(&mut self.programs, slot, why);
        self.keep_hooks_and_pins();
        if let Some(Origin::Client(client)) = origin {
            self.hang_up(client);
        }
        self.discovery.iter().for_each(Discovery::hint);
    }

    /// A collector is protected from here on, or was already.
    fn add_feed(&mut self, candidate: Candidate) -> Result<usize> {
        let slot = self.feeds.add(&mut self.programs, candidate)?;
        if let Ok(scheduler) = &mut self.programs.scheduler {
            self.learning.assign(scheduler, &self.feeds);
        }
        self.keep_hooks_and_pins();
        self.keep_accounts();
        Ok(slot)
    }

    /// Whether a policy is being trained or calibrated.
    fn is_measured(&self) -> bool {
        self.learning.is_recording() || self.waits.has_placements()
    }

    /// A policy that is measured needs the scheduler, flood or no flood.
    fn follow_measuring(&mut self) {
        let is_measured = self.is_measured();
        self.set_holding();
        let demand = self.attachment.demand();
        if !std::mem::replace(&mut demand.is_measured, is_measured) && is_measured {
            self.attachment.attach_scheduler(&mut self.programs);
        }
    }

    /// A policy that holds nobody does so all the same while it is measured, and is no policy without its scheduler.
    fn set_holding(&mut self) {
        let holds =
            self.config.policy.holds() || self.is_measured() || self.programs.scheduler.is_err();
        let programs = &mut self.programs;
        programs.guard.set_holding(holds && !programs.only_observes);
    }

    /// Raises the consumers that are behind. One that reloads meanwhile stays raised: the flood runs free until it is back.
    fn raise_consumers(&mut self) {
        let mut pids = self.feeds.drainers_behind();
        let reloading = self.feeds.reloading_pids();
        pids.extend(reloading.filter(|&pid| self.priorities.is_raised(pid)));
        pids.extend(self.handover.awaited_pids());
        // If a flood starved one of these, its feed would never show that it was behind.
        let publishers = self.feeds.publishing_clients();
        pids.extend(publishers.filter(|&pid| !priority::has_real_time_thread(pid)));
        pids.retain(|&pid| pid != 0 && self.programs.guard.is_braking());
        self.priorities.keep(pids, self.floods.recent());
    }
}
