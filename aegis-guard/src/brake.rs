//! The brake's terms on this host, and what it has done.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use aegis_feed::status::BrakeStatus;
use anyhow::Result;
use libbpf_rs::{MapCore, RingBuffer, RingBufferBuilder};
use nix::time::ClockId;
use procfs::KernelVersion;

use crate::shared::{load, mapped, store};
use crate::skeleton::types;
use crate::{Guard, cpus};

/// Two ticks at 250 Hz.
const LONGEST_CAP: Duration = Duration::from_millis(8);

fn tick() -> Result<Duration> {
    Ok(ClockId::CLOCK_MONOTONIC_COARSE.res()?.into())
}

/// The longest wait: two ticks, or less where they are long.
pub fn cap() -> Result<Duration> {
    Ok(LONGEST_CAP.min(2 * tick()?))
}

/// A task's flags that say that a reschedule is due, at once and lazily. They are macros, which BTF lacks.
fn reschedule_flags(arch: &str, kernel: KernelVersion) -> [u64; 2] {
    let is_from = |major, minor| kernel >= KernelVersion::new(major, minor, 0);
    match arch {
        "aarch64" if is_from(6, 16) => [1 << 1, 1 << 2],
        "aarch64" => [1 << 1, 0],
        _ if is_from(6, 18) => [1 << 4, 1 << 5],
        // The second is the lazy one from 6.13. Before that it is set only under a debugger.
        _ => [1 << 3, 1 << 4],
    }
}

pub(crate) fn alarms_from(ring: &dyn MapCore) -> Result<RingBuffer<'static>> {
    let mut builder = RingBufferBuilder::new();
    builder.add(ring, |_| 0)?;
    Ok(builder.build()?)
}

impl Guard {
    pub(crate) fn set_terms(&mut self) -> Result<()> {
        let brake = &mut self.variables().brake;
        brake.cap_ns = cap()?.as_nanos() as u64;
        brake.tick_ns = tick()?.as_nanos() as u64;
        let [at_once, lazily] = reschedule_flags(std::env::consts::ARCH, KernelVersion::current()?);
        (brake.reschedule_flags, brake.lazy_flag) = (at_once | lazily, lazily);
        self.count_cpus()
    }

    /// Has the waits and the marks allow for the CPUs that are on line now.
    pub fn count_cpus(&mut self) -> Result<()> {
        cpus::list("online").map(|cpus| self.set_online_cpus(cpus))
    }

    pub(crate) fn set_online_cpus(&mut self, cpus: Vec<u32>) {
        store(&mut self.variables().brake.cpus, cpus.len() as u32);
        self.online_cpus = cpus;
    }

    /// Has the brake follow the hooks and [`Self::set_holding`].
    pub(crate) fn set_brake(&mut self) {
        let is_on = self.is_attached() && self.is_holding();
        store(&mut self.variables().brake.is_on, is_on.into());
    }

    fn state(&self) -> &types::bss {
        mapped(self.skel.maps.bss_data.as_deref())
    }

    /// Whether a task that floods would wait.
    pub fn is_braking(&self) -> bool {
        load(&self.state().brake.is_on) != 0 && self.lease.is_valid()
    }

    fn total(&self, count: fn(&types::cpu_waits) -> &u64) -> u64 {
        let all = self.state().cpu_waits.iter();
        all.map(|waits| load(count(waits))).sum()
    }

    /// Every task's waits in the brake, added up.
    pub fn waited(&self) -> Duration {
        Duration::from_nanos(self.total(|cpu| &cpu.waited_ns))
    }

    /// The brake's part of the status.
    pub fn brake_status(&self) -> BrakeStatus {
        BrakeStatus {
            on: self.is_braking(),
            waits: self.total(|cpu| &cpu.count),
            waits_cut_short: self.total(|cpu| &cpu.given_way),
            waited_s: self.waited().as_secs_f64(),
            recursion_misses: self.recursion_misses(),
        }
    }

    /// When a task last waited for a feed, on `CLOCK_MONOTONIC`.
    pub(crate) fn last_wait(&self, slot: usize) -> Duration {
        Duration::from_nanos(load(&self.state().feed_waits[slot].last_ns))
    }

    /// What the calls that have lately waited for a feed would write, if every CPU made one for each cap.
    pub(crate) fn least_drain_bytes_per_s(&self, slot: usize) -> Option<u64> {
        let (brake, waits) = (load(&self.state().brake), &self.state().feed_waits[slot]);
        let bytes = load(&waits.call_bytes) * u64::from(brake.cpus);
        (bytes > 0).then(|| (bytes as f64 * 1e9 / brake.cap_ns as f64) as u64)
    }

    /// Readable once a task has begun to wait for a feed, until [`Self::clear_alarm`].
    pub fn alarm(&self) -> BorrowedFd<'_> {
        self.skel.maps.alarms.as_fd()
    }

    /// See [`Self::alarm`].
    pub fn clear_alarm(&self) -> Result<()> {
        Ok(self.alarms.consume()?)
    }
}
