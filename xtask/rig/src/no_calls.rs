//! Floods whose events come with no system call, or with one call for many of them.

use std::io::{self, Read};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use io_uring::{IoUring, opcode};
use memmap2::MmapMut;
use nix::libc;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use nix::unistd::Pid;

const PAGE_BYTES: usize = 4096;
/// Together, the processes of a flood must fit in the guest.
const PAGES_AT_ONCE: u32 = 8192;
/// A kernel that does not preempt itself switches only between batches, so a batch counts as one call.
const REQUESTS_AT_ONCE: u32 = 32;

static SIGNALS_LEFT: AtomicU32 = AtomicU32::new(0);

/// Takes so many page faults in user mode, with no call between them. A page that is only read takes no memory.
pub fn fault(pages: u32) -> io::Result<()> {
    let memory = MmapMut::map_anon(pages as usize * PAGE_BYTES)?;
    memory.advise(memmap2::Advice::NoHugePage)?;
    for page in memory.chunks(PAGE_BYTES) {
        std::hint::black_box(page[0]);
    }
    Ok(())
}

/// Takes them inside a few long calls.
pub fn fault_in_calls(pages: u32) -> io::Result<()> {
    let mut zeros = std::fs::File::open("/dev/zero")?;
    (0..pages.div_ceil(PAGES_AT_ONCE)).try_for_each(|_| {
        let mut memory = MmapMut::map_anon(PAGES_AT_ONCE as usize * PAGE_BYTES)?;
        memory.advise(memmap2::Advice::NoHugePage)?;
        zeros.read_exact(&mut memory)
    })
}

/// It never returns, since that would be a call. Each signal's frame stays on the stack.
extern "C" fn trap_again(_: libc::c_int) {
    if SIGNALS_LEFT.fetch_sub(1, Relaxed) == 0 {
        // SAFETY: this is safe in a signal's handler, and the process has nothing to flush.
        unsafe { libc::_exit(0) };
    }
    // SAFETY: the instruction only raises SIGILL.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        std::arch::asm!("ud2");
        #[cfg(target_arch = "aarch64")]
        std::arch::asm!("udf 0");
    }
}

/// Is given so many signals, and ends the process.
pub fn take_signals(signals: u32) -> io::Result<()> {
    const FRAME_BYTES: usize = 16 << 10;
    SIGNALS_LEFT.store(signals, Relaxed);
    let handler = SigHandler::Handler(trap_again);
    let action = SigAction::new(handler, SaFlags::SA_NODEFER, SigSet::empty());
    // SAFETY: the handler uses only an atomic and `_exit`.
    unsafe { sigaction(Signal::SIGILL, &action) }?;
    let thread = std::thread::Builder::new().stack_size(signals as usize * FRAME_BYTES);
    let _ = thread.spawn(|| trap_again(0))?.join();
    Err(io::Error::other("the signals ended early"))
}

/// Ends the process, and with it so many threads that sleep on one CPU.
pub fn die(threads: u32) -> io::Result<()> {
    let mut cpu = CpuSet::new();
    cpu.set(0)?;
    sched_setaffinity(Pid::from_raw(0), &cpu)?;
    for _ in 0..threads {
        let thread = std::thread::Builder::new().stack_size(16 << 10);
        thread.spawn(|| std::thread::sleep(Duration::MAX))?;
    }
    std::process::exit(0)
}

/// Has one of io_uring's threads issue so many requests.
pub fn submit(requests: u32) -> io::Result<()> {
    let mut ring: IoUring = IoUring::builder().setup_sqpoll(1).build(REQUESTS_AT_ONCE)?;
    for _ in 0..requests.div_ceil(REQUESTS_AT_ONCE) {
        let batch = vec![opcode::Nop::new().build(); REQUESTS_AT_ONCE as usize];
        while !ring.submission().is_empty() {
            ring.submitter().squeue_wait()?;
        }
        // SAFETY: these requests refer to no memory.
        unsafe { ring.submission().push_multiple(&batch) }.map_err(io::Error::other)?;
        ring.submit_and_wait(REQUESTS_AT_ONCE as usize)?;
        ring.completion().for_each(drop);
    }
    Ok(())
}
