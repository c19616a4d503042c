//! A thread that fills in a published feed.

use std::io;
use std::os::unix::thread::JoinHandleExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use nix::libc;
use nix::sys::signal::SigSet;

/// Dropping it ends the thread, and all that the thread holds.
pub struct PublisherThread {
    must_stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl PublisherThread {
    /// Calls `round` again and again. It returns the pause before the next call, or `None` to end.
    ///
    /// It is a real-time thread, so that a flood can neither starve it nor have it held. Inside the
    /// consumer that may be refused: the thread is then a consumer's, which the daemon raises.
    pub fn start(
        consumer_pid: u32,
        mut round: impl FnMut() -> Option<Duration> + Send + 'static,
    ) -> io::Result<Self> {
        let must_stop = Arc::new(AtomicBool::new(false));
        let is_told_to_stop = must_stop.clone();
        let run = move || {
            // A collector's signals are for its own threads.
            let _ = SigSet::all().thread_block();
            while !is_told_to_stop.load(Relaxed)
                && let Some(pause) = round()
            {
                thread::sleep(pause);
            }
        };
        let thread = thread::Builder::new()
            .name("aegis-publish".into())
            .spawn(run)?;
        let id = thread.as_pthread_t();
        let thread = Self {
            must_stop,
            thread: Some(thread),
        };
        let priority = libc::sched_param { sched_priority: 1 };
        // SAFETY: the thread has not been joined, and the parameter is only read.
        let errno = unsafe { libc::pthread_setschedparam(id, libc::SCHED_FIFO, &priority) };
        if errno != 0 && consumer_pid != std::process::id() {
            return Err(io::Error::other(format!(
                "its feed needs a real-time thread ({}); give the daemon CAP_SYS_NICE, and a cgroup that allows one",
                io::Error::from_raw_os_error(errno)
            )));
        }
        Ok(thread)
    }

    /// Whether a round has returned `None`.
    pub fn has_ended(&self) -> bool {
        self.thread.as_ref().is_none_or(JoinHandle::is_finished)
    }
}

impl Drop for PublisherThread {
    fn drop(&mut self) {
        self.must_stop.store(true, Relaxed);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
