//! What the scheduler has counted.

use std::time::Duration;

use aegis_feed::status::{DomainStatus, QueueStatus, Status};
use aegis_guard::shared::load;
use libbpf_rs::{MapCore, MapFlags};

use crate::Scheduler;
use crate::settings::nanos;
use crate::skeleton::types;

const CGROUPS_IN_A_BATCH: u32 = 256;

/// The waits of a cgroup's tasks, added up.
pub struct Delays {
    /// Whose they are.
    pub cgroup_id: u64,
    /// For a collector.
    pub held: Duration,
    /// For a `cpu.max`.
    pub throttled: Duration,
}

impl Scheduler {
    /// The waits of all the tasks that have been slowed, added up.
    pub fn held(&self) -> Duration {
        let cpus = self.domains.iter().flatten();
        Duration::from_nanos(
            cpus.map(|&cpu| load(&self.state().cpus[cpu as usize].held_ns))
                .sum(),
        )
    }

    /// Of each cgroup whose tasks have waited.
    pub fn delays(&self) -> Vec<Delays> {
        let map = &self.skel.maps.cgroup_delays;
        let entries = map.lookup_batch(CGROUPS_IN_A_BATCH, MapFlags::ANY, MapFlags::ANY);
        let read = |(key, value): (Vec<u8>, Vec<u8>)| {
            let time = |offset: usize| {
                let bytes = value.get(offset..)?.first_chunk()?;
                Some(Duration::from_nanos(u64::from_ne_bytes(*bytes)))
            };
            Some(Delays {
                cgroup_id: u64::from_ne_bytes(*key.first_chunk()?),
                held: time(std::mem::offset_of!(types::delays, held_ns))?,
                throttled: time(std::mem::offset_of!(types::delays, throttled_ns))?,
            })
        };
        entries.into_iter().flatten().filter_map(read).collect()
    }

    /// For a cgroup that has gone.
    pub fn forget_delays(&self, cgroup_id: u64) {
        // It fails only if the map has let go of it already.
        let _ = self
            .skel
            .maps
            .cgroup_delays
            .delete(&cgroup_id.to_ne_bytes());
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
