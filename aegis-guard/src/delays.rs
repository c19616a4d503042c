//! How long each cgroup's tasks have been made to wait, by the brake or the scheduler.

use std::time::Duration;

use libbpf_rs::{MapCore, MapFlags};

use crate::Guard;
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

impl Guard {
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
}
