//! One registered collector: its health, its marks and its counts, kept up to date.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use aegis_feed::format::KIND_LIVE;
use aegis_feed::status::{FeedStatus, Health, rise};
use aegis_guard::{FeedState, Rings, SafePoint};
use tracing::{info, warn};

use super::counters::{self, CounterMap};
use super::pinned::{Identity, PinnedFeed};
use super::probes::Probes;
use super::{Consumer, Origin};
use crate::backlog::Meter;
use crate::config::OnStall;
use crate::programs::Programs;
use crate::record::Epoch;

/// A feed is not healthy for this long after a drop.
const DROP_MEMORY: Duration = Duration::from_secs(1);
/// The same, while a flood that has got past the guard goes on. Its drops come in bursts, with pauses between them.
const FLOOD_DROP_MEMORY: Duration = Duration::from_secs(10);
/// A drain is too slow once it has been for this long. At a flood's start, the consumer has yet to be raised.
const SLOW_DRAIN_PATIENCE: Duration = Duration::from_secs(2);

/// A registered collector.
pub struct Feed {
    pub identity: Identity,
    pub epoch: Epoch,
    pub origin: Origin,
    pub consumer: Consumer,
    pub helper: Option<Consumer>,
    pub to_pin: Vec<OwnedFd>,
    pub event_counts: Option<OwnedFd>,
    pub rings: Rings,
    pub pinned: PinnedFeed,
    pub counters: Option<CounterMap>,
    pub probes: Probes,
    /// As of the last refresh.
    pub state: FeedState,
    /// A weak copy tells another thread whether the feed is still there.
    pub lifetime: Arc<()>,
    pub history: History,
    pub meter: Meter,
}

/// What has been seen of a feed, and said of it.
#[derive(Default)]
pub struct History {
    pub health: Health,
    drops_before_feed: Option<u64>,
    drops: Option<u64>,
    dropped_at: Option<Instant>,
    /// Whether it has been dropping ever since it was last healthy, so that no other fault explains it.
    has_guard_failed: bool,
    /// Whether the latest loss was in its probes, and not in a ring.
    has_missed: bool,
    largest_need_bytes: Option<u64>,
    first_heartbeat_ns: Option<u64>,
    first_position: Option<u64>,
    has_written: bool,
    slow_since: Option<Instant>,
    is_below_least_drain: bool,
    has_been_below_least_drain: bool,
}

impl History {
    pub fn new() -> Self {
        Self {
            health: Health::Healthy,
            ..Self::default()
        }
    }

    /// Takes in what the guard says of it now. Returns its health before that.
    fn follow(&mut self, health: Health, is_behind: bool, now: Instant) -> Health {
        let memory = match self.has_guard_failed && is_behind {
            true => FLOOD_DROP_MEMORY,
            false => DROP_MEMORY,
        };
        self.dropped_at.take_if(|at| now - *at >= memory);
        let health = match health {
            Health::Healthy if self.dropped_at.is_some() => Health::Dropping,
            health => health,
        };
        self.has_guard_failed =
            health == Health::Dropping && (self.has_guard_failed || self.health == Health::Healthy);
        std::mem::replace(&mut self.health, health)
    }
}

impl std::fmt::Display for Feed {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{} (pid {})", self.identity.name, self.identity.pid)
    }
}

impl Feed {
    /// The processes that the drain depends on, which run as consumers.
    pub fn drainers(&self) -> impl Iterator<Item = &Consumer> {
        [&self.consumer].into_iter().chain(&self.helper)
    }

    /// Whether anyone has brought its numbers up to date since it was added.
    pub fn has_begun(&self) -> bool {
        self.history.first_heartbeat_ns != Some(self.pinned.heartbeat_ns())
    }

    /// Whether its rings have grown, the first time that they have. Its probes are in place by then.
    pub fn take_first_event(&mut self) -> bool {
        if self.history.has_written {
            return false;
        }
        let positions = self.pinned.rings().iter();
        let total = positions.fold(0, |sum: u64, ring| {
            sum.wrapping_add(ring.produced_bytes.load(Relaxed))
        });
        self.history.has_written = *self.history.first_position.get_or_insert(total) != total;
        self.history.has_written
    }

    /// Reads the counts, takes in what the guard has seen, and logs what has changed.
    pub fn refresh(&mut self, state: FeedState, programs: &Programs, on_stall: OnStall) {
        let earlier = std::mem::replace(&mut self.state, state);
        let heartbeat_ns = self.pinned.heartbeat_ns();
        self.history.first_heartbeat_ns.get_or_insert(heartbeat_ns);
        self.refresh_counts(state.nearly_full_surveys != earlier.nearly_full_surveys);
        self.warn_if_undersized();
        self.compare_drain(programs.is_scheduling());

        let health = match state.health {
            _ if !programs.is_enforcing() => Health::Detached,
            // A stall that began and ended between two looks is still reported.
            Health::Healthy if state.stalls != earlier.stalls => Health::Stalled,
            health => health,
        };
        let before = self.history.follow(health, state.is_behind, Instant::now());
        if self.history.health != before {
            self.announce(before, programs.is_guarding(), on_stall);
        }
    }

    fn refresh_counts(&mut self, was_nearly_full: bool) {
        if let Some(counters) = &self.counters
            && let Err(error) = counters.copy(&self.rings, self.pinned.rings())
        {
            warn!("cannot read the counters of {self}, so they are unknown from now on: {error:#}");
            counters::forget(self.pinned.rings());
            self.counters = None;
        }
        let [_, drops, _] = counters::totals(self.pinned.rings());
        let history = &mut self.history;
        let has_dropped = match drops {
            Some(drops) => history.drops.is_some_and(|before| rise(before, drops) > 0),
            // With no count to say otherwise, a ring that was all but full has dropped events.
            None => was_nearly_full,
        };
        let has_missed = self.probes.refresh(self.consumer.pid);
        if has_dropped || has_missed {
            history.has_missed = !has_dropped;
            history.dropped_at = Some(Instant::now());
        }
        if drops.is_some() && drops < history.drops {
            history.drops_before_feed = Some(0);
        }
        history.drops = drops;
        history.drops_before_feed = history.drops_before_feed.or(drops);
    }

    fn warn_if_undersized(&mut self) {
        let marks = self.state.marks;
        if marks.needs_ring_bytes > self.history.largest_need_bytes {
            self.history.largest_need_bytes = marks.needs_ring_bytes;
            warn!(
                "the rings of {self} are undersized: they are guarded, but one burst can overflow \
                 {} KiB; give each {} KiB",
                self.rings.smallest_bytes() / 1024,
                marks.needs_ring_bytes.unwrap_or(0) / 1024,
            );
        }
    }

    fn compare_drain(&mut self, has_scheduler: bool) {
        let state = self.state;
        let rates = state.drain_bytes_per_s.zip(state.least_drain_bytes_per_s);
        let rates =
            rates.filter(|(drain, least)| drain < least && state.is_behind && !has_scheduler);
        let since = &mut self.history.slow_since;
        *since = rates.and(since.or(Some(Instant::now())));
        let rates = rates.filter(|_| since.is_some_and(|at| at.elapsed() >= SLOW_DRAIN_PATIENCE));
        self.history.is_below_least_drain = rates.is_some();
        if let Some((drain, least)) = rates
            && !std::mem::replace(&mut self.history.has_been_below_least_drain, true)
        {
            warn!(
                "{self} drains {} KiB a second, and a flood on every CPU gets {} KiB past the \
                 brake; give it more CPU",
                drain / 1024,
                least / 1024,
            );
        }
    }

    /// Those that it needs. What writes to a published feed's buffers is not known.
    pub fn safe_points(&self) -> Vec<SafePoint> {
        let is_needed = |point: &SafePoint| {
            self.identity.kind != KIND_LIVE || self.probes.safe_points.contains(point)
        };
        SafePoint::ALL.iter().copied().filter(is_needed).collect()
    }

    fn announce(&self, before: Health, is_guarded: bool, on_stall: OnStall) {
        match (self.history.health, on_stall) {
            (Health::Healthy, _) if !is_guarded => info!("{self} is paced again, with no guard"),
            (Health::Healthy, _) => info!("{self} is protected again"),
            (Health::Stalled, OnStall::Release) => warn!(
                "{self} has stalled: producers run free, and events may be lost, until it drains again"
            ),
            (Health::Stalled, OnStall::Hold) => {
                warn!("{self} has stalled: producers stay held until it drains again");
            }
            (Health::Silent, _) => warn!("the heartbeat of {self} has stopped: it holds nobody"),
            // Whatever detached the guard has said so.
            (Health::Detached, _) => {}
            // These are the last drops of the fault that has just ended, which was announced.
            _ if before != Health::Healthy => {}
            _ if self.history.has_missed => {
                warn!("{self} is losing events: the kernel has skipped its probes")
            }
            _ => warn!("{self} is dropping events: a ring is full"),
        }
    }

    /// Has the meter take a look.
    pub fn measure(&mut self) {
        let [events, drops, _] = counters::totals(self.pinned.rings());
        (self.meter).look(self.consumer.pid, self.pinned.rings(), [events, drops]);
    }

    /// Of its fullest ring, from 0 to 1.
    pub fn fill(&self) -> f64 {
        let rings = self.pinned.rings().iter().zip(&self.rings.capacities_bytes);
        let fills = rings.map(|(ring, &bytes)| ring.fill_bytes.load(Relaxed) as f64 / bytes as f64);
        fills.fold(0.0, f64::max).min(1.0)
    }

    pub fn status(&self) -> FeedStatus {
        let [events, drops, other_drops] = counters::totals(self.pinned.rings());
        let marks = self.state.marks;
        let is_live = self.identity.kind == KIND_LIVE;
        FeedStatus {
            name: self.identity.name.clone(),
            pid: self.identity.pid,
            kind: if is_live { "live" } else { "published" }.into(),
            health: self.history.health,
            fill: self.fill(),
            peak_fill: self.state.peak_fill,
            events,
            drops,
            drops_before_feed: self.history.drops_before_feed,
            other_drops,
            recursion_misses: self.probes.misses,
            stalls: self.state.stalls,
            drain_bytes_per_s: self.state.drain_bytes_per_s,
            least_drain_bytes_per_s: self.state.least_drain_bytes_per_s,
            below_least_drain: self.history.is_below_least_drain,
            overrun_by: None,
            rings: self.rings.capacities_bytes.len() as u32,
            ring_bytes: self.rings.smallest_bytes(),
            needs_ring_bytes: marks.needs_ring_bytes,
            hold_mark: marks.hold(),
            red_mark: marks.red(),
            model: None,
            pin: self.pinned.path.display().to_string(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For how many seconds after a drop a feed is not healthy, if its consumer is behind for so many.
    fn seconds_to_recover(health_before: Health, behind_s: u64) -> u64 {
        let began = Instant::now();
        let mut history = History {
            health: health_before,
            dropped_at: Some(began),
            ..History::default()
        };
        let has_recovered = |&second: &u64| {
            let now = began + Duration::from_secs(second);
            history.follow(Health::Healthy, second < behind_s, now);
            history.health == Health::Healthy
        };
        (0..).find(has_recovered).unwrap()
    }

    #[test]
    fn a_pause_in_the_drops_of_a_flood_that_goes_on_is_not_protection() {
        assert_eq!(
            [0, 4, 60].map(|behind_s| seconds_to_recover(Health::Healthy, behind_s)),
            [1, 4, 10]
        );
    }

    #[test]
    fn the_last_drops_of_another_fault_are_forgotten_in_a_second() {
        for fault in [Health::Stalled, Health::Detached] {
            assert_eq!(seconds_to_recover(fault, 60), 1);
        }
    }
}
