//! Facts about the host's processes that the daemon and its clients both need.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use nix::libc;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

/// The kernel gives the initial user namespace this inode on every host.
pub const INITIAL_USER_NAMESPACE: u64 = 0xEFFF_FFFD;

/// Whether the process behind a pidfd has exited.
pub fn has_exited(pidfd: BorrowedFd<'_>) -> bool {
    is_readable(pidfd)
}

pub(crate) fn is_readable(fd: BorrowedFd<'_>) -> bool {
    poll(&mut [PollFd::new(fd, PollFlags::POLLIN)], PollTimeout::ZERO) == Ok(1)
}

/// A pidfd of a process, such as the consumer of a feed.
pub fn pidfd_of(pid: u32) -> io::Result<OwnedFd> {
    // SAFETY: takes no pointer.
    let fd = nix::Error::result(unsafe { libc::syscall(libc::SYS_pidfd_open, pid, 0) })?;
    // SAFETY: the kernel has just made this descriptor, and nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(fd as RawFd) })
}

/// Sends a signal to the process behind a pidfd.
pub fn send_signal(pidfd: BorrowedFd<'_>, signal: i32) -> io::Result<()> {
    let no_details = std::ptr::null::<libc::siginfo_t>();
    // SAFETY: the one pointer is null, which the call allows.
    let sent = unsafe {
        libc::syscall(
            libc::SYS_pidfd_send_signal,
            pidfd.as_raw_fd(),
            signal,
            no_details,
            0,
        )
    };
    Ok(nix::Error::result(sent).map(drop)?)
}
