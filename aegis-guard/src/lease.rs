//! The time for which the brake goes on with no daemon.

use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use aegis_feed::format::now;
use anyhow::Result;
use libbpf_rs::{MapHandle, MapType, libbpf_sys};
use memmap2::{MmapOptions, MmapRaw};

/// A BPF array with one number: the time on `CLOCK_MONOTONIC` at which the brake goes inert.
///
/// A daemon renews the lease of the one before it, so its shape is the same in every release.
pub struct Lease {
    map: MapHandle,
    mapping: MmapRaw,
}

impl Lease {
    /// One that has run out.
    pub fn new() -> Result<Self> {
        let options = libbpf_sys::bpf_map_create_opts {
            sz: size_of::<libbpf_sys::bpf_map_create_opts>() as _,
            map_flags: libbpf_sys::BPF_F_MMAPABLE,
            ..Default::default()
        };
        Self::of(MapHandle::create(
            MapType::Array,
            Some("aegis_lease"),
            4,
            8,
            1,
            &options,
        )?)
    }

    /// That of the guard which is pinned in a folder, if there is one.
    pub fn pinned_in(folder: &Path) -> Option<Self> {
        Self::of(MapHandle::from_pinned_path(folder.join(crate::pins::LEASE)).ok()?).ok()
    }

    fn of(map: MapHandle) -> Result<Self> {
        let mapping = MmapOptions::new()
            .len(size_of::<u64>())
            .map_raw(&map.as_fd())?;
        Ok(Self { map, mapping })
    }

    fn until_ns(&self) -> &AtomicU64 {
        // SAFETY: the mapping is page-aligned, long enough, and lives as long as `self`.
        unsafe { &*self.mapping.as_ptr().cast::<AtomicU64>() }
    }

    /// Has it last for this long from now.
    pub fn renew(&self, time: Duration) {
        self.until_ns()
            .store((now() + time).as_nanos() as u64, Relaxed);
    }

    /// Whether it has yet to run out.
    pub fn is_valid(&self) -> bool {
        now() < Duration::from_nanos(self.until_ns().load(Relaxed))
    }
}

impl AsFd for Lease {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.map.as_fd()
    }
}
