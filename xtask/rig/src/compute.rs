//! Tasks that only compute.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use anyhow::Result;
use io_uring::{IoUring, opcode};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

const STACK_BYTES: usize = 64 * 1024;
const POLLING_MS: u32 = 3_600_000;

/// Has so many of io_uring's threads poll for ever, inside the kernel.
pub fn poll_rings(threads: u32) -> Result<()> {
    let start = |_| -> Result<IoUring> {
        let mut ring = IoUring::builder().setup_sqpoll(POLLING_MS).build(1)?;
        // SAFETY: this request refers to no memory.
        unsafe { ring.submission().push(&opcode::Nop::new().build()) }?;
        ring.submit()?;
        Ok(ring)
    };
    let _rings = (0..threads).map(start).collect::<Result<Vec<_>>>()?;
    println!("computing");
    loop {
        std::thread::park();
    }
}

/// Starts the threads at one moment, and computes for ever. Prints a line once each has run.
/// If they may not use CPU 0, the first of several moves there.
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
        if threads > 1 && !sched_getaffinity(Pid::from_raw(0))?.is_set(0)? {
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
