//! Tasks that only compute.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use anyhow::Result;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

const STACK_BYTES: usize = 64 * 1024;

fn is_bound() -> Result<bool> {
    let allowed = sched_getaffinity(Pid::from_raw(0))?;
    Ok((0..CpuSet::count())
        .filter(|&cpu| allowed.is_set(cpu) == Ok(true))
        .count()
        == 1)
}

/// Starts the threads at one moment, and computes for ever. Prints a line once each has run.
/// If they are bound to one CPU, the first of several moves to CPU 0.
pub fn compute(threads: u32) -> Result<()> {
    // Not a pipe, whose lock the threads would have to pass from one to the next.
    let gate = OnceLock::new();
    let started = AtomicU32::new(0);
    let spin = || {
        gate.wait();
        if started.fetch_add(1, Relaxed) + 1 == threads {
            println!("computing");
        }
        let mut value = 1u64;
        loop {
            value = std::hint::black_box(value.wrapping_mul(3));
        }
    };
    std::thread::scope(|scope| {
        for _ in 1..threads {
            std::thread::Builder::new()
                .stack_size(STACK_BYTES)
                .spawn_scoped(scope, spin)?;
        }
        if threads > 1 && is_bound()? {
            // Each thread that it woke on its own CPU would preempt it.
            let mut elsewhere = CpuSet::new();
            elsewhere.set(0)?;
            sched_setaffinity(Pid::from_raw(0), &elsewhere)?;
        }
        gate.get_or_init(|| ());
        spin();
        Ok(())
    })
}
