//! Frees the tasks that `bpf/stranded.h` finds behind a real-time task.
//!
//! The thread sleeps until there is one, so it is never the task that is stranded.

use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::Result;
use libbpf_rs::{MapHandle, RingBufferBuilder};
use nix::libc;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use tracing::{debug, warn};

use crate::scheduler::Scheduler;

/// The thread stops when this is dropped.
pub struct Rescue {
    _tether: PipeWriter,
}

impl Rescue {
    pub fn start(scheduler: &Scheduler) -> Result<Self> {
        let ring = MapHandle::try_from(&scheduler.skel.maps.stranded_tasks)?;
        let (tether, held_end) = io::pipe()?;
        std::thread::Builder::new()
            .name("aegis-rescue".into())
            .spawn(move || {
                if let Err(error) = serve(&ring, &tether) {
                    warn!("cannot free the tasks that wait behind a real-time task: {error:#}");
                }
            })?;
        Ok(Self { _tether: held_end })
    }
}

fn serve(ring: &MapHandle, tether: &PipeReader) -> Result<()> {
    let mut reader = RingBufferBuilder::new();
    reader.add(ring, |bytes| {
        if let Some(&id) = bytes.first_chunk() {
            queue_again(libc::pid_t::from_ne_bytes(id));
        }
        0
    })?;
    let reader = reader.build()?;
    let readable = |fd| PollFd::new(fd, PollFlags::POLLIN);
    let sources: [BorrowedFd<'_>; 2] = [tether.as_fd(), ring.as_fd()];
    loop {
        let mut fds = sources.map(readable);
        match poll(&mut fds, PollTimeout::NONE) {
            Err(nix::Error::EINTR) => continue,
            result => result?,
        };
        if fds[0].any().unwrap_or(true) {
            return Ok(());
        }
        reader.consume()?;
    }
}

/// Sets the priority that every ordinary task has. That keeps its policy, nice and affinity, and the
/// kernel takes it off its queue to do it. The kernel skips a task that is `SCHED_IDLE`, or that has
/// chosen its own slice.
fn queue_again(task: libc::pid_t) {
    // SAFETY: the parameter is a valid struct, which the kernel only reads.
    match unsafe { libc::sched_setparam(task, &libc::sched_param { sched_priority: 0 }) } {
        0 => debug!("task {task} waited behind a real-time task, and is queued again"),
        _ => debug!("cannot queue task {task} again: {}", nix::Error::last()),
    }
}
