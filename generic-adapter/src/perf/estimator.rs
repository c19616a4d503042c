//! The thread that tells the program how far the consumer has read into its batch.
//!
//! The estimate matters while the guard holds tasks, so it cannot come from one that may be held.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

use aegis_feed::{Progress, PublisherThread};
use memmap2::{MmapOptions, MmapRaw};

use super::generated::types::bss as Variables;

const BUSY_PERIOD: Duration = Duration::from_millis(50);
const CALM_PERIOD: Duration = Duration::from_millis(250);

/// Returns the pause before the next estimate.
fn estimate(mapping: &MmapRaw, progress: &mut Progress, pid: u32) -> Duration {
    let variables = mapping.as_mut_ptr().cast::<Variables>();
    // SAFETY: the mapping is page-aligned and long enough, and any bytes are valid integers.
    let (tails_bytes, heads_bytes) = unsafe {
        (
            (&raw const (*variables).tails_bytes).read_volatile(),
            (&raw const (*variables).heads_bytes).read_volatile(),
        )
    };
    progress.follow(pid, heads_bytes);
    let read_bytes = tails_bytes + progress.lead_bytes(tails_bytes);
    // SAFETY: the same, and the mapping is writable. The program only reads this variable.
    unsafe { (&raw mut (*variables).read_bytes).write_volatile(read_bytes) };
    match heads_bytes > tails_bytes {
        true => BUSY_PERIOD,
        false => CALM_PERIOD,
    }
}

/// `variables` is the map of the program's. Dropping the result ends the thread.
pub fn start(pid: u32, variables: BorrowedFd<'_>) -> io::Result<PublisherThread> {
    let start_beside = |consumer_pid: u32| {
        let mapping = MmapOptions::new()
            .len(size_of::<Variables>())
            .map_raw(variables.as_raw_fd())?;
        let mut progress = Progress::default();
        PublisherThread::start(consumer_pid, move || {
            Some(estimate(&mapping, &mut progress, pid))
        })
    };
    // Where no real-time thread is allowed, an ordinary one serves: a long batch may pass for a stall.
    start_beside(pid).or_else(|_| start_beside(std::process::id()))
}
