//! When a flood begins and ends, and who makes it.

use std::ffi::CStr;
use std::sync::atomic::{Ordering, fence};
use std::time::Duration;

use aegis_feed::status::{FloodStatus, Producer};
use aegis_feed::text::printable;
use tracing::{info, warn};

use crate::cgroups;
use crate::skeleton::{load, types};

/// A flood is over when no task has been made to wait for this long.
const QUIET_TIME: Duration = Duration::from_secs(2);
/// Producers that were seen this close to the latest are compared by their debt.
const RIVALRY_TIME: Duration = Duration::from_millis(250);

/// The latest flood. Times are on `CLOCK_MONOTONIC`.
struct Flood {
    began: Duration,
    last_seen: Duration,
    is_ongoing: bool,
    has_had_real_time: bool,
    producer: Producer,
    producer_seen: Duration,
}

/// The floods so far.
#[derive(Default)]
pub struct Floods {
    count: u64,
    latest: Option<Flood>,
}

fn seen(record: &types::producer) -> Duration {
    Duration::from_nanos(record.seen_ns)
}

/// A CPU's record, unless the CPU was writing it.
fn read_whole(record: &types::producer) -> Option<types::producer> {
    let seen_ns = load(&record.seen_ns);
    fence(Ordering::Acquire);
    let copy = load(record);
    fence(Ordering::Acquire);
    (seen_ns != 0 && load(&record.seen_ns) == seen_ns).then_some(copy)
}

fn describe(record: &types::producer) -> Producer {
    let name = CStr::from_bytes_until_nul(&record.name).unwrap_or_default();
    Producer {
        tid: record.tid,
        pid: record.pid,
        name: name.to_string_lossy().into_owned(),
        executable_inode: record.executable_inode,
        cgroup: cgroups::path_of(record.cgroup_id),
        bytes_per_cpu_s: record.bytes_per_cpu_s,
        real_time: record.is_real_time != 0,
    }
}

impl Floods {
    /// Takes in each CPU's record.
    pub fn update(&mut self, records: &[types::producer], now: Duration) {
        let records: Vec<_> = records.iter().filter_map(read_whole).collect();
        let known = self.latest.as_ref().map(|flood| flood.last_seen);
        let last_seen = records.iter().map(seen).max();
        if let Some(last_seen) = last_seen.filter(|&at| Some(at) > known) {
            let rivals = records
                .iter()
                .filter(|record| seen(record) + RIVALRY_TIME >= last_seen);
            if let Some(heaviest) =
                rivals.max_by_key(|record| (record.is_real_time, record.debt_bytes))
            {
                self.note(heaviest, last_seen);
            }
        }
        if let Some(flood) = self.latest.as_mut().filter(|flood| flood.is_ongoing)
            && now >= flood.last_seen + QUIET_TIME
        {
            flood.is_ongoing = false;
            let seconds = (flood.last_seen - flood.began).as_secs_f64();
            info!("the flood has ended, after {seconds:.1} s");
        }
    }

    fn note(&mut self, heaviest: &types::producer, last_seen: Duration) {
        let producer = describe(heaviest);
        let ongoing = self.latest.as_ref().filter(|flood| flood.is_ongoing);
        let (name, pid) = (printable(&producer.name), producer.pid);
        let had_real_time = ongoing.is_some_and(|flood| flood.has_had_real_time);
        if producer.real_time && !had_real_time {
            warn!(
                "a flood from {name} (pid {pid}) is outside Aegis's control: it is a real-time task"
            );
        } else if ongoing.is_none() {
            info!("slowing a flood from {name} (pid {pid})");
        }
        self.count += u64::from(ongoing.is_none());
        self.latest = Some(Flood {
            began: ongoing.map_or(seen(heaviest), |flood| flood.began),
            last_seen,
            is_ongoing: true,
            has_had_real_time: had_real_time || producer.real_time,
            producer,
            producer_seen: seen(heaviest),
        });
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    pub fn latest(&self, now: Duration) -> Option<FloodStatus> {
        self.latest.as_ref().map(|flood| FloodStatus {
            ongoing: flood.is_ongoing,
            duration_s: (flood.last_seen - flood.began).as_secs_f64(),
            producer: flood.producer.clone(),
            producer_seen_s_ago: now.saturating_sub(flood.producer_seen).as_secs_f64(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ms(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    fn record(tid: u32, debt_bytes: u64, seen_ms: u64) -> types::producer {
        types::producer {
            seen_ns: seen_ms * 1_000_000,
            debt_bytes,
            tid,
            ..Default::default()
        }
    }

    #[test]
    fn the_recent_producer_with_the_most_debt_is_named() {
        let mut floods = Floods::default();
        let (old, half_written) = (record(1, 900, 100), record(4, 999, 0));
        let records = [old, record(2, 500, 900), record(3, 400, 1000), half_written];
        floods.update(&records, ms(1000));
        let flood = floods.latest(ms(1000)).unwrap();
        assert_eq!((flood.producer.tid, flood.producer_seen_s_ago), (2, 0.1));
    }

    #[test]
    fn a_flood_spans_short_pauses_and_ends_after_a_quiet_time() {
        let mut floods = Floods::default();
        let mut after = |seen_ms, now_ms| {
            floods.update(&[record(1, 1, seen_ms)], ms(now_ms));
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
