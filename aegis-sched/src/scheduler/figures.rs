//! What the scheduler has counted.

use std::cmp::Reverse;
use std::time::Duration;

use aegis_feed::status::{CgroupDelays, DomainStatus, Level, QueueStatus, Status};
use libbpf_rs::{MapCore, MapFlags};

use super::{Scheduler, nanos};
use crate::cgroups;
use crate::skeleton::{load, types};

const TOP_CGROUPS: usize = 10;
const CGROUPS_IN_A_BATCH: u32 = 256;

impl Scheduler {
    /// The waits of all the tasks that have been slowed, added up.
    pub fn held(&self) -> Duration {
        let cpus = self.domains.iter().flatten();
        Duration::from_nanos(
            cpus.map(|&cpu| load(&self.state().cpus[cpu as usize].held_ns))
                .sum(),
        )
    }

    /// The cgroups that still exist, and whose tasks have waited longest.
    pub fn delayed_cgroups(&self) -> Vec<CgroupDelays> {
        let map = &self.skel.maps.cgroup_delays;
        let entries = map.lookup_batch(CGROUPS_IN_A_BATCH, MapFlags::ANY, MapFlags::ANY);
        let numbers = |(key, value): (Vec<u8>, Vec<u8>)| -> Option<[u64; 3]> {
            let ([id], [held_ns, throttled_ns]) = (key.as_chunks().0, value.as_chunks().0) else {
                return None;
            };
            Some([*id, *held_ns, *throttled_ns].map(u64::from_ne_bytes))
        };
        let mut all: Vec<[u64; 3]> = entries.into_iter().flatten().filter_map(numbers).collect();
        all.sort_by_key(|&[_, held_ns, throttled_ns]| {
            Reverse(held_ns.saturating_add(throttled_ns))
        });
        let describe = |[id, held_ns, throttled_ns]: [u64; 3]| {
            let Some(cgroup) = cgroups::path_of(id) else {
                let _ = map.delete(&id.to_ne_bytes());
                return None;
            };
            Some(CgroupDelays {
                cgroup,
                held_s: held_ns as f64 / 1e9,
                throttled_s: throttled_ns as f64 / 1e9,
            })
        };
        // Looking one up makes events, so those that have gone are cleared a few at a time.
        all.into_iter()
            .take(4 * TOP_CGROUPS)
            .filter_map(describe)
            .take(TOP_CGROUPS)
            .collect()
    }

    /// The scheduler's part of the status.
    pub fn status(&self) -> Status {
        let state = self.state();
        let cpus = |numbers: &[u32]| -> Vec<types::cpu> {
            let of = |&cpu: &u32| load(&state.cpus[cpu as usize]);
            numbers.iter().map(of).collect()
        };
        let all = cpus(&self.domains.concat());
        let turns_from = |queue: usize| all.iter().map(|cpu| cpu.picks[queue]).sum();
        let seconds = |ns: &u64| Duration::from_nanos(load(ns)).as_secs_f64();
        let queues = self
            .waits
            .iter()
            .zip(1..)
            .map(|(&wait, queue)| QueueStatus {
                wait_ns: nanos(wait),
                turns: turns_from(queue),
            });
        let domains = self.domains.iter().map(|numbers| DomainStatus {
            cpus: numbers.clone(),
            turns: cpus(numbers).iter().flat_map(|cpu| cpu.picks).sum(),
        });
        Status {
            attached: self.is_attached(),
            observing: self.is_observer && !self.links.is_empty(),
            guard: match load(&state.host.level) {
                0 => Level::Open,
                1 => Level::Hold,
                2 => Level::Amber,
                _ => Level::Red,
            },
            hold_s: seconds(&state.host.hold_ns),
            red_s: seconds(&state.host.red_ns),
            holds: all.iter().map(|cpu| cpu.holds).sum(),
            throttles: all.iter().map(|cpu| cpu.throttles).sum(),
            overdue_turns: turns_from(types::queue::QUEUE_OVERDUE.0 as usize),
            early_turns: all.iter().map(|cpu| cpu.early_picks).sum(),
            inferences: all.iter().map(|cpu| cpu.inferences).sum(),
            inferences_saved: all.iter().map(|cpu| cpu.inferences_saved).sum(),
            recording: load(&state.learning.is_recording) != 0,
            queues: queues.collect(),
            domains: domains.collect(),
            ..Status::default()
        }
    }
}
