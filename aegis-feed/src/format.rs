//! The layout of a feed's map. The header that BPF programs include is made from this file.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, Ordering};
use std::time::Duration;

use memmap2::{MmapOptions, MmapRaw};
use nix::time::{ClockId, clock_gettime};

/// The first eight bytes of every feed.
pub const MAGIC: u64 = u64::from_le_bytes(*b"AEGISFED");
/// The version of this layout.
pub const VERSION: u32 = 1;
/// How many feeds can be registered at once.
pub const MAX_FEEDS: usize = 16;
/// How many rings a feed can have, and how many CPUs a host.
pub const MAX_RINGS: usize = 512;
/// The size of a name, with its closing zero byte.
pub const NAME_BYTES: usize = 32;
/// The value of a counter that cannot be read.
pub const UNKNOWN: u64 = u64::MAX;
/// [`Header::kind`] when the guard reads the collector's own rings.
pub const KIND_LIVE: u32 = 1;
/// [`Header::kind`] when an adapter writes the numbers.
pub const KIND_PUBLISHED: u32 = 2;

/// Says whose feed this is. The daemon writes all of it but the heartbeat.
#[repr(C)]
pub struct Header {
    /// [`MAGIC`].
    pub magic: AtomicU64,
    /// [`VERSION`].
    pub version: AtomicU32,
    /// [`KIND_LIVE`] or [`KIND_PUBLISHED`].
    pub kind: AtomicU32,
    /// The collector's name, padded with zero bytes.
    pub name: [AtomicU8; NAME_BYTES],
    /// The consumer's process id, as the daemon sees it.
    pub consumer_pid: AtomicU32,
    /// How many of [`Feed::rings`] are in use.
    pub ring_count: AtomicU32,
    /// `CLOCK_MONOTONIC` when the numbers were last written.
    pub heartbeat_ns: AtomicU64,
}

/// One ring's numbers.
#[repr(C)]
pub struct Ring {
    /// What the ring can hold.
    pub capacity_bytes: AtomicU64,
    /// What the consumer has yet to read.
    pub fill_bytes: AtomicU64,
    /// All that has been written to the ring, or 0 if that is not known.
    pub produced_bytes: AtomicU64,
    /// Events so far, dropped ones included, or [`UNKNOWN`].
    pub events: AtomicU64,
    /// Events dropped because the ring was full, or [`UNKNOWN`].
    pub drops: AtomicU64,
    /// Events dropped for any other reason, or [`UNKNOWN`].
    pub other_drops: AtomicU64,
    /// Zero.
    pub reserved: [AtomicU64; 2],
}

/// The one value in a feed's map.
#[repr(C)]
pub struct Feed {
    /// Whose feed this is.
    pub header: Header,
    /// The first [`Header::ring_count`] are in use.
    pub rings: [Ring; MAX_RINGS],
}

impl Feed {
    /// The rings that are in use.
    pub fn rings_in_use(&self) -> &[Ring] {
        let count = self.header.ring_count.load(Ordering::Relaxed) as usize;
        &self.rings[..count.min(MAX_RINGS)]
    }

    /// Says that the numbers are current. A publisher calls this after each round of writes.
    pub fn beat(&self) {
        let now_ns = now().as_nanos() as u64;
        self.header.heartbeat_ns.store(now_ns, Ordering::Release);
    }
}

/// The clock of heartbeats and of the guard, `CLOCK_MONOTONIC`.
pub fn now() -> Duration {
    clock_gettime(ClockId::CLOCK_MONOTONIC).map_or(Duration::ZERO, Duration::from)
}

/// A feed's map, mapped into this process.
#[derive(Debug)]
pub struct MappedFeed(MmapRaw);

impl MappedFeed {
    /// Maps the descriptor of a feed's map for reading and writing.
    pub fn new(map: BorrowedFd<'_>) -> io::Result<Self> {
        MmapOptions::new()
            .len(size_of::<Feed>())
            .map_raw(&map)
            .map(Self)
    }
}

impl std::ops::Deref for MappedFeed {
    type Target = Feed;

    fn deref(&self) -> &Feed {
        // SAFETY: the mapping is page-aligned, as long as a `Feed`, and lives as long as `self`.
        // Every field is atomic, so any bytes are valid and others may write them meanwhile.
        unsafe { &*self.0.as_ptr().cast::<Feed>() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    macro_rules! offsets {
        ($type:ty: $($field:ident),*) => {
            [$((stringify!($field), std::mem::offset_of!($type, $field))),*]
        };
    }

    #[test]
    fn the_manual_gives_each_field_its_offset() {
        let page = include_str!("../../docs/feed-format.md");
        let header =
            offsets!(Header: magic, version, kind, name, consumer_pid, ring_count, heartbeat_ns);
        let ring = offsets!(Ring: capacity_bytes, fill_bytes, produced_bytes, events, drops, other_drops, reserved);
        for (field, offset) in header.into_iter().chain(ring) {
            assert!(
                page.contains(&format!("| {offset} | `{field}` |")),
                "{field}"
            );
        }
        assert_eq!(size_of::<Feed>(), 32_832);
    }
}
