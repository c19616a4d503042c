//! The trait that adapters implement, and the view of a process that they are given.

use std::fs;
use std::io;
use std::os::fd::{AsFd, FromRawFd, OwnedFd, RawFd};

use nix::libc;

use crate::bpf::{self, MapInfo};
use crate::protocol::Offer;

/// Knows one kind of collector.
pub trait Adapter: Send {
    /// Describes the process's buffers if it is this kind of collector.
    ///
    /// Judge by what the process holds. Its name proves nothing.
    fn recognise(&self, process: &Process) -> io::Result<Option<Offer>>;
}

/// A BPF map that a process has open.
#[derive(Debug)]
pub struct HeldMap {
    /// The descriptor's number in that process.
    pub number: RawFd,
    /// What the kernel says of the map.
    pub info: MapInfo,
    /// Our own descriptor for it.
    pub fd: OwnedFd,
}

/// A process that may be a collector.
#[derive(Debug)]
pub struct Process {
    /// Its id.
    pub pid: u32,
    /// What it calls itself, made fit to be a feed's name.
    pub name: String,
    /// The BPF maps that it has open.
    pub maps: Vec<HeldMap>,
}

impl Process {
    /// Looks at another process. Needs `CAP_SYS_ADMIN`.
    pub fn inspect(pid: u32) -> io::Result<Self> {
        let open = |number: RawFd| bpf::open_map(Self::map_id_at(pid, number)?).ok();
        Self::read(pid, &pid.to_string(), open)
    }

    /// Looks at this process, from inside a collector. Needs no privilege.
    pub fn current() -> io::Result<Self> {
        let copy = |number: RawFd| {
            // SAFETY: takes no pointer. A number that has been closed is an error.
            let copy = unsafe { libc::fcntl(number, libc::F_DUPFD_CLOEXEC, 0) };
            // SAFETY: the kernel has just made this descriptor, and nothing else owns it.
            (copy >= 0).then(|| unsafe { OwnedFd::from_raw_fd(copy) })
        };
        Self::read(std::process::id(), "self", copy)
    }

    fn read(pid: u32, entry: &str, open: impl Fn(RawFd) -> Option<OwnedFd>) -> io::Result<Self> {
        // All are listed before any is opened, which may add to the list.
        let numbers: Vec<RawFd> = fs::read_dir(format!("/proc/{entry}/fd"))?
            .filter_map(|link| link.ok()?.file_name().to_str()?.parse().ok())
            .filter(|number| bpf::is_map(&format!("/proc/{entry}/fd/{number}")))
            .collect();
        // The process runs on, and may close a map at any point here.
        let maps = numbers.into_iter().filter_map(|number| {
            let fd = open(number)?;
            let info = MapInfo::of(fd.as_fd()).ok()?;
            Some(HeldMap { number, info, fd })
        });
        Ok(Self {
            pid,
            maps: maps.collect(),
            name: crate::text::feed_name(&fs::read(format!("/proc/{entry}/comm"))?),
        })
    }

    /// The id of the map behind one of a process's descriptors, if it is a map.
    pub fn map_id_at(pid: u32, number: RawFd) -> Option<u32> {
        let info = fs::read_to_string(format!("/proc/{pid}/fdinfo/{number}")).ok()?;
        let id = info.lines().find_map(|line| line.strip_prefix("map_id:"))?;
        id.trim().parse().ok()
    }

    /// The newest map with this name and type.
    pub fn map(&self, name: &str, kind: u32) -> Option<&HeldMap> {
        self.maps
            .iter()
            .filter(|map| map.info.kind == kind && map.info.name() == name.as_bytes())
            .max_by_key(|map| map.info.id)
    }
}
