//! The trait that adapters implement, and the view of a process that they are given.

use std::fs;
use std::io;
use std::os::fd::{AsFd, OwnedFd, RawFd};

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
        let mut maps = Vec::new();
        for entry in fs::read_dir(format!("/proc/{pid}/fd"))? {
            let Some(number) = entry?.file_name().to_str().and_then(|n| n.parse().ok()) else {
                continue;
            };
            // The process runs on, and may close a map at any point here.
            if bpf::is_map(&format!("/proc/{pid}/fd/{number}"))
                && let Some(id) = Self::map_id_at(pid, number)
                && let Ok(fd) = bpf::open_map(id)
            {
                let info = MapInfo::of(fd.as_fd())?;
                maps.push(HeldMap { number, info, fd });
            }
        }
        let name = crate::text::feed_name(&fs::read(format!("/proc/{pid}/comm"))?);
        Ok(Self { pid, name, maps })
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
