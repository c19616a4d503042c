//! What a collector has done from one look to the next.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use aegis_feed::format::Ring;
use aegis_feed::status::rise;
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;

const HALF_LIFE_S: f64 = 0.5;

/// A count that cannot be read is 0.
#[derive(Clone, Copy, Debug, Default)]
pub struct Step {
    pub time: Duration,
    /// Its consumer's, in all threads.
    pub cpu_time: Duration,
    /// Dropped ones included.
    pub events: u64,
    pub drops: u64,
    pub written_bytes: u64,
    pub drained_bytes: u64,
}

#[derive(Default)]
pub struct Meter {
    /// At the last look.
    totals: Option<(Instant, Step)>,
    /// From the look before that.
    pub step: Step,
    /// What has lately been written.
    pub bytes_per_s: f64,
}

fn cpu_time(pid: u32) -> Option<Duration> {
    let clock = clock_getcpuclockid(Pid::from_raw(pid as i32)).ok();
    Some(clock.filter(|_| pid != 0)?.now().ok()?.into())
}

impl Meter {
    pub fn look(&mut self, pid: u32, rings: &[Ring], [events, drops]: [Option<u64>; 2]) {
        let sum = |count: fn(&Ring) -> u64| rings.iter().map(count).fold(0, u64::saturating_add);
        let written_bytes = sum(|ring| ring.produced_bytes.load(Relaxed));
        let now = Step {
            time: Duration::ZERO,
            cpu_time: cpu_time(pid).unwrap_or_default(),
            events: events.unwrap_or(0),
            drops: drops.unwrap_or(0),
            written_bytes,
            drained_bytes: written_bytes.saturating_sub(sum(|ring| ring.fill_bytes.load(Relaxed))),
        };
        let Some((at, then)) = self.totals.replace((Instant::now(), now)) else {
            return;
        };
        self.step = Step {
            time: at.elapsed(),
            cpu_time: now.cpu_time.saturating_sub(then.cpu_time),
            events: rise(then.events, now.events),
            drops: rise(then.drops, now.drops),
            written_bytes: now.written_bytes.saturating_sub(then.written_bytes),
            drained_bytes: now.drained_bytes.saturating_sub(then.drained_bytes),
        };
        let time_s = self.step.time.as_secs_f64().max(f64::EPSILON);
        let weight = 1.0 - 0.5f64.powf(time_s / HALF_LIFE_S);
        self.bytes_per_s += weight * (self.step.written_bytes as f64 / time_s - self.bytes_per_s);
    }
}
