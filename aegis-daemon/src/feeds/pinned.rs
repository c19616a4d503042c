//! A feed's own map: created, pinned, and unpinned when it is dropped.

use std::fs;
use std::io::ErrorKind;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;

use aegis_feed::PIN_DIR;
use aegis_feed::format::{self, MappedFeed, Ring};
use aegis_guard::Guard;
use anyhow::{Context, Result};
use libbpf_rs::MapHandle;

use super::counters;

/// The directory of pins. It starts empty, whatever a killed daemon left, and goes when dropped.
pub struct PinDir(());

impl PinDir {
    pub fn create() -> Result<Self> {
        match fs::remove_dir_all(PIN_DIR) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => fs::DirBuilder::new().mode(0o700).create(PIN_DIR),
        }
        .with_context(|| format!("cannot make {PIN_DIR}"))?;
        Ok(Self(()))
    }
}

impl Drop for PinDir {
    fn drop(&mut self) {
        if let Err(error) = fs::remove_dir_all(PIN_DIR) {
            tracing::warn!("cannot remove {PIN_DIR}: {error}");
        }
    }
}

/// What goes in a feed's header.
pub struct Identity {
    pub name: String,
    pub kind: u32,
    pub pid: u32,
}

/// A feed in the common format.
pub struct PinnedFeed {
    map: MapHandle,
    mapped: MappedFeed,
    ring_count: usize,
    pub path: PathBuf,
}

impl PinnedFeed {
    pub fn create(
        guard: &Guard,
        slot: usize,
        identity: &Identity,
        capacities_bytes: &[u64],
    ) -> Result<Self> {
        let mut map = guard
            .create_feed_map()
            .context("cannot create the feed's map")?;
        let mapped = MappedFeed::new(map.as_fd())?;
        let header = &mapped.header;
        header.magic.store(format::MAGIC, Relaxed);
        header.version.store(format::VERSION, Relaxed);
        header.kind.store(identity.kind, Relaxed);
        header.consumer_pid.store(identity.pid, Relaxed);
        header
            .ring_count
            .store(capacities_bytes.len() as u32, Relaxed);
        for (place, byte) in header.name.iter().zip(identity.name.bytes()) {
            place.store(byte, Relaxed);
        }
        for (ring, &capacity) in mapped.rings.iter().zip(capacities_bytes) {
            ring.capacity_bytes.store(capacity, Relaxed);
        }
        counters::forget(mapped.rings_in_use());

        let path = Path::new(PIN_DIR).join(format!("{slot:02}-{}", identity.name));
        map.pin(&path)
            .with_context(|| format!("cannot pin {}", path.display()))?;
        Ok(Self {
            map,
            mapped,
            ring_count: capacities_bytes.len(),
            path,
        })
    }

    pub fn heartbeat_ns(&self) -> u64 {
        self.mapped.header.heartbeat_ns.load(Relaxed)
    }

    /// The rings that were registered, whatever a publisher has since written in the header.
    pub fn rings(&self) -> &[Ring] {
        &self.mapped.rings[..self.ring_count]
    }
}

impl AsFd for PinnedFeed {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.map.as_fd()
    }
}

impl Drop for PinnedFeed {
    fn drop(&mut self) {
        if let Err(error) = fs::remove_file(&self.path) {
            tracing::warn!("cannot unpin {}: {error}", self.path.display());
        }
    }
}
