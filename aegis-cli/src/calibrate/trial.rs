//! Peak load in one queue, under the guard: would a ring overflow at this waiting time?

use std::fs::File;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use aegis_feed::Client;
use aegis_feed::status::{Health, Status};
use anyhow::{Result, ensure};

const SAMPLE_PERIOD: Duration = Duration::from_millis(100);
/// Of a ring. A backlog that grows by more in one trial would overflow it in the end.
const TOLERATED_GROWTH: f64 = 0.02;
const DRAINED_FILL: f64 = 0.05;
const DRAIN_PATIENCE: Duration = Duration::from_secs(10);
/// So that the queue always has a task, whichever are running.
const THREADS_FOR_EACH_CPU: usize = 4;

/// The daemon's status, which must be of collectors that drain.
pub fn look(daemon: &Client) -> Result<Status> {
    let status = daemon.status()?;
    ensure!(
        status.attached,
        "the scheduler is not attached; see `aegis status`"
    );
    ensure!(
        !status.feeds.is_empty(),
        "no collector is protected, so there is nothing to calibrate for; start one"
    );
    ensure!(
        status
            .feeds
            .iter()
            .all(|feed| matches!(feed.health, Health::Healthy | Health::Dropping)),
        "a collector is not draining its rings; see `aegis status`"
    );
    Ok(status)
}

fn fill(status: &Status) -> f64 {
    status
        .feeds
        .iter()
        .map(|feed| feed.fill)
        .fold(0.0, f64::max)
}

/// Whether the backlog grows. A consumer reads in bouts, so the lowest points are compared.
fn grows(fills: &[f64]) -> bool {
    let lowest = |part: &[f64]| part.iter().copied().fold(1.0, f64::min);
    let quarter = fills.len().div_ceil(4);
    lowest(&fills[fills.len() - quarter..]) > lowest(&fills[..quarter]) + TOLERATED_GROWTH
}

fn watch(daemon: &Client, before: &Status, time: Duration) -> Result<bool> {
    let (began, mut fills) = (Instant::now(), Vec::new());
    while began.elapsed() < time {
        std::thread::sleep(SAMPLE_PERIOD);
        let status = look(daemon)?;
        // What the guard has to stop would have been dropped.
        if status.holds > before.holds {
            return Ok(false);
        }
        fills.push(fill(&status));
    }
    Ok(!grows(&fills))
}

/// Whether the collectors keep up for this time.
pub fn passes(daemon: &Client, wait: Duration, time: Duration) -> Result<bool> {
    daemon.place(1, wait)?;
    let (began, mut before) = (Instant::now(), look(daemon)?);
    while fill(&before) > DRAINED_FILL && began.elapsed() < DRAIN_PATIENCE {
        std::thread::sleep(SAMPLE_PERIOD);
        before = look(daemon)?;
    }
    let is_over = AtomicBool::new(false);
    let load = || {
        while !is_over.load(Relaxed) {
            drop(File::open("/dev/null"))
        }
    };
    let cpus = before
        .domains
        .iter()
        .map(|domain| domain.cpus.len())
        .sum::<usize>();
    std::thread::scope(|scope| {
        let start = |_| {
            std::thread::Builder::new()
                .spawn_scoped(scope, load)
                .map(drop)
        };
        let started = (0..THREADS_FOR_EACH_CPU * cpus).try_for_each(start);
        let outcome = started
            .map_err(Into::into)
            .and_then(|()| watch(daemon, &before, time));
        is_over.store(true, Relaxed);
        // The threads must each have a turn to end.
        daemon.place(1, Duration::from_nanos(1))?;
        outcome
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_backlog_that_comes_in_bouts_does_not_grow_and_a_creeping_one_does() {
        assert!(!grows(&[0.0, 0.2, 0.01, 0.3, 0.0, 0.2, 0.01, 0.3]));
        assert!(grows(&[0.0, 0.2, 0.02, 0.2, 0.04, 0.2, 0.06, 0.2]));
    }
}
