//! The trait that adapters implement, and the view of a process that they are given.

use std::fs;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use nix::libc;

use crate::bpf::{self, MapInfo};
use crate::client::Registered;
use crate::protocol::{Offer, Registration};

/// Knows one kind of collector.
pub trait Adapter: Send {
    /// Describes the process's buffers if it is this kind of collector, and they make a live feed.
    ///
    /// Judge by what the process holds. Its name proves nothing.
    fn recognise(&self, _process: &Process) -> io::Result<Option<Offer>> {
        Ok(None)
    }

    /// The same for buffers that have to be published. An error says why this collector cannot be
    /// protected.
    fn publisher(&self, _process: &Process) -> io::Result<Option<Box<dyn Publisher>>> {
        Ok(None)
    }

    /// Whether a collector that makes no BPF buffer may have started. It is asked several times a
    /// second, and a yes starts a search.
    fn has_news(&mut self) -> bool {
        false
    }
}

/// Fills in one collector's published feed, until it is dropped.
pub trait Publisher: Send {
    /// How the buffers are now. It is asked a few times a second, and a change makes a new feed.
    fn buffers(&mut self) -> io::Result<Buffers>;

    /// Starts to fill in the feed of the buffers that it last gave, in place of any earlier one.
    fn publish(&mut self, registered: Registered) -> io::Result<()>;

    /// The id of a process that hands the events on to the consumer. It is raised with that.
    fn helper(&self) -> Option<u32> {
        None
    }

    /// If CPUs share its ring: a BPF array with an entry for each of [`crate::format::MAX_RINGS`] CPUs,
    /// which starts with a count of that CPU's events. A call is then charged only if that has risen.
    fn event_counts(&self) -> Option<BorrowedFd<'_>> {
        None
    }

    /// If it publishes from BPF: the links and maps that keep it at work when the daemon has gone.
    fn to_pin(&self) -> Vec<BorrowedFd<'_>> {
        Vec::new()
    }
}

/// What a [`Publisher`] sees of its collector.
#[derive(Debug, PartialEq)]
pub enum Buffers {
    /// There is nothing to guard yet.
    NotReady,
    /// This is their feed.
    Ready(Registration),
    /// The collector has let go of them.
    Closed,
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
