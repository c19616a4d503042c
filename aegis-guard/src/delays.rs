//! How long each cgroup's tasks have been made to wait, and what has filled the rings meanwhile.

use std::collections::BTreeMap;
use std::time::Duration;

use libbpf_rs::{MapCore, MapFlags};

use crate::Guard;
use crate::skeleton::types::delay_count;

const CGROUPS_IN_A_BATCH: u32 = 256;

/// Of a cgroup's tasks, added up.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Delays {
    /// Their waits in the brake.
    pub brake: Duration,
    /// Their waits in the scheduler's queues, for a collector.
    pub scheduler: Duration,
    /// Their waits for a `cpu.max`.
    pub throttled: Duration,
    /// The time in which they made events and did not wait, while floods were paced.
    pub free: Duration,
    /// What they wrote then.
    pub bytes: u64,
    /// What they wrote of that while they were spared.
    pub spared_bytes: u64,
}

fn words(bytes: &[u8]) -> impl Iterator<Item = u64> {
    bytes.as_chunks().0.iter().copied().map(u64::from_ne_bytes)
}

impl Guard {
    /// By the id of each cgroup whose tasks have waited, or made events while floods were paced.
    pub fn delays(&self) -> BTreeMap<u64, Delays> {
        let map = &self.skel.maps.cgroup_delays;
        let entries = map.lookup_batch(CGROUPS_IN_A_BATCH, MapFlags::ANY, MapFlags::ANY);
        let read = |(key, value): (Vec<u8>, Vec<u8>)| {
            let count = |which: delay_count| words(&value).nth(which.0 as usize);
            let time = |which: delay_count| count(which).map(Duration::from_nanos);
            let delays = Delays {
                brake: time(delay_count::COUNT_BRAKE_NS)?,
                scheduler: time(delay_count::COUNT_SCHEDULER_NS)?,
                throttled: time(delay_count::COUNT_THROTTLED_NS)?,
                free: time(delay_count::COUNT_FREE_NS)?,
                bytes: count(delay_count::COUNT_BYTES)?,
                spared_bytes: count(delay_count::COUNT_SPARED_BYTES)?,
            };
            Some((words(&key).next()?, delays))
        };
        entries.into_iter().flatten().filter_map(read).collect()
    }

    /// What each system call, by its number, has put in the rings while floods were paced.
    /// Each has two counts: of the other tasks, and of a flood's.
    pub fn bytes_by_call(&self) -> Vec<u64> {
        let map = &self.skel.maps.call_bytes;
        let mut totals = vec![0; map.value_size() as usize / size_of::<u64>()];
        let cpus = map.lookup_percpu(&0u32.to_ne_bytes(), MapFlags::ANY);
        for counts in cpus.into_iter().flatten().flatten() {
            (totals.iter_mut().zip(words(&counts))).for_each(|(total, bytes)| *total += bytes);
        }
        totals
    }
}
