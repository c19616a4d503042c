//! For how long a `fork` is blocked while the scheduler comes and goes, on a host with many tasks.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use aegis_bench::spread;
use aegis_feed::status::Health;
use anyhow::{Result, ensure};
use nix::sys::signal::Signal;

use crate::{Collector, Daemon, Flood, Trial, as_real_time, attached_scheduler, wait_for};

const TASKS: usize = 10_000;
const ROUNDS: usize = 5;
const STACK_BYTES: usize = 64 * 1024;
const FORK_PERIOD: Duration = Duration::from_millis(5);

/// The longest that it takes to start a task, in milliseconds, while `work` runs. A thread takes the same lock as a process.
fn longest_fork_ms(work: impl FnOnce() -> Result<()> + Send) -> Result<f64> {
    let is_over = AtomicBool::new(false);
    let fork_until_over = || {
        let mut longest = Duration::ZERO;
        while !is_over.load(Relaxed) {
            let began = Instant::now();
            std::thread::Builder::new().spawn(|| ())?;
            longest = longest.max(began.elapsed());
            std::thread::sleep(FORK_PERIOD);
        }
        Ok(1e3 * longest.as_secs_f64())
    };
    std::thread::scope(|scope| {
        let worker = scope.spawn(|| {
            let outcome = as_real_time(work);
            is_over.store(true, Relaxed);
            outcome
        });
        let longest = as_real_time(fork_until_over);
        let outcome = worker.join();
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        longest
    })
}

fn measure() -> Result<Vec<[f64; 3]>> {
    let (collector, daemon) = (
        Collector::standin(&[])?,
        Daemon::with_only("detach_after = '1s'")?,
    );
    daemon.feed_when(&collector, Health::Healthy)?;
    let (trial, flood) = (Trial::begin(&collector)?, Flood::endless(8).start()?);
    let calm = || {
        flood.signal_group(Signal::SIGSTOP)?;
        wait_for("a calm", || {
            Ok(attached_scheduler().is_none().then_some(()))
        })
    };
    let flooded = || {
        flood.signal_group(Signal::SIGCONT)?;
        daemon
            .status_when("the scheduler", |it| it.attached)
            .map(drop)
    };
    let steady = || {
        std::thread::sleep(Duration::from_secs(2));
        Ok(())
    };
    flooded().and_then(|()| calm())?;
    let round = |_| {
        Ok([
            longest_fork_ms(flooded)?,
            longest_fork_ms(steady)?,
            longest_fork_ms(calm)?,
        ])
    };
    let rounds = (0..ROUNDS).map(round).collect();
    drop(flood);
    let outcome = trial.end()?;
    ensure!(outcome.is_lossless(), "{outcome}");
    daemon.stop().and(rounds)
}

/// Returns a sentence with the figures.
pub fn run() -> Result<String> {
    let gate = OnceLock::new();
    let rounds = std::thread::scope(|scope| {
        let start = |_| {
            let thread = std::thread::Builder::new().stack_size(STACK_BYTES);
            thread.spawn_scoped(scope, || gate.wait()).map(drop)
        };
        let started = (0..TASKS).try_for_each(start);
        let rounds = started.map_err(Into::into).and_then(|()| measure());
        gate.get_or_init(|| ());
        rounds
    })?;
    let [attach, steady, detach] = [0, 1, 2].map(|at| spread(rounds.iter().map(|it| it[at]), 0));
    Ok(format!(
        "With {TASKS} tasks, the longest fork takes {attach} ms while the scheduler attaches, {detach} ms \
         while it detaches, and {steady} ms in between.\n"
    ))
}
