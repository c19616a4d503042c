//! The process that drains a feed's rings, held by a pidfd so that no reused id can stand in for it.

use std::fs;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use anyhow::{Context, Result, ensure};
use procfs::process::{ProcState, Process, Syscall};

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

/// Whether the descriptor that a process is blocked on is an entry in `/proc`, wherever that is mounted.
fn is_blocked_in_proc(process: &Process) -> Option<bool> {
    let Syscall::Blocked {
        argument_registers: [descriptor, ..],
        ..
    } = process.syscall().ok()?
    else {
        return Some(true);
    };
    let path = fs::read_link(format!("/proc/{}/fd/{descriptor}", process.pid)).ok()?;
    Some(path.iter().any(|part| part == "proc"))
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

    /// Whether its first thread runs, waits for a CPU, or waits for a lock on a process that it reads about.
    /// A workload can cause each of those, so none may free that workload.
    pub fn is_busy(&self) -> bool {
        let Ok(process) = Process::new(self.pid as i32) else {
            return false;
        };
        match process.stat().and_then(|stat| stat.state()) {
            Ok(ProcState::Running) => true,
            Ok(ProcState::Waiting) => is_blocked_in_proc(&process) == Some(true),
            _ => false,
        }
    }
}

/// Readable once the process has exited.
impl AsFd for Consumer {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.pidfd.as_fd()
    }
}
