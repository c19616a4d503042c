//! A feed's own map: created, pinned, and unpinned when it is dropped.

use std::fs;
use std::io::ErrorKind;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;

use aegis_feed::PIN_DIR;
use aegis_feed::format::{self, Feed, MappedFeed, Ring};
use anyhow::{Context, Result};
use libbpf_rs::skel::Skel;
use libbpf_rs::{AsRawLibbpf, MapCore, MapHandle, MapType, libbpf_sys};

use super::counters;
use crate::skeleton::AegisSkel;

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

/// Has the scheduler's BTF, so that bpftool prints its fields by name.
fn create_map(skel: &AegisSkel<'_>) -> Result<MapHandle> {
    let template = skel.maps.no_feed.info()?.info;
    // SAFETY: the object is loaded, and outlives the use of the descriptor that it lends.
    let btf_fd =
        unsafe { libbpf_sys::bpf_object__btf_fd(skel.object().as_libbpf_object().as_ptr()) };
    let options = libbpf_sys::bpf_map_create_opts {
        sz: size_of::<libbpf_sys::bpf_map_create_opts>() as _,
        btf_fd: btf_fd.as_raw_fd() as u32,
        btf_key_type_id: template.btf_key_type_id,
        btf_value_type_id: template.btf_value_type_id,
        map_flags: template.map_flags,
        ..Default::default()
    };
    let size = size_of::<Feed>() as u32;
    Ok(MapHandle::create(
        MapType::Array,
        Some("aegis_feed"),
        4,
        size,
        1,
        &options,
    )?)
}

impl PinnedFeed {
    pub fn create(
        skel: &AegisSkel<'_>,
        slot: usize,
        identity: &Identity,
        capacities_bytes: &[u64],
    ) -> Result<Self> {
        let mut map = create_map(skel).context("cannot create the feed's map")?;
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

    /// The rings that were registered, whatever a publisher has since written in the header.
    pub fn rings(&self) -> &[Ring] {
        &self.mapped.rings[..self.ring_count]
    }

    /// Starts the wait for the first heartbeat.
    pub fn beat(&self) {
        self.mapped.beat();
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
