//! What the daemon reads from the cgroup tree.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::libc;

/// Where cgroup v2 is mounted.
pub const ROOT: &str = "/sys/fs/cgroup";
/// A longer path is cut, so that twenty fit in one reply whatever is in them.
const LONGEST_PATH_BYTES: usize = 400;

/// The ids of those of the cgroups that exist now. A cgroup's id is its directory's inode.
pub fn ids(paths: &[String]) -> BTreeSet<u64> {
    paths
        .iter()
        .filter_map(|path| fs::metadata(Path::new(ROOT).join(path)).ok())
        .map(|directory| directory.ino())
        .collect()
}

/// The path of the cgroup with this id, as `/proc/PID/cgroup` gives it. It outlasts the process.
pub fn path_of(id: u64) -> Option<String> {
    /// `struct file_handle`: its size, `FILEID_KERNFS`, and the id.
    #[repr(C)]
    struct Handle(u32, i32, u64);
    let (root, handle) = (File::open(ROOT).ok()?, Handle(8, 0xfe, id));
    let flags = libc::O_PATH | libc::O_CLOEXEC;
    // SAFETY: the handle is as long as it says, and the kernel only reads it.
    let fd = unsafe {
        libc::syscall(
            libc::SYS_open_by_handle_at,
            root.as_raw_fd(),
            &raw const handle,
            flags,
        )
    };
    // SAFETY: the kernel has just made this descriptor, and nothing else owns it.
    let directory = (fd >= 0).then(|| unsafe { OwnedFd::from_raw_fd(fd as RawFd) })?;
    let path = fs::read_link(format!("/proc/self/fd/{}", directory.as_raw_fd())).ok()?;
    let path = path.strip_prefix(ROOT).ok()?.as_os_str().as_encoded_bytes();
    Some(format!(
        "/{}",
        String::from_utf8_lossy(&path[..path.len().min(LONGEST_PATH_BYTES)])
    ))
}
