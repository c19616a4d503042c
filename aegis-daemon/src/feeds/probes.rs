//! A collector's probes, and the events that the kernel has kept from them.
//!
//! A probe that is switched out halfway is skipped for every other task on its CPU. The collector
//! never sees those events, so it does not count them either.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::time::{Duration, Instant};

use aegis_guard::SafePoint;
use aegis_guard::links::{self, Program};

const PERIOD: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Probes {
    by_id: BTreeMap<u32, Program>,
    newest_link: u32,
    read_at: Option<Instant>,
    /// Unknown until a probe has been found.
    pub misses: Option<u64>,
    /// For the probes that can make an event with no call.
    pub safe_points: BTreeSet<SafePoint>,
}

/// A field of what `/proc` says of a link.
fn field<'a>(link: &'a str, name: &str) -> Option<&'a str> {
    let mut values = link.lines().filter_map(|line| line.split_once(':'));
    values.find_map(|(key, value)| (key == name).then(|| value.trim()))
}

fn safe_points_for(link: &str) -> &'static [SafePoint] {
    match field(link, "tp_name") {
        // A fault at one of the kernel's addresses ends in a signal, and passes no other safe point.
        Some("page_fault_user" | "page_fault_kernel") => &[SafePoint::PageFault, SafePoint::Signal],
        Some("signal_deliver" | "sched_process_exit") => &[SafePoint::Signal],
        Some(name) if !name.starts_with("io_uring") => &[],
        // Any function that a call reaches, io_uring may reach too.
        _ => &[SafePoint::IoUring],
    }
}

/// What `/proc` says of each link that a process holds.
fn links_of(pid: u32) -> impl Iterator<Item = String> {
    let descriptors = fs::read_dir(format!("/proc/{pid}/fd"))
        .into_iter()
        .flatten()
        .flatten();
    descriptors.filter_map(move |entry| {
        let target = fs::read_link(entry.path()).ok()?;
        target
            .to_str()
            .filter(|kind| ["anon_inode:bpf_link", "anon_inode:bpf-link"].contains(kind))?;
        let number = entry.file_name();
        fs::read_to_string(format!("/proc/{pid}/fdinfo/{}", number.display())).ok()
    })
}

impl Probes {
    /// Returns whether there have been misses since the last call.
    pub fn refresh(&mut self, consumer_pid: u32) -> bool {
        // A collector may attach its probes after it has registered.
        if let Some(newest) = links::ids_after(self.newest_link).last() {
            self.newest_link = newest;
            for link in links_of(consumer_pid) {
                self.safe_points.extend(safe_points_for(&link));
                let id = field(&link, "prog_id").and_then(|id| id.parse().ok());
                self.by_id
                    .extend(id.and_then(|id| Some((id, Program::open(id)?))));
            }
        }
        if self.read_at.is_some_and(|at| at.elapsed() < PERIOD) {
            return false;
        }
        self.read_at = Some(Instant::now());
        let total: Option<u64> = self.by_id.values().map(Program::recursion_misses).sum();
        let before = std::mem::replace(&mut self.misses, total.filter(|_| !self.by_id.is_empty()));
        before.is_some() && self.misses > before
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_probe_that_can_fire_with_no_call_needs_a_safe_point() {
        let on = |name: &str| safe_points_for(&format!("prog_id:\t7\ntp_name:\t{name}\n"));
        assert_eq!(on("sys_exit"), []);
        assert_eq!(on("signal_deliver"), [SafePoint::Signal]);
        assert!(on("page_fault_user").contains(&SafePoint::PageFault));
        let kprobe = safe_points_for("link_type:\tperf\nprog_id:\t7\n");
        assert_eq!(kprobe, [SafePoint::IoUring]);
    }
}
