//! The tasks that have been named for flooding.

use std::ffi::CStr;
use std::sync::atomic::{Ordering, fence};
use std::time::Duration;

use aegis_feed::status::Producer;

use crate::Guard;
use crate::shared::{load, mapped};
use crate::skeleton::types;

/// The task with the most debt that a CPU has lately seen flood.
#[derive(Clone, Debug, Default)]
pub struct NamedProducer {
    /// On `CLOCK_MONOTONIC`.
    pub seen: Duration,
    /// What it had lately put in the rings.
    pub debt_bytes: u64,
    /// Of the cgroup that it was in.
    pub cgroup_id: u64,
    /// All that the status says of it, but for its cgroup's path.
    pub producer: Producer,
}

/// `None` for a CPU that has named nobody, or was writing its record.
fn read(record: &types::producer) -> Option<NamedProducer> {
    let seen_ns = load(&record.seen_ns);
    fence(Ordering::Acquire);
    let copy = (seen_ns != 0).then(|| load(record))?;
    fence(Ordering::Acquire);
    let name = CStr::from_bytes_until_nul(&copy.name).unwrap_or_default();
    (load(&record.seen_ns) == seen_ns).then(|| NamedProducer {
        seen: Duration::from_nanos(seen_ns),
        debt_bytes: copy.debt_bytes,
        cgroup_id: copy.cgroup_id,
        producer: Producer {
            tid: copy.tid,
            pid: copy.pid,
            name: name.to_string_lossy().into_owned(),
            executable_inode: copy.executable_inode,
            cgroup: None,
            bytes_per_cpu_s: copy.bytes_per_s,
            real_time: copy.is_real_time != 0,
        },
    })
}

impl Guard {
    /// At most one for each CPU.
    pub fn producers(&self) -> Vec<NamedProducer> {
        let records = &mapped(self.skel.maps.bss_producers_data.as_deref()).producers;
        records.iter().filter_map(read).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_that_is_being_written_is_passed_over() {
        let tid_if_seen_at = |seen_ns| {
            let record = types::producer {
                seen_ns,
                tid: 7,
                ..Default::default()
            };
            read(&record).map(|named| named.producer.tid)
        };
        assert_eq!([0, 1].map(tid_if_seen_at), [None, Some(7)]);
    }
}
