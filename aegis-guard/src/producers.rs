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
    /// All that the status says of it, but for its cgroup's path and owner.
    pub producer: Producer,
}

/// A longer path loses its start.
const LONGEST_PATH_BYTES: usize = 200;

/// It starts with `…` if it is not whole.
fn executable_of(identity: &types::identity) -> Option<String> {
    let names = identity.names.iter().take(identity.name_count as usize);
    let names = names.filter_map(|name| CStr::from_bytes_until_nul(name).ok());
    let (mut path, mut is_whole) = (Vec::new(), identity.is_whole_path != 0);
    for name in names.map(CStr::to_bytes).filter(|name| !name.is_empty()) {
        let is_cut = name.len() + 1 == identity.names[0].len();
        path = [b"/", name, if is_cut { "…" } else { "" }.as_bytes(), &path].concat();
    }
    is_whole &= path.len() <= LONGEST_PATH_BYTES;
    let end = String::from_utf8_lossy(&path[path.len().saturating_sub(LONGEST_PATH_BYTES)..]);
    (!path.is_empty()).then(|| format!("{}{end}", if is_whole { "" } else { "…" }))
}

fn command_of(identity: &types::identity) -> Option<String> {
    let bytes = identity.command.get(..identity.command_bytes as usize)?;
    let words = String::from_utf8_lossy(bytes).replace('\0', " ");
    (!bytes.is_empty()).then(|| words.trim_end().into())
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
            owner: None,
            bytes_per_cpu_s: copy.bytes_per_s,
            real_time: copy.is_real_time != 0,
            uid: Some(copy.identity.uid),
            executable: executable_of(&copy.identity),
            command: command_of(&copy.identity),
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
