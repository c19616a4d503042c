//! Pins, which keep a guard attached when its daemon has gone.

use std::ffi::CString;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result};
use libbpf_rs::libbpf_sys;

pub(crate) const LEASE: &str = "lease";

/// Keeps a map or a link until the path is removed.
pub fn pin(object: BorrowedFd<'_>, path: &Path) -> Result<()> {
    let name = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: the name ends in a zero byte, and outlives the call.
    match unsafe { libbpf_sys::bpf_obj_pin(object.as_raw_fd(), name.as_ptr()) } {
        0 => Ok(()),
        error => Err(io::Error::from_raw_os_error(-error)),
    }
    .with_context(|| format!("cannot pin {}", path.display()))
}

/// Closes links on a thread of their own. To close one can wait until every runnable task has had a CPU.
pub(crate) fn close_later<T: Send + 'static>(links: Vec<T>) {
    if !links.is_empty() {
        let _ = std::thread::Builder::new().spawn(move || drop(links));
    }
}

/// The pins in a folder. Each keeps its object for as long as it is open, even once it is removed.
pub(crate) fn open_all(folder: &Path) -> Vec<fs::File> {
    let mut options = fs::File::options();
    options.read(true).custom_flags(nix::libc::O_PATH);
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.flat_map(|it| options.open(it.path())).collect()
}

/// Detaches whichever guard is pinned in a folder. The kernel does that a moment later.
pub fn remove(folder: &Path) -> Result<()> {
    match fs::remove_dir_all(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => removed.with_context(|| format!("cannot remove {}", folder.display())),
    }
}
