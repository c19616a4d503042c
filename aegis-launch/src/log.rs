//! Writes a line where an operator will find it.

use std::ffi::CString;
use std::io::{self, Write};

use nix::libc;
use nix::sys::stat::{SFlag, fstat, makedev};

/// Falco's systemd unit sends standard error to `/dev/null`.
fn is_discarded() -> bool {
    fstat(io::stderr()).map_or(true, |file| {
        file.st_mode & SFlag::S_IFMT.bits() == SFlag::S_IFCHR.bits()
            && file.st_rdev == makedev(1, 3)
    })
}

/// To standard error, or to the system log where nobody could read that. It never fails.
pub fn write(line: &str) {
    let line = aegis_feed::text::printable(line.trim_end());
    if !is_discarded() {
        let _ = io::stderr().write_all((line + "\n").as_bytes());
    } else if let Ok(line) = CString::new(line) {
        // SAFETY: the format takes one string, and both end with a zero byte.
        unsafe { libc::syslog(libc::LOG_WARNING, c"%s".as_ptr(), line.as_ptr()) };
    }
}
