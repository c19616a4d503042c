//! The table of feeds: adding a collector, keeping it up to date, and removing it.

mod consumer;
mod counters;
mod epoch;
mod feed;
mod map_btf;
mod pinned;
mod probes;
mod reloading;

use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use aegis_feed::format::{KIND_LIVE, KIND_PUBLISHED, MAX_FEEDS};
use aegis_feed::status::{FeedStatus, Health};
use aegis_feed::{Offer, Process, Registration, Source};
use aegis_guard::{EventCounts, FeedShape, FeedState, Guard, Rings, Role};
use anyhow::{Context, Result, bail};
use tracing::{info, warn};

pub use consumer::Consumer;
pub use feed::Feed;

use crate::config::OnStall;
use crate::programs::Programs;
use crate::server::ClientId;
use counters::CounterMap;
use feed::History;
use pinned::{Identity, PinDir, PinnedFeed};
use probes::Probes;
use reloading::Reloading;

/// What keeps a feed in place, besides its consumer's being alive.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Origin {
    /// The consumer's descriptor with this number is still the map with this id.
    Discovered { number: RawFd, map_id: u32 },
    /// This connection is still open.
    Client(ClientId),
    /// Discovery still has the publisher with this number.
    Publisher(u64),
}

/// An offer, with what has been found out about it.
#[derive(Debug)]
pub struct Candidate {
    pub offer: Offer,
    pub rings: Rings,
    pub consumer: Consumer,
    /// Another process that the drain depends on, such as the one that writes a published feed.
    pub helper: Option<Consumer>,
    /// See [`aegis_feed::Publisher::to_pin`].
    pub to_pin: Vec<OwnedFd>,
    /// See [`aegis_feed::Publisher::event_counts`].
    pub event_counts: Option<OwnedFd>,
    pub origin: Origin,
}

/// The feeds, by the guard's slot.
pub struct Feeds {
    by_slot: BTreeMap<usize, Feed>,
    reloading: Reloading,
    pub on_stall: OnStall,
    unprotected: Duration,
    counted_at: Instant,
    /// Whether there was a collector then, and every one was protected.
    was_protected: bool,
    // Declared last, so that the feeds unpin themselves first.
    _pins: PinDir,
}

impl Feeds {
    pub fn new(on_stall: OnStall) -> Result<Self> {
        Ok(Self {
            by_slot: BTreeMap::new(),
            reloading: Reloading::default(),
            on_stall,
            unprotected: Duration::ZERO,
            counted_at: Instant::now(),
            was_protected: false,
            _pins: PinDir::create()?,
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = (usize, &Feed)> {
        self.by_slot.iter().map(|(&slot, feed)| (slot, feed))
    }

    /// Whether there is no collector, not even one that is reloading.
    pub fn is_unused(&self) -> bool {
        self.by_slot.is_empty() && self.reloading.processes().next().is_none()
    }

    /// The slot of the feed that has any of these rings.
    pub fn slot_with(&self, rings: &Rings) -> Option<usize> {
        let shares = |feed: &Feed| {
            feed.rings
                .map_ids
                .iter()
                .any(|id| rings.map_ids.contains(id))
        };
        self.iter()
            .find(|(_, feed)| shares(feed))
            .map(|(slot, _)| slot)
    }

    /// The slot of the feed that has this origin.
    pub fn slot_from(&self, origin: Origin) -> Option<usize> {
        self.iter()
            .find_map(|(slot, feed)| (feed.origin == origin).then_some(slot))
    }

    /// A published feed of the same consumer, under the same name.
    pub fn twin_of(&self, candidate: &Candidate) -> Option<(usize, Origin)> {
        let registration = &candidate.offer.registration;
        let is_twin = |feed: &Feed| {
            matches!(registration.source, Source::Published { .. })
                && (feed.identity.kind, feed.consumer.pid)
                    == (KIND_PUBLISHED, candidate.consumer.pid)
                && feed.identity.name == registration.name
        };
        self.iter()
            .find_map(|(slot, feed)| is_twin(feed).then_some((slot, feed.origin)))
    }

    /// Starts protecting a collector. A client takes over the feed of one that was discovered.
    /// Returns its slot.
    pub fn add(&mut self, programs: &mut Programs, candidate: Candidate) -> Result<usize> {
        if let Some(slot) = self.slot_with(&candidate.rings) {
            let feed = self.by_slot.get_mut(&slot).context("the feed has gone")?;
            if matches!(feed.origin, Origin::Client(_))
                || feed.consumer.pid != candidate.consumer.pid
            {
                bail!("these rings are registered already, as {feed}");
            }
            feed.origin = candidate.origin;
            return Ok(slot);
        }
        let slot = (0..MAX_FEEDS)
            .find(|slot| !self.by_slot.contains_key(slot))
            .with_context(|| format!("all {MAX_FEEDS} feeds are in use; stop a collector first"))?;
        let registration = candidate.offer.registration.clone();
        let mut feed = build(&programs.guard, slot, candidate)?;
        if let Err(error) = install(&mut programs.guard, slot, &feed, &registration) {
            self.release(&mut programs.guard, slot, &feed);
            return Err(error);
        }
        let (count, kib) = (
            feed.pinned.rings().len(),
            feed.rings.smallest_bytes() / 1024,
        );
        let verb = match programs.is_guarding() {
            true => "protecting",
            false if programs.only_observes => "observing",
            false if programs.is_enforcing() => "pacing, with no guard,",
            false => "not yet protecting",
        };
        info!("{verb} {feed}: {count} x {kib} KiB");
        let state = programs.guard.refresh_feed(slot);
        feed.refresh(state, programs, self.on_stall);
        self.by_slot.insert(slot, feed);
        self.give_roles(&mut programs.guard, []);
        self.count_unprotected(programs);
        Ok(slot)
    }

    /// Stops protecting a collector, and lets go of all that was its. Returns what kept it.
    pub fn remove(&mut self, programs: &mut Programs, slot: usize, why: &str) -> Option<Origin> {
        self.count_unprotected(programs);
        let feed = self.by_slot.remove(&slot)?;
        self.release(&mut programs.guard, slot, &feed);
        let verb = if programs.only_observes {
            "observing"
        } else {
            "protecting"
        };
        info!("no longer {verb} {feed}: {why}");
        self.reloading.add(feed.consumer);
        self.give_roles(&mut programs.guard, []);
        Some(feed.origin)
    }

    fn release(&self, guard: &mut Guard, slot: usize, feed: &Feed) {
        if let Err(error) = guard.remove_feed(slot, &feed.rings) {
            warn!("cannot let go of the maps of {feed}: {error:#}");
        }
        self.give_roles(guard, feed.drainers().map(AsFd::as_fd));
    }

    /// A bit for each feed that a process drains. Those outside the daemon's PID namespace cannot be told apart.
    fn slots_of(&self, process: &Consumer) -> u32 {
        let own = self
            .iter()
            .filter(|(_, feed)| feed.drainers().any(|it| it.pid == process.pid));
        own.map(|(slot, _)| 1 << slot).sum()
    }

    /// Takes the roles of `departed`. One process may drain several feeds, so all the others are
    /// given again.
    fn give_roles<'a>(
        &'a self,
        guard: &mut Guard,
        departed: impl IntoIterator<Item = BorrowedFd<'a>>,
    ) {
        let departed = departed.into_iter().map(|process| (process, Role::None));
        let reloading = self
            .reloading
            .processes()
            .map(|process| (process.as_fd(), Role::Reloading));
        let drainers = self.by_slot.values().flat_map(Feed::drainers);
        let drainers = drainers.map(|process| {
            (
                process.as_fd(),
                Role::Consumer {
                    slots: self.slots_of(process),
                },
            )
        });
        for (process, role) in departed.chain(reloading).chain(drainers) {
            // This fails for a process that has exited, whose role has gone with it.
            let _ = guard.set_role(process, role);
        }
    }

    /// The slots of discovered collectors that have closed their capture.
    pub fn closed(&self) -> Vec<usize> {
        let has_closed = |feed: &Feed| match feed.origin {
            Origin::Discovered { number, map_id } => {
                Process::map_id_at(feed.consumer.pid, number) != Some(map_id)
            }
            Origin::Client(_) | Origin::Publisher(_) => false,
        };
        let closed = self.iter().filter(|(_, feed)| has_closed(feed));
        closed.map(|(slot, _)| slot).collect()
    }

    pub fn refresh(&mut self, programs: &mut Programs) {
        for (&slot, feed) in &mut self.by_slot {
            let state = programs.guard.refresh_feed(slot);
            if state.stands_still && feed.consumer.is_busy() {
                programs.guard.note_busy(slot);
            }
            feed.refresh(state, programs, self.on_stall);
        }
        for consumer in self.reloading.expire() {
            self.give_roles(&mut programs.guard, [consumer.as_fd()]);
        }
        self.count_unprotected(programs);
    }

    pub fn measure(&mut self) {
        self.by_slot.values_mut().for_each(Feed::measure);
    }

    /// The processes that the drain of a backlog depends on.
    pub fn drainers_behind(&self) -> BTreeSet<u32> {
        let behind = self.by_slot.values().filter(|feed| feed.state.is_behind);
        behind.flat_map(Feed::drainers).map(|it| it.pid).collect()
    }

    /// The clients that write a published feed, once they have begun.
    pub fn publishing_clients(&self) -> impl Iterator<Item = u32> {
        let is_at_work =
            |feed: &&Feed| matches!(feed.origin, Origin::Client(_)) && feed.has_begun();
        let feeds = self.by_slot.values().filter(is_at_work);
        feeds.filter_map(|feed| Some(feed.helper.as_ref()?.pid))
    }

    /// The consumers that have closed their capture, and have not opened another.
    pub fn reloading_pids(&self) -> impl Iterator<Item = u32> {
        let pids = self.reloading.processes().map(|process| process.pid);
        pids.filter(|&pid| self.iter().all(|(_, feed)| feed.consumer.pid != pid))
    }

    /// Whether any collector has been seen to write for the first time, since the last call.
    pub fn take_first_event(&mut self) -> bool {
        let firsts = self.by_slot.values_mut().map(Feed::take_first_event);
        firsts.filter(|&is_first| is_first).count() > 0
    }

    /// Counts the time since the last call, unless all was well both then and now. That time can be long:
    /// to attach on a saturated host takes many seconds.
    fn count_unprotected(&mut self, programs: &Programs) {
        let since = std::mem::replace(&mut self.counted_at, Instant::now());
        let mut feeds = self.by_slot.values();
        let is_protected = programs.is_guarding()
            && feeds.len() > 0
            && feeds.all(|feed| feed.history.health == Health::Healthy);
        if !(std::mem::replace(&mut self.was_protected, is_protected) && is_protected) {
            self.unprotected += self.counted_at - since;
        }
    }

    /// Since the last refresh, there has been a time with nothing in force.
    pub fn note_detachment(&mut self) {
        self.was_protected = false;
    }

    /// The time with no feed, or with one that was not protected.
    pub fn unprotected(&self) -> Duration {
        self.unprotected
    }

    pub fn status(&self) -> Vec<FeedStatus> {
        self.by_slot.values().map(Feed::status).collect()
    }
}

impl std::ops::Index<usize> for Feeds {
    type Output = Feed;

    fn index(&self, slot: usize) -> &Feed {
        &self.by_slot[&slot]
    }
}

fn install(guard: &mut Guard, slot: usize, feed: &Feed, registration: &Registration) -> Result<()> {
    for process in feed.drainers() {
        // Once the feed is in the table, it is told which are its own.
        guard.set_role(process.as_fd(), Role::Consumer { slots: u32::MAX })?;
    }
    let counters = feed.counters.as_ref();
    let published_counts = feed.event_counts.as_ref().map(|array| EventCounts {
        array: array.as_fd(),
        offset: 0,
    });
    let shape = FeedShape {
        map: feed.pinned.as_fd(),
        rings: &feed.rings,
        largest_write_bytes: registration.largest_write_bytes,
        frees_in_batches: registration.frees_in_batches,
        event_header: registration.event_header,
        event_counts: published_counts.or_else(|| counters?.event_counts(&feed.rings)),
    };
    guard.add_feed(slot, &shape)
}

fn build(guard: &Guard, slot: usize, candidate: Candidate) -> Result<Feed> {
    let Candidate {
        offer,
        rings,
        consumer,
        helper,
        to_pin,
        event_counts,
        origin,
    } = candidate;
    let (kind, counters) = match (&offer.registration.source, &offer.descriptors.counters) {
        (Source::Live { counters }, Some(map)) => {
            let counters = CounterMap::new(map.as_fd(), counters).context("`counters`")?;
            (KIND_LIVE, Some(counters))
        }
        (Source::Live { .. }, None) => (KIND_LIVE, None),
        (Source::Published { .. }, _) => (KIND_PUBLISHED, None),
    };
    let epoch = epoch::of(&offer.registration, consumer.pid, &rings);
    let identity = Identity {
        name: offer.registration.name,
        kind,
        pid: consumer.pid,
    };
    Ok(Feed {
        pinned: PinnedFeed::create(guard, slot, &identity, &rings.capacities_bytes)?,
        state: FeedState::default(),
        lifetime: Arc::default(),
        history: History::new(),
        meter: Default::default(),
        probes: Probes::default(),
        identity,
        epoch,
        origin,
        consumer,
        helper,
        to_pin,
        event_counts,
        rings,
        counters,
    })
}
