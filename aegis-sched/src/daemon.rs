//! `aegis run`: attaches the scheduler, then waits for whatever happens next.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use aegis_feed::protocol::{Reply, Request};
use aegis_feed::status::Status;
use aegis_feed::text::is_feed_name;
use aegis_feed::{Adapter, Descriptors, Offer, SOCKET_PATH, Source, format};
use anyhow::{Context, Result, bail, ensure};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use rustix::process::{PidfdFlags, Resource, getpid, getrlimit, pidfd_open, setrlimit};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};
use tracing::{info, warn};

use crate::config::{Config, Policy};
use crate::discovery::Discovery;
use crate::feeds::{Candidate, Consumer, Feeds, Origin, Rings};
use crate::floods::Floods;
use crate::models::{self, Models};
use crate::scheduler::{Role, Scheduler};
use crate::server::{ClientId, Heard, Server};
use crate::{cgroups, doctor};

/// How often counts, marks and health are brought up to date. The guard does not wait for it.
const TICK: Duration = Duration::from_millis(250);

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
    feeds: Feeds,
    floods: Floods,
    /// Under the learned policy.
    models: Option<Models>,
    /// Who reads its transitions.
    recorder: Option<ClientId>,
    discovery: Option<Discovery>,
    server: Server,
    signals: UnixStream,
    config: Config,
    attached_at: Instant,
    ticked_at: Instant,
    /// Collectors that were found and could not be protected. Each is reported once.
    refused: Vec<Origin>,
}

/// Runs the scheduler until a signal comes. On any return, the default scheduler is back.
pub fn run(config: Config, adapters: Vec<Box<dyn Adapter>>) -> Result<()> {
    start(config, adapters)?.serve_until(|_| false)
}

/// The same, but it also returns once the last collector and the last client have gone. It calls
/// `on_ready` when the scheduler has attached.
pub fn run_on_demand(
    config: Config,
    adapters: Vec<Box<dyn Adapter>>,
    on_ready: impl FnOnce(),
) -> Result<()> {
    let daemon = start(config, adapters)?;
    on_ready();
    daemon.serve_until(Daemon::is_deserted)
}

fn start(config: Config, adapters: Vec<Box<dyn Adapter>>) -> Result<Daemon> {
    let signals = catch_signals().context("cannot catch signals")?;
    doctor::preflight()?;
    let server = Server::bind(Path::new(SOCKET_PATH))?;
    let mut scheduler = doctor::load(&config)?;
    raise_descriptor_limit();
    scheduler.set_role(
        pidfd_open(getpid(), PidfdFlags::empty())?.as_fd(),
        Role::Daemon,
    )?;
    let models = (config.policy == Policy::Learned)
        .then(|| Models::start(&mut scheduler, &config.built_in_models))
        .transpose()?;
    for warning in doctor::warnings() {
        warn!("{warning}");
    }
    if let Err(error) = scheduler.attach() {
        // Another scheduler may have attached while ours was loading.
        doctor::preflight()?;
        return Err(error.context("cannot attach the scheduler"));
    }
    let feeds = Feeds::new(config.on_stall)?;
    info!("attached, with the {} policy", config.policy.name());

    if let Err(error) = sd_notify::notify(&[sd_notify::NotifyState::Ready]) {
        warn!("cannot tell systemd that the scheduler is attached: {error}");
    }

    Ok(Daemon {
        discovery: config
            .discover
            .then(|| Discovery::start(adapters))
            .transpose()?,
        scheduler,
        feeds,
        floods: Floods::default(),
        models,
        recorder: None,
        server,
        signals,
        config,
        attached_at: Instant::now(),
        ticked_at: Instant::now(),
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
        drop(self);
        info!("detached: the default scheduler is back");
        Ok(())
    }

    fn is_deserted(&self) -> bool {
        self.feeds.is_deserted()
            && self.server.clients().next().is_none()
            && (self.server.has_been_used() || self.attached_at.elapsed() >= FIRST_CLIENT_PATIENCE)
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
        let offset = self.attached_at.elapsed().subsec_nanos() as usize / 1000 % clients.len();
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
        if let Some(reason) = self.scheduler.ejection() {
            bail!("the kernel has detached the scheduler, and no collector is protected: {reason}");
        }
        self.update_feeds();
        let feeds = &self.feeds;
        self.server
            .close_idle(|client| slot_of(feeds, client).is_some());
        self.scheduler
            .set_critical_cgroups(cgroups::ids(&self.config.critical_cgroups))?;
        self.ticked_at = Instant::now();
        Ok(())
    }

    fn update_feeds(&mut self) {
        for slot in self.feeds.closed() {
            self.remove_feed(slot, "it has closed its capture");
        }
        self.feeds.refresh(&mut self.scheduler);
        if let Some(models) = &self.models {
            for (slot, feed) in self.feeds.iter() {
                models.assign(&mut self.scheduler, slot, &feed.identity.name);
            }
        }
        self.recorder
            .take_if(|recorder| self.server.clients().all(|(id, _)| id != *recorder));
        self.scheduler.set_recording(self.recorder.is_some());
        self.floods
            .update(&self.scheduler.state().producers, format::now());
    }

    fn remove_feed(&mut self, slot: usize, why: &str) {
        if let Some(Origin::Client(client)) = self.feeds.remove(&mut self.scheduler, slot, why) {
            self.server.close(client);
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
        Ok(())
    }

    fn hear(&mut self, client: ClientId) {
        let reply = match self.server.hear(client) {
            Heard::Nothing => return,
            Heard::Closed => return self.hang_up(client),
            Heard::Invalid(error) => Err(error),
            Heard::Request(Request::Status, _) => Ok((Reply::Status(self.status().into()), None)),
            Heard::Request(Request::LoadModel { collector }, _) => {
                self.load_model(&collector).map(|reply| (reply, None))
            }
            Heard::Request(Request::Record, _) => self
                .record(client)
                .map(|ring| (Reply::Recording, Some(ring))),
            Heard::Request(
                Request::Register {
                    registration,
                    descriptors,
                },
                fds,
            ) => Descriptors::from_list(&descriptors, fds)
                .map_err(Into::into)
                .and_then(|descriptors| {
                    self.register(
                        client,
                        Offer {
                            registration,
                            descriptors,
                        },
                    )
                }),
        };
        if self.server.reply(client, reply).is_err() {
            self.hang_up(client);
        }
    }

    fn hang_up(&mut self, client: ClientId) {
        self.server.close(client);
        if let Some(slot) = slot_of(&self.feeds, client) {
            self.remove_feed(slot, "its adapter has disconnected");
        }
    }

    fn register(&mut self, client: ClientId, mut offer: Offer) -> Result<(Reply, Option<OwnedFd>)> {
        offer.registration.validate()?;
        ensure!(
            slot_of(&self.feeds, client).is_none(),
            "this connection has a feed already; open one for each feed"
        );
        let pidfd = match offer.descriptors.consumer.take() {
            Some(pidfd) => pidfd,
            None => self.server.peer(client)?,
        };
        let is_published = matches!(offer.registration.source, Source::Published { .. });
        let candidate = Candidate {
            rings: Rings::of(&offer)?,
            consumer: Consumer::new(pidfd)?,
            publisher: is_published.then(|| self.server.peer(client)).transpose()?,
            origin: Origin::Client(client),
            offer,
        };
        let feed = self.feeds.add(&mut self.scheduler, candidate)?;
        let pin = feed.pinned.path.display().to_string();
        let map = is_published.then(|| feed.pinned.as_fd().try_clone_to_owned());
        Ok((Reply::Registered { pin }, map.transpose()?))
    }

    fn load_model(&mut self, collector: &str) -> Result<Reply> {
        ensure!(
            is_feed_name(collector),
            "`collector` must be 1 to 31 letters, digits, `-` or `_`"
        );
        if let Some(models) = &mut self.models {
            models.install_stored(&mut self.scheduler, &models::path_for(collector))?;
            info!("swapped in the model for {collector}");
        }
        self.update_feeds();
        Ok(Reply::ModelLoaded {
            in_use: self.models.is_some(),
        })
    }

    fn record(&mut self, client: ClientId) -> Result<OwnedFd> {
        self.update_feeds();
        ensure!(
            self.models.is_some(),
            "only the learned policy can be recorded; start Aegis with `--policy learned`"
        );
        ensure!(
            self.recorder.is_none(),
            "another `aegis train` is recording already; stop it first"
        );
        self.recorder = Some(client);
        self.scheduler.set_recording(true);
        Ok(self
            .scheduler
            .skel
            .maps
            .transitions
            .as_fd()
            .try_clone_to_owned()?)
    }

    fn status(&mut self) -> Status {
        self.update_feeds();
        let mut feeds = self.feeds.status(&self.scheduler);
        for feed in &mut feeds {
            feed.model = self
                .models
                .as_ref()
                .and_then(|models| models.name_for(&feed.name));
        }
        Status {
            policy: Some(self.config.policy.name().into()),
            uptime_s: self.attached_at.elapsed().as_secs_f64(),
            unprotected_s: self.feeds.unprotected().as_secs_f64(),
            feeds,
            floods: self.floods.count(),
            flood: self.floods.latest(format::now()),
            ..self.scheduler.status()
        }
    }
}

fn slot_of(feeds: &Feeds, client: ClientId) -> Option<usize> {
    let mut owned = feeds
        .iter()
        .filter(|(_, feed)| feed.origin == Origin::Client(client));
    owned.next().map(|(slot, _)| slot)
}
