//! The process that drains a feed's rings, held by a pidfd so that no reused id can stand in for it.

use std::fs;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use anyhow::{Context, Result, ensure};

/// A live process.
#[derive(Debug)]
pub struct Consumer {
    pidfd: OwnedFd,
    /// In the daemon's PID namespace, or 0 if it is outside it.
    pub pid: u32,
}

/// -1 once the process has gone.
fn pid_of(pidfd: BorrowedFd<'_>) -> Option<i64> {
    let info = fs::read_to_string(format!("/proc/self/fdinfo/{}", pidfd.as_raw_fd())).ok()?;
    let pid = info.lines().find_map(|line| line.strip_prefix("Pid:"))?;
    pid.trim().parse().ok()
}

impl Consumer {
    pub fn new(pidfd: OwnedFd) -> Result<Self> {
        let pid = pid_of(pidfd.as_fd()).context("`consumer` must be a pidfd")?;
        ensure!(pid >= 0, "the consumer has exited");
        Ok(Self {
            pidfd,
            pid: pid as u32,
        })
    }

    pub fn of(pid: u32) -> Result<Self> {
        Self::new(aegis_feed::host::pidfd_of(pid)?)
    }

    pub fn try_clone(&self) -> Result<Self> {
        Self::new(self.pidfd.try_clone()?)
    }

    pub fn has_exited(&self) -> bool {
        aegis_feed::host::has_exited(self.as_fd())
    }
}

/// Readable once the process has exited.
impl AsFd for Consumer {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.pidfd.as_fd()
    }
}
