//! When a flood begins and ends, and who makes it.

use std::cmp::Reverse;
use std::time::Duration;

use aegis_feed::status::{Advice, FloodCause, FloodStatus, Producer};
use aegis_feed::text::printable;
use aegis_guard::NamedProducer;
use tracing::{info, warn};

use crate::cgroups;
use crate::demand::Slowed;

/// A flood is over when no task has been made to wait for this long.
const QUIET_TIME: Duration = Duration::from_secs(2);
/// An alert waits for a flood's cause, but for no longer than this.
const DECIDING_TIME: Duration = Duration::from_secs(5);
/// Producers that were seen this close to the latest are compared by their debt.
const RIVALRY_TIME: Duration = Duration::from_millis(250);
/// How many producers are listed, and for how long after they were seen.
const TOP_PRODUCERS: usize = 10;
const LISTING_TIME: Duration = Duration::from_secs(5);

/// The latest flood. Times are on `CLOCK_MONOTONIC`.
struct Flood {
    began: Duration,
    last_seen: Duration,
    /// At a full ring nobody runs up debt, and so nobody is named. The waits go on.
    last_wait: Duration,
    is_ongoing: bool,
    held: Duration,
    producer: Producer,
    cgroup_id: u64,
    producer_seen: Duration,
    cause: FloodCause,
    advice: Option<Advice>,
}

/// The floods so far.
#[derive(Default)]
pub struct Floods {
    count: u64,
    latest: Option<Flood>,
    /// One record for each process, the heaviest first.
    recent: Vec<NamedProducer>,
    /// All tasks' waits, at the last update.
    held: Duration,
    is_observed: bool,
    /// The guard keeps a record until it has another, and one from before this is no news.
    since: Duration,
}

fn describe(named: &NamedProducer) -> Producer {
    let (cgroup, owner) = cgroups::names_of(named.cgroup_id).unzip();
    Producer {
        cgroup,
        owner: owner.flatten(),
        ..named.producer.clone()
    }
}

impl Floods {
    /// `is_observed` is true where nothing slows them.
    pub fn new(is_observed: bool) -> Self {
        Self {
            is_observed,
            ..Self::default()
        }
    }

    /// Counts afresh, after a change of mode.
    pub fn restart(&mut self, is_observed: bool, now: Duration) {
        *self = Self {
            held: self.held,
            since: now,
            ..Self::new(is_observed)
        };
    }

    fn list(&mut self, records: &[NamedProducer], now: Duration) {
        self.recent.extend_from_slice(records);
        self.recent
            .retain(|record| record.seen + LISTING_TIME > now);
        self.recent
            .sort_by_key(|record| (record.producer.pid, Reverse(record.seen)));
        self.recent.dedup_by_key(|record| record.producer.pid);
        self.recent.sort_by_key(|record| Reverse(record.debt_bytes));
        self.recent.truncate(TOP_PRODUCERS);
    }

    /// Those of the last few seconds, the heaviest first.
    pub fn recent(&self) -> &[NamedProducer] {
        &self.recent
    }

    /// The same, as a client is told of them. A reply has no room for all that is known of each.
    pub fn producers(&self) -> Vec<Producer> {
        let briefly = |named| Producer {
            executable: None,
            command: None,
            ..describe(named)
        };
        self.recent.iter().map(briefly).collect()
    }

    /// Who it was, if anyone has waited. At a full ring nobody is named.
    fn slowed(&self, has_waited: bool) -> Slowed {
        let has = |kind: bool| self.recent.iter().any(|it| it.producer.real_time == kind);
        Slowed {
            ordinary_tasks: has_waited && (has(false) || !has(true)),
            real_time_tasks: has_waited && has(true),
        }
    }

    /// Takes in each CPU's record, and all tasks' waits so far.
    pub fn update(&mut self, records: &[NamedProducer], held: Duration, now: Duration) -> Slowed {
        self.list(records, now);
        let known = self.latest.as_ref().map_or(self.since, |it| it.last_seen);
        let last_seen = records.iter().map(|record| record.seen).max();
        if let Some(last_seen) = last_seen.filter(|&at| at > known) {
            let rivals = records
                .iter()
                .filter(|record| record.seen + RIVALRY_TIME >= last_seen);
            if let Some(heaviest) = rivals.max_by_key(|record| record.debt_bytes) {
                self.note(heaviest, last_seen);
            }
        }
        let newly_held = held.saturating_sub(std::mem::replace(&mut self.held, held));
        let slowed = self.slowed(!newly_held.is_zero());
        let Some(flood) = self.latest.as_mut().filter(|flood| flood.is_ongoing) else {
            return slowed;
        };
        flood.held += newly_held;
        if !newly_held.is_zero() {
            flood.last_wait = now;
        }
        if now >= flood.last_seen.max(flood.last_wait) + QUIET_TIME {
            flood.is_ongoing = false;
            let seconds = (flood.last_seen - flood.began).as_secs_f64();
            info!("the flood has ended, after {seconds:.1} s");
        }
        slowed
    }

    fn note(&mut self, heaviest: &NamedProducer, last_seen: Duration) {
        let ongoing = self.latest.as_ref().filter(|flood| flood.is_ongoing);
        // Looking a cgroup up makes events, for a consumer that is behind.
        let is_named = |flood: &&Flood| {
            flood.cgroup_id == heaviest.cgroup_id && flood.producer.cgroup.is_some()
        };
        let producer = match ongoing.filter(is_named) {
            Some(flood) => Producer {
                cgroup: flood.producer.cgroup.clone(),
                owner: flood.producer.owner.clone(),
                ..heaviest.producer.clone()
            },
            None => describe(heaviest),
        };
        let (name, pid) = (printable(&producer.name), producer.pid);
        if ongoing.is_none() && self.is_observed {
            warn!("{name} (pid {pid}) is flooding, and Aegis only observes");
        } else if ongoing.is_none() {
            info!("slowing a flood from {name} (pid {pid})");
        }
        self.count += u64::from(ongoing.is_none());
        self.latest = Some(Flood {
            began: ongoing.map_or(heaviest.seen, |flood| flood.began),
            last_seen,
            last_wait: last_seen,
            is_ongoing: true,
            held: ongoing.map_or(Duration::ZERO, |flood| flood.held),
            producer,
            cgroup_id: heaviest.cgroup_id,
            producer_seen: heaviest.seen,
            cause: FloodCause::default(),
            advice: None,
        });
    }

    /// Says why the flood that goes on has left a collector behind. It keeps the last word when it ends.
    pub fn explain(&mut self, cause: FloodCause, advice: &Option<Advice>) {
        if let Some(flood) = self.latest.as_mut().filter(|flood| flood.is_ongoing) {
            flood.cause = cause;
            flood.advice.clone_from(advice);
        }
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    pub fn latest(&self, now: Duration) -> Option<FloodStatus> {
        self.latest.as_ref().map(|flood| FloodStatus {
            ongoing: flood.is_ongoing,
            duration_s: (flood.last_seen - flood.began).as_secs_f64(),
            held_s: flood.held.as_secs_f64(),
            producer: flood.producer.clone(),
            producer_seen_s_ago: now.saturating_sub(flood.producer_seen).as_secs_f64(),
            cause: match flood.cause {
                FloodCause::Undecided
                    if !flood.is_ongoing || now >= flood.began + DECIDING_TIME =>
                {
                    FloodCause::Flood
                }
                cause => cause,
            },
            // A burst's size is not known until it is over.
            advice: flood.advice.clone().map(|advice| Advice {
                needs_ring_bytes: advice.needs_ring_bytes.filter(|_| !flood.is_ongoing),
                ..advice
            }),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ms(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    fn record(tid: u32, debt_bytes: u64, seen_ms: u64) -> NamedProducer {
        NamedProducer {
            seen: ms(seen_ms),
            debt_bytes,
            producer: Producer {
                tid,
                pid: tid,
                ..Producer::default()
            },
            ..Default::default()
        }
    }

    #[test]
    fn the_recent_producer_with_the_most_debt_is_named() {
        let mut floods = Floods::default();
        let records = [
            record(1, 900, 100),
            record(2, 500, 900),
            record(3, 400, 1000),
        ];
        floods.update(&records, ms(0), ms(1000));
        let flood = floods.latest(ms(1000)).unwrap();
        assert_eq!((flood.producer.tid, flood.producer_seen_s_ago), (2, 0.1));
    }

    #[test]
    fn each_recent_process_is_listed_once_and_a_flood_gets_only_its_own_waits() {
        let mut floods = Floods::default();
        floods.update(&[], ms(700), ms(500));
        floods.update(
            &[record(1, 900, 1000), record(2, 500, 1000)],
            ms(800),
            ms(1000),
        );
        floods.update(
            &[record(1, 100, 2000), record(3, 300, 2000)],
            ms(1200),
            ms(2000),
        );
        let pids =
            |floods: &Floods| -> Vec<_> { floods.producers().iter().map(|one| one.pid).collect() };
        assert_eq!(
            (pids(&floods), floods.latest(ms(2000)).unwrap().held_s),
            (vec![2, 3, 1], 0.5)
        );
        floods.update(&[], ms(1200), ms(6500));
        assert_eq!(pids(&floods), [3, 1]);
    }

    #[test]
    fn a_change_of_mode_does_not_take_an_old_flood_for_a_new_one() {
        let (mut floods, old) = (Floods::new(true), [record(1, 900, 1000)]);
        floods.update(&old, ms(700), ms(1000));
        floods.restart(false, ms(9000));
        let slowed = floods.update(&old, ms(700), ms(9000));
        assert!(floods.count() == 0 && !slowed.ordinary_tasks);
        floods.update(&[record(2, 900, 9500)], ms(800), ms(9500));
        assert_eq!(floods.latest(ms(9500)).unwrap().held_s, 0.1);
    }

    #[test]
    fn a_flood_has_not_ended_while_tasks_still_wait() {
        let mut floods = Floods::default();
        floods.update(&[record(1, 1, 1000)], ms(0), ms(1000));
        let is_ongoing = [(100, 4000), (100, 5000), (100, 6000)].map(|(held_ms, now_ms)| {
            floods.update(&[], ms(held_ms), ms(now_ms));
            floods.latest(ms(now_ms)).unwrap().ongoing
        });
        assert_eq!(is_ongoing, [true, true, false]);
    }

    #[test]
    fn a_flood_spans_short_pauses_and_ends_after_a_quiet_time() {
        let mut floods = Floods::default();
        let mut after = |seen_ms, now_ms| {
            let named = (seen_ms > 0).then(|| record(1, 1, seen_ms));
            floods.update(named.as_slice(), ms(0), ms(now_ms));
            let flood = floods.latest(ms(now_ms));
            (floods.count(), flood.map(|f| (f.ongoing, f.duration_s)))
        };
        assert_eq!(after(0, 500), (0, None));
        assert_eq!(after(1000, 1000), (1, Some((true, 0.0))));
        assert_eq!(after(2500, 4000), (1, Some((true, 1.5))));
        assert_eq!(after(2500, 4500), (1, Some((false, 1.5))));
        assert_eq!(after(2500, 9000), (1, Some((false, 1.5))));
        assert_eq!(after(9500, 9500), (2, Some((true, 0.0))));
    }
}
