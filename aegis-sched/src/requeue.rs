//! Frees the tasks that `bpf/sched/stuck.h` finds behind a real-time task.
//!
//! The thread sleeps until there is one, so it is never the task that is stuck.

use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::Result;
use libbpf_rs::{MapHandle, RingBufferBuilder};
use nix::libc;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use tracing::{debug, warn};

/// The thread stops when this is dropped.
pub struct RequeueThread {
    _stop: PipeWriter,
}

impl RequeueThread {
    /// Takes the ring buffer of their ids.
    pub fn start(ring: MapHandle) -> Result<Self> {
        let (stopped, stop) = io::pipe()?;
        std::thread::Builder::new()
            .name("aegis-requeue".into())
            .spawn(move || {
                if let Err(error) = serve(&ring, &stopped) {
                    warn!("cannot free the tasks that wait behind a real-time task: {error:#}");
                }
            })?;
        Ok(Self { _stop: stop })
    }
}

fn serve(ring: &MapHandle, stopped: &PipeReader) -> Result<()> {
    let mut reader = RingBufferBuilder::new();
    reader.add(ring, |bytes| {
        if let Some(&id) = bytes.first_chunk() {
            queue_again(libc::pid_t::from_ne_bytes(id));
        }
        0
    })?;
    let reader = reader.build()?;
    let readable = |fd| PollFd::new(fd, PollFlags::POLLIN);
    let sources: [BorrowedFd<'_>; 2] = [stopped.as_fd(), ring.as_fd()];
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
