//! The module's devices that a collector has open. Opening one anew would make a second consumer,
//! with rings of its own, so the collector's descriptors are copied.

use std::fs;
use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use nix::libc;
use nix::unistd::{SysconfVar, sysconf};

/// One CPU's device.
#[derive(Clone, Debug)]
pub struct Device {
    /// The descriptor's number in the collector.
    number: RawFd,
    id: u64,
    pub cpu: usize,
    /// 0 until the collector has mapped the ring.
    pub ring_bytes: u64,
}

/// This process may be in a container, with the host's `/proc`.
fn folder_of(pid: u32) -> String {
    match pid == std::process::id() {
        true => "/proc/self".into(),
        false => format!("/proc/{pid}"),
    }
}

pub fn online_cpus() -> usize {
    sysconf(SysconfVar::_NPROCESSORS_ONLN)
        .ok()
        .flatten()
        .unwrap_or(1) as usize
}

/// The module's major numbers, in the text of `/proc/devices`.
fn majors_in(table: &str) -> Vec<u32> {
    let major = |line: &str| {
        let (number, name) = line.trim().split_once(' ')?;
        super::NAMES.contains(&name).then(|| number.parse().ok())?
    };
    table
        .lines()
        .take_while(|line| !line.starts_with("Block"))
        .filter_map(major)
        .collect()
}

/// A ring is mapped twice over, for reading only, so that an event can lie across its end.
fn ring_bytes_in(mappings: &str, path: &str) -> u64 {
    let length = |line: &str| {
        let (range, rest) = line
            .strip_suffix(path)?
            .strip_suffix(' ')?
            .split_once(' ')?;
        let (start, end) = range.split_once('-').filter(|_| rest.starts_with("r--s"))?;
        u64::from_str_radix(end, 16)
            .ok()?
            .checked_sub(u64::from_str_radix(start, 16).ok()?)
    };
    // The page of counts is smaller, and is mapped for reading only by the plugin.
    mappings.lines().filter_map(length).max().unwrap_or(0) / 2
}

/// By CPU. A device is known by its major number: its name proves nothing.
pub fn of(pid: u32) -> io::Result<Vec<Device>> {
    let (folder, majors) = (
        folder_of(pid),
        majors_in(&fs::read_to_string("/proc/devices")?),
    );
    let mut mappings = None;
    let mut device = |entry: fs::DirEntry| {
        // Asking about a file on a network or FUSE mount can block, so most are told by name.
        let path = fs::read_link(entry.path()).ok()?;
        let name = path
            .file_name()?
            .to_str()?
            .trim_end_matches(|letter: char| letter.is_ascii_digit());
        let file = super::NAMES
            .contains(&name)
            .then(|| fs::metadata(entry.path()))?
            .ok()?;
        if !file.file_type().is_char_device() || !majors.contains(&libc::major(file.rdev())) {
            return None;
        }
        let mappings =
            mappings.get_or_insert_with(|| fs::read(format!("{folder}/maps")).unwrap_or_default());
        Some(Device {
            number: entry.file_name().to_str()?.parse().ok()?,
            id: file.rdev(),
            cpu: libc::minor(file.rdev()) as usize,
            ring_bytes: ring_bytes_in(&String::from_utf8_lossy(mappings), &path.to_string_lossy()),
        })
    };
    let mut devices: Vec<Device> = fs::read_dir(format!("{folder}/fd"))?
        .flatten()
        .filter_map(&mut device)
        .collect();
    devices.sort_by_key(|device| device.cpu);
    devices.dedup_by_key(|device| device.cpu);
    Ok(devices)
}

impl Device {
    pub fn is_open_in(&self, pid: u32) -> bool {
        let file = fs::metadata(format!("{}/fd/{}", folder_of(pid), self.number));
        file.is_ok_and(|file| file.rdev() == self.id)
    }

    /// Another process's descriptor needs `CAP_SYS_PTRACE`.
    pub fn copy_from(&self, pid: u32) -> io::Result<OwnedFd> {
        let copy = if pid == std::process::id() {
            // SAFETY: takes no pointer. A number that has been closed is an error.
            unsafe { libc::fcntl(self.number, libc::F_DUPFD_CLOEXEC, 0) }.into()
        } else {
            let process = aegis_feed::host::pidfd_of(pid)?;
            // SAFETY: as above.
            unsafe { libc::syscall(libc::SYS_pidfd_getfd, process.as_raw_fd(), self.number, 0) }
        };
        // SAFETY: the kernel has just made this descriptor, and nothing else owns it.
        let copy = unsafe { OwnedFd::from_raw_fd(nix::Error::result(copy)? as RawFd) };
        match nix::sys::stat::fstat(copy.as_fd())?.st_rdev == self.id {
            true => Ok(copy),
            false => Err(io::Error::other("it has closed its capture")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_modules_character_devices_count() {
        let table = "Character devices:\n  1 mem\n243 scap\n244 falco\n245 escape\n\nBlock devices:\n  8 scap\n";
        assert_eq!(majors_in(table), [243, 244]);
    }

    #[test]
    fn a_ring_is_half_of_its_devices_read_only_mapping() {
        let mappings = "1000-2000 rw-s 00000000 00:06 91   /dev/scap1\n\
                        100000-300000 r--s 00000000 00:06 91   /dev/scap1\n\
                        400000-c00000 r--s 00000000 00:06 92   /host/dev/scap1\n\
                        2000-3000 rw-s 00000000 00:06 93   /dev/scap2\n";
        assert_eq!(ring_bytes_in(mappings, "/dev/scap1"), 1 << 20);
        assert_eq!(ring_bytes_in(mappings, "/dev/scap2"), 0);
    }
}
