//! Facts about the host's processes that the daemon and its clients both need.

use std::os::fd::BorrowedFd;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

/// The kernel gives the initial user namespace this inode on every host.
pub const INITIAL_USER_NAMESPACE: u64 = 0xEFFF_FFFD;

/// Whether the process behind a pidfd has exited.
pub fn has_exited(pidfd: BorrowedFd<'_>) -> bool {
    poll(
        &mut [PollFd::new(pidfd, PollFlags::POLLIN)],
        PollTimeout::ZERO,
    ) == Ok(1)
}
