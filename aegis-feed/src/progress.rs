//! Estimates what a consumer has read and not yet released.
//!
//! Some take all that is in a ring as one batch, and move its tail only when they are through. That
//! can take longer than the daemon's `stall_timeout`, so their CPU time has to show that they work.
//! A publisher gives the estimate as the position of one more ring, which stays empty.

use std::time::{Duration, Instant};

use nix::time::{ClockId, clock_getcpuclockid};
use nix::unistd::Pid;

/// What is taken to be left shrinks to 1/e in this much CPU time. So a consumer that spins
/// without draining is still found out, within half a minute.
const BATCH_TIME: Duration = Duration::from_secs(2);
/// A consumer with less than this part of a CPU is blocked, and the time is its other threads'.
const LEAST_CPU_DIVISOR: u32 = 4;

/// The consumer's, without this thread's.
fn cpu_time_of(pid: u32) -> Duration {
    let read = |clock: nix::Result<ClockId>| {
        clock
            .and_then(ClockId::now)
            .map_or(Duration::ZERO, Duration::from)
    };
    let all = read(clock_getcpuclockid(Pid::from_raw(pid as i32)));
    match pid == std::process::id() {
        true => all.saturating_sub(read(Ok(ClockId::CLOCK_THREAD_CPUTIME_ID))),
        false => all,
    }
}

/// How far a consumer is taken to have read, in all its rings together.
#[derive(Default)]
pub struct Progress {
    read_bytes: u64,
    /// The last look, and the consumer's CPU time then.
    last: Option<(Instant, Duration)>,
}

impl Progress {
    /// Takes in the consumer's CPU time since the last call, which should be several ticks ago.
    pub fn follow(&mut self, pid: u32, produced_bytes: u64) {
        let (now, cpu) = (Instant::now(), cpu_time_of(pid));
        if let Some((then, cpu_then)) = self.last.replace((now, cpu)) {
            self.work(produced_bytes, cpu.saturating_sub(cpu_then), now - then);
        }
    }

    /// The consumer has had `cpu` in the last `elapsed`.
    fn work(&mut self, produced_bytes: u64, cpu: Duration, elapsed: Duration) {
        if cpu >= elapsed / LEAST_CPU_DIVISOR {
            let part = cpu.div_duration_f64(BATCH_TIME).min(1.0);
            self.read_bytes +=
                (produced_bytes.saturating_sub(self.read_bytes) as f64 * part) as u64;
        }
    }

    /// How far it is past the tails.
    pub fn lead_bytes(&mut self, released_bytes: u64) -> u64 {
        self.read_bytes = self.read_bytes.max(released_bytes);
        self.read_bytes - released_bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RING_BYTES: u64 = 8 << 20;

    /// For how many seconds it seems to drain a batch of four rings, with so much of a CPU.
    fn seconds_until_stall(percent: u32) -> u32 {
        let (mut progress, step) = (Progress::default(), Duration::from_millis(50));
        let mut drains = || {
            let before = progress.lead_bytes(0);
            (0..40).for_each(|_| progress.work(3 * RING_BYTES, step * percent / 100, step));
            progress.lead_bytes(0) > before
        };
        2 * (0..100).take_while(|_| drains()).count() as u32
    }

    #[test]
    fn a_consumer_that_works_gets_time_for_its_batch_and_one_that_is_blocked_gets_none() {
        assert!((20..=30).contains(&seconds_until_stall(100)));
        assert_eq!(seconds_until_stall(10), 0);
    }

    #[test]
    fn a_release_takes_the_place_of_the_estimate() {
        let mut progress = Progress::default();
        progress.work(1000, BATCH_TIME / 2, BATCH_TIME / 2);
        assert_eq!(
            [0, 200, 1000].map(|released| progress.lead_bytes(released)),
            [500, 300, 0]
        );
    }
}
