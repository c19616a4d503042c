//! Tells whether a collector's counts follow on from those that an earlier daemon saw.

use std::time::Duration;

use aegis_feed::Registration;
use aegis_guard::Rings;
use nix::time::ClockId;
use procfs::process::Process;

use crate::record::{self, Epoch};

/// In clock ticks since the boot.
fn start_of(pid: u32) -> Option<u64> {
    Some(Process::new(pid as i32).ok()?.stat().ok()?.starttime)
}

pub fn of(registration: &Registration, pid: u32, rings: &Rings) -> Epoch {
    let boot = procfs::sys::kernel::random::boot_id().unwrap_or_default();
    let (pid, ticks) = match registration.counts_since_boot {
        true => (0, 0),
        false => (pid, start_of(pid).unwrap_or(0)),
    };
    // A collector that reloads keeps its process, and makes new rings.
    let ring = rings.map_ids.first().unwrap_or(&0);
    let uptime = ClockId::CLOCK_BOOTTIME
        .now()
        .map_or(Duration::ZERO, Duration::from);
    let age_ms =
        (uptime.as_millis() as u64).saturating_sub(ticks * 1000 / procfs::ticks_per_second());
    Epoch {
        id: format!("{}/{pid}/{ticks}/{ring}", boot.trim()),
        began_ms: record::now_ms().saturating_sub(age_ms),
    }
}
