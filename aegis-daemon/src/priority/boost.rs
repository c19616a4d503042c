//! Gives the daemon's main thread a CPU from the guard's alarm until it has raised the consumer.
//!
//! Its nice value counts only inside its own cgroup, and a pod that asks for little has a weight of 1. So a flood
//! could starve it for a minute, and meanwhile the consumer. A real-time class needs no weight.

use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError, mpsc};

use anyhow::Result;
use nix::errno::Errno;
use nix::libc;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::unistd::gettid;

use super::policy;

/// The alarm stays readable until the main thread has heard it.
const PAUSE_MS: u16 = 100;
/// The threads that it starts meanwhile are ordinary ones.
const REAL_TIME: i32 = libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK;

struct MainThread {
    id: i32,
    is_enabled: AtomicBool,
    is_boosted: Mutex<bool>,
}

impl MainThread {
    /// Any other policy is the operator's choice, or a reservation. Where real time is not allowed, nothing changes.
    fn set_boosted(&self, is_wanted: bool) {
        let is_wanted = is_wanted && self.is_enabled.load(Relaxed);
        let mut is_boosted = self
            .is_boosted
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        if *is_boosted != is_wanted {
            let (from, to) = match is_wanted {
                true => (libc::SCHED_OTHER, REAL_TIME),
                false => (REAL_TIME, libc::SCHED_OTHER),
            };
            let has_changed =
                policy::of(self.id).is_ok_and(|it| it == from) && policy::set(self.id, to).is_ok();
            *is_boosted = is_wanted && has_changed;
        }
    }
}

/// Dropping it ends its thread.
pub struct Boost {
    main: Arc<MainThread>,
    alarm_thread: i32,
    _lifeline: UnixStream,
}

impl Boost {
    /// For the calling thread, once it is enabled.
    pub fn on_alarm(alarm: BorrowedFd<'_>) -> Result<Self> {
        let main = Arc::new(MainThread {
            id: gettid().as_raw(),
            is_enabled: AtomicBool::new(false),
            is_boosted: Mutex::new(false),
        });
        let (lifeline, end) = UnixStream::pair()?;
        let (alarm, boosted) = (alarm.try_clone_to_owned()?, main.clone());
        let (id_sender, id) = mpsc::channel();
        let watch = move || {
            let _ = id_sender.send(gettid().as_raw());
            let mut fds = [end.as_fd(), alarm.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            loop {
                match poll(&mut fds, PollTimeout::NONE) {
                    Err(Errno::EINTR) => continue,
                    Ok(_) if fds[0].any() == Some(false) => boosted.set_boosted(true),
                    _ => return,
                }
                let _ = poll(&mut fds[..1], PAUSE_MS);
            }
        };
        let thread = std::thread::Builder::new().name("aegis-alarm".into());
        thread.spawn(watch)?;
        Ok(Self {
            main,
            alarm_thread: id.recv()?,
            _lifeline: lifeline,
        })
    }

    /// Aegis's scheduler puts the main thread first without it. And from Linux 7.0 a real-time thread that
    /// wakes can switch a task out in a collector's probe, which that scheduler is there to prevent.
    pub fn set_enabled(&self, is_enabled: bool) {
        if self.main.is_enabled.swap(is_enabled, Relaxed) != is_enabled {
            let policy = match is_enabled {
                true => libc::SCHED_FIFO,
                false => libc::SCHED_OTHER,
            };
            let _ = policy::set(self.alarm_thread, policy);
        }
    }

    /// For an alarm that the main thread has heard first.
    pub fn begin(&self) {
        self.main.set_boosted(true);
    }

    pub fn end(&self) {
        self.main.set_boosted(false);
    }
}
