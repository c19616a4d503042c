//! The process that drains a feed's rings, held by a pidfd so that no reused id can stand in for it.

use std::fs;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use anyhow::{Context, Result, ensure};
use nix::libc;
use procfs::process::{ProcState, Process, Syscall};

/// A consumer that is in one of these is blocked on its output.
const WRITES: &[libc::c_long] = &[
    libc::SYS_write,
    libc::SYS_writev,
    libc::SYS_pwrite64,
    libc::SYS_fsync,
    libc::SYS_fdatasync,
];
/// On FUSE these sleep until a kernel worker has had a CPU. Falco looks up `/etc/localtime` for each alert.
const LOOKUPS: &[libc::c_long] = &[
    libc::SYS_newfstatat,
    libc::SYS_statx,
    libc::SYS_openat,
    libc::SYS_readlinkat,
];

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

fn is_in_call(process: &Process, calls: &[libc::c_long]) -> bool {
    matches!(process.syscall(), Ok(Syscall::Blocked { syscall_number, .. }) if calls.contains(&syscall_number))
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

    /// Whether its first thread runs, or waits for a CPU, a lock, a page or the lookup of a path.
    /// A workload can cause each of those, so none may free that workload.
    pub fn is_busy(&self) -> bool {
        let Ok(process) = Process::new(self.pid as i32) else {
            return false;
        };
        match process.stat().and_then(|stat| stat.state()) {
            Ok(ProcState::Running) => true,
            Ok(ProcState::Waiting) => !is_in_call(&process, WRITES),
            Ok(ProcState::Sleeping) => is_in_call(&process, LOOKUPS),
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

#[cfg(test)]
mod tests {
    use std::process::{Command, Stdio};
    use std::time::Duration;

    use super::*;

    /// Of a shell, once it is in this call, or else running.
    fn is_busy(script: &str, call: Option<libc::c_long>) -> bool {
        let folder = tempfile::tempdir().unwrap();
        nix::unistd::mkfifo(&folder.path().join("fifo"), nix::sys::stat::Mode::S_IRWXU).unwrap();
        let mut shell = Command::new("sh");
        shell.args(["-c", script]).current_dir(&folder);
        let mut child = shell.stdout(Stdio::piped()).spawn().unwrap();
        let (consumer, process) = (Consumer::of(child.id()), Process::new(child.id() as i32));
        let (consumer, process) = (consumer.unwrap(), process.unwrap());
        // As it starts it makes such calls too, so it must stay in one.
        let mut looks = 0;
        while looks < 20 {
            std::thread::sleep(Duration::from_millis(10));
            let is_there = call.is_none_or(|call| is_in_call(&process, &[call]));
            looks = if is_there { looks + 1 } else { 0 };
        }
        let is_busy = consumer.is_busy();
        child.kill().unwrap();
        child.wait().unwrap();
        is_busy
    }

    #[test]
    fn a_consumer_is_busy_while_it_computes_or_looks_up_a_path_and_not_while_its_output_blocks() {
        assert!(is_busy("while :; do :; done", None));
        assert!(is_busy(": <fifo", Some(libc::SYS_openat)));
        assert!(!is_busy(
            "while :; do echo event; done",
            Some(libc::SYS_write)
        ));
    }
}
