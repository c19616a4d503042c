//! Waiting for things to happen, and seeing them on time.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::libc;

/// Only a fault takes this long, even under emulation. Nothing is timed by it.
const PATIENCE: Duration = Duration::from_secs(600);
pub(crate) const POLL_PERIOD: Duration = Duration::from_millis(50);

/// Polls until `check` gives something.
pub fn wait_for<T>(what: &str, check: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    poll(POLL_PERIOD, what, check)
}

/// The same, as often as a measurement needs.
pub(crate) fn poll<T>(
    period: Duration,
    what: &str,
    mut check: impl FnMut() -> Result<Option<T>>,
) -> Result<T> {
    let began = Instant::now();
    loop {
        if let Some(found) = check().with_context(|| format!("waiting for {what}"))? {
            return Ok(found);
        }
        ensure!(began.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(period);
    }
}

/// Of the calling thread.
pub(crate) fn set_class(policy: libc::c_int, sched_priority: libc::c_int) -> nix::Result<()> {
    let priority = libc::sched_param { sched_priority };
    // SAFETY: the parameter is a valid struct, which the kernel only reads.
    nix::Error::result(unsafe { libc::sched_setscheduler(0, policy, &priority) }).map(drop)
}

/// Runs `work` ahead of every flood, so that it can take measurements on time.
pub fn as_real_time<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    let on_own_thread = || {
        set_class(libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK, 1)?;
        work()
    };
    std::thread::scope(|scope| scope.spawn(on_own_thread).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
