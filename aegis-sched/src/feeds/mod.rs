//! The table of feeds: adding a collector, keeping it up to date, and removing it.

mod consumer;
mod counters;
mod epoch;
mod feed;
mod map_btf;
mod marks;
mod pinned;
mod probes;
mod reloading;
mod rings;
mod slot;

use std::collections::BTreeMap;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd, RawFd};
use std::time::{Duration, Instant};

use aegis_feed::format::{KIND_LIVE, KIND_PUBLISHED, MAX_FEEDS};
use aegis_feed::status::{FeedStatus, Health};
use aegis_feed::{Offer, Process, Source};
use anyhow::{Context, Result, bail};
use tracing::{info, warn};

pub use consumer::Consumer;
pub use feed::Feed;
pub use rings::Rings;

use crate::config::OnStall;
use crate::scheduler::{Role, Scheduler};
use crate::server::ClientId;
use crate::topology;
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
}

/// An offer, with what has been found out about it.
#[derive(Debug)]
pub struct Candidate {
    pub offer: Offer,
    pub rings: Rings,
    pub consumer: Consumer,
    /// A pidfd of the process that writes a published feed.
    pub publisher: Option<OwnedFd>,
    pub origin: Origin,
}

/// The feeds, by the scheduler's slot.
pub struct Feeds {
    by_slot: BTreeMap<usize, Feed>,
    reloading: Reloading,
    on_stall: OnStall,
    unprotected: Duration,
    counted_at: Instant,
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
            _pins: PinDir::create()?,
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = (usize, &Feed)> {
        self.by_slot.iter().map(|(&slot, feed)| (slot, feed))
    }

    /// Whether there is no collector, not even one that is reloading.
    pub fn is_deserted(&self) -> bool {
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

    /// The slot of the feed that this daemon publishes for a collector that a client now publishes.
    pub fn slot_published_for(&self, candidate: &Candidate) -> Option<usize> {
        let is_twin = |feed: &Feed| {
            (feed.identity.kind, feed.consumer.pid) == (KIND_PUBLISHED, candidate.consumer.pid)
                && feed.identity.name == candidate.offer.registration.name
                && feed.publisher.is_none()
        };
        let twin = self.iter().find(|(_, feed)| is_twin(feed));
        candidate.publisher.as_ref().and(twin).map(|(slot, _)| slot)
    }

    /// Starts protecting a collector. A client takes over the feed of one that was discovered.
    pub fn add(&mut self, scheduler: &mut Scheduler, candidate: Candidate) -> Result<&Feed> {
        if let Some(slot) = self.slot_with(&candidate.rings) {
            let feed = self.by_slot.get_mut(&slot).context("the feed has gone")?;
            if matches!(feed.origin, Origin::Client(_))
                || feed.consumer.pid != candidate.consumer.pid
            {
                bail!("these rings are registered already, as {feed}");
            }
            feed.origin = candidate.origin;
            return Ok(feed);
        }
        let slot = (0..MAX_FEEDS)
            .find(|slot| !self.by_slot.contains_key(slot))
            .with_context(|| format!("all {MAX_FEEDS} feeds are in use; stop a collector first"))?;
        let mut feed = build(scheduler, slot, candidate)?;

        let installed =
            slot::fill(scheduler, slot, feed.pinned.as_fd(), &feed.rings).and_then(|()| {
                let mut drainers = feed.drainers();
                drainers.try_for_each(|process| scheduler.set_role(process, Role::Consumer))
            });
        if let Err(error) = installed {
            self.release(scheduler, slot, &feed);
            return Err(error);
        }
        self.count_unprotected();
        feed.pinned.beat();
        slot::start(scheduler, slot, &feed);
        let (count, kib) = (
            feed.pinned.rings().len(),
            feed.rings.smallest_bytes() / 1024,
        );
        let is_attached = scheduler.is_attached();
        let verb = if is_attached {
            "protecting"
        } else if scheduler.is_observer {
            "observing"
        } else {
            "not yet protecting"
        };
        info!("{verb} {feed}: {count} x {kib} KiB");
        feed.refresh(
            &mut scheduler.state_mut().watches[slot],
            is_attached,
            self.on_stall,
        );
        Ok(self.by_slot.entry(slot).or_insert(feed))
    }

    /// Stops protecting a collector, and lets go of all that was its. Returns what kept it.
    pub fn remove(&mut self, scheduler: &mut Scheduler, slot: usize, why: &str) -> Option<Origin> {
        self.count_unprotected();
        let feed = self.by_slot.remove(&slot)?;
        self.release(scheduler, slot, &feed);
        let verb = if scheduler.is_observer {
            "observing"
        } else {
            "protecting"
        };
        info!("no longer {verb} {feed}: {why}");
        self.reloading.add(feed.consumer);
        self.give_roles(scheduler, []);
        Some(feed.origin)
    }

    fn release(&self, scheduler: &mut Scheduler, slot: usize, feed: &Feed) {
        if let Err(error) = slot::clear(scheduler, slot, &feed.rings) {
            warn!("cannot let go of the maps of {feed}: {error:#}");
        }
        self.give_roles(scheduler, feed.drainers());
    }

    /// Takes the roles of `departed`. One process may drain several feeds, so all the others are
    /// given again.
    fn give_roles<'a>(
        &'a self,
        scheduler: &mut Scheduler,
        departed: impl IntoIterator<Item = BorrowedFd<'a>>,
    ) {
        let departed = departed.into_iter().map(|process| (process, Role::None));
        let reloading = self
            .reloading
            .processes()
            .map(|process| (process, Role::Reloading));
        let drainers = self.by_slot.values().flat_map(Feed::drainers);
        let drainers = drainers.map(|process| (process, Role::Consumer));
        for (process, role) in departed.chain(reloading).chain(drainers) {
            // This fails for a process that has exited, whose role has gone with it.
            let _ = scheduler.set_role(process, role);
        }
    }

    /// The slots of discovered collectors that have closed their capture.
    pub fn closed(&self) -> Vec<usize> {
        let has_closed = |feed: &Feed| match feed.origin {
            Origin::Discovered { number, map_id } => {
                Process::map_id_at(feed.consumer.pid, number) != Some(map_id)
            }
            Origin::Client(_) => false,
        };
        let closed = self.iter().filter(|(_, feed)| has_closed(feed));
        closed.map(|(slot, _)| slot).collect()
    }

    pub fn refresh(&mut self, scheduler: &mut Scheduler) {
        let is_attached = scheduler.is_attached();
        for (&slot, feed) in &mut self.by_slot {
            feed.refresh(
                &mut scheduler.state_mut().watches[slot],
                is_attached,
                self.on_stall,
            );
        }
        for consumer in self.reloading.expire() {
            self.give_roles(scheduler, [consumer.as_fd()]);
        }
        self.count_unprotected();
    }

    /// Counts the time since the last call, unless there is a collector and every one is healthy.
    fn count_unprotected(&mut self) {
        let since = std::mem::replace(&mut self.counted_at, Instant::now());
        let mut feeds = self.by_slot.values();
        if feeds.len() == 0 || feeds.any(|feed| feed.history.health != Health::Healthy) {
            self.unprotected += self.counted_at - since;
        }
    }

    /// The time with no feed, or with one that was not healthy.
    pub fn unprotected(&self) -> Duration {
        self.unprotected
    }

    pub fn status(&self, scheduler: &Scheduler) -> Vec<FeedStatus> {
        let watches = &scheduler.state().watches;
        self.iter()
            .map(|(slot, feed)| feed.status(&watches[slot]))
            .collect()
    }
}

fn build(scheduler: &Scheduler, slot: usize, candidate: Candidate) -> Result<Feed> {
    let Candidate {
        offer,
        rings,
        consumer,
        publisher,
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
        pinned: PinnedFeed::create(&scheduler.skel, slot, &identity, &rings.capacities_bytes)?,
        sharers: rings.most_sharers(&topology::cpus("online")?),
        largest_write_bytes: offer
            .registration
            .largest_write_bytes
            .unwrap_or(marks::LARGEST_EVENT_BYTES),
        history: History::new(),
        probes: Probes::default(),
        identity,
        epoch,
        origin,
        consumer,
        publisher,
        rings,
        counters,
    })
}
