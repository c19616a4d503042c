//! What the scheduler has counted.

use std::time::Duration;

use aegis_feed::status::{DomainStatus, QueueStatus, Status};
use aegis_guard::shared::load;

use crate::Scheduler;
use crate::settings::nanos;
use crate::skeleton::types;

impl Scheduler {
    /// The waits of all the tasks that have been slowed, added up.
    pub fn held(&self) -> Duration {
        let cpus = self.domains.iter().flatten();
        Duration::from_nanos(
            cpus.map(|&cpu| load(&self.state().cpus[cpu as usize].held_ns))
                .sum(),
        )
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
