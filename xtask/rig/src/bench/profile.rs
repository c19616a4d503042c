//! The time in each of Aegis's programs. The kernel keeps none for the timer's callback.

use std::collections::BTreeMap;
use std::os::fd::{FromRawFd, OwnedFd};
use std::time::Duration;

use anyhow::{Context, Result};
use libbpf_rs::libbpf_sys::{BPF_STATS_RUN_TIME, bpf_enable_stats};
use libbpf_rs::query::ProgInfoIter;

use crate::Daemon;

/// The kernel times every BPF program, for as long as this is open.
pub fn start_timing() -> Result<OwnedFd> {
    // SAFETY: the call takes no pointer.
    let descriptor = nix::Error::result(unsafe { bpf_enable_stats(BPF_STATS_RUN_TIME) })
        .context("cannot turn on the kernel's BPF statistics")?;
    // SAFETY: the kernel has just made it, and nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(descriptor) })
}

/// Totals so far, by program.
#[derive(Default)]
pub struct Profile(BTreeMap<String, Duration>);

impl Profile {
    pub fn of(daemon: &Daemon) -> Result<Self> {
        let mut times = BTreeMap::from([("the daemon".into(), daemon.child.total_cpu_time()?)]);
        for program in ProgInfoIter::default().filter(|program| program.run_cnt > 0) {
            let name = program.name.to_string_lossy();
            if name.starts_with("aegis_") {
                *times.entry(name.into()).or_default() += Duration::from_nanos(program.run_time_ns);
            }
        }
        Ok(Self(times))
    }

    /// The part of all CPUs' time that each has had.
    pub fn parts_since(self, earlier: &Self, elapsed: Duration) -> Result<BTreeMap<String, f64>> {
        let whole = elapsed * std::thread::available_parallelism()?.get() as u32;
        let part = |(name, time): (String, Duration)| {
            let before = earlier.0.get(&name).copied().unwrap_or_default();
            (name, time.saturating_sub(before).div_duration_f64(whole))
        };
        Ok(self.0.into_iter().map(part).collect())
    }
}
