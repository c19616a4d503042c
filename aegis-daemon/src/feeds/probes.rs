//! A collector's probes, and the events that the kernel has kept from them.
//!
//! A probe that is switched out halfway is skipped for every other task on its CPU. The collector
//! never sees those events, so it does not count them either.

use std::collections::BTreeMap;
use std::fs;
use std::time::{Duration, Instant};

use aegis_guard::links::{self, Program};

const PERIOD: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Probes {
    by_id: BTreeMap<u32, Program>,
    newest_link: u32,
    read_at: Option<Instant>,
    /// Unknown until a probe has been found.
    pub misses: Option<u64>,
}

/// The ids of the programs that a process has attached.
fn attached_by(pid: u32) -> impl Iterator<Item = u32> {
    let descriptors = fs::read_dir(format!("/proc/{pid}/fd"))
        .into_iter()
        .flatten()
        .flatten();
    descriptors.filter_map(move |entry| {
        let target = fs::read_link(entry.path()).ok()?;
        target
            .to_str()
            .filter(|kind| ["anon_inode:bpf_link", "anon_inode:bpf-link"].contains(kind))?;
        let info = fs::read_to_string(format!(
            "/proc/{pid}/fdinfo/{}",
            entry.file_name().display()
        ))
        .ok()?;
        info.lines()
            .find_map(|line| line.strip_prefix("prog_id:")?.trim().parse().ok())
    })
}

impl Probes {
    /// Returns whether there have been misses since the last call.
    pub fn refresh(&mut self, consumer_pid: u32) -> bool {
        if self.read_at.is_some_and(|at| at.elapsed() < PERIOD) {
            return false;
        }
        self.read_at = Some(Instant::now());
        // A collector may attach its probes after it has registered.
        if let Some(newest) = links::ids_after(self.newest_link).last() {
            self.newest_link = newest;
            self.by_id
                .extend(attached_by(consumer_pid).filter_map(|id| Some((id, Program::open(id)?))));
        }
        let total: Option<u64> = self.by_id.values().map(Program::recursion_misses).sum();
        let before = std::mem::replace(&mut self.misses, total.filter(|_| !self.by_id.is_empty()));
        before.is_some() && self.misses > before
    }
}
