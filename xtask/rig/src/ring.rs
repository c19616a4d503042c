//! A BPF ring buffer's two positions, mapped as a consumer maps them.

use std::os::fd::AsFd;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;
use libbpf_rs::{MapCore, MapHandle};
use memmap2::{MmapOptions, MmapRaw};

const PAGE_BYTES: usize = 4096;

pub struct Ring {
    consumer: MmapRaw,
    /// The producer's page, and the data after it.
    producer: MmapRaw,
    pub capacity_bytes: u64,
}

fn position(page: &MmapRaw) -> &AtomicU64 {
    // SAFETY: each page starts with an aligned 64-bit position, and outlives the reference.
    unsafe { &*page.as_ptr().cast::<AtomicU64>() }
}

impl Ring {
    pub fn map(ring: &MapHandle) -> Result<Self> {
        let (fd, capacity) = (ring.as_fd(), ring.max_entries() as usize);
        let mut producer = MmapOptions::new();
        producer
            .offset(PAGE_BYTES as u64)
            .len(PAGE_BYTES + 2 * capacity);
        Ok(Self {
            consumer: MmapOptions::new().len(PAGE_BYTES).map_raw(&fd)?,
            producer: producer.map_raw_read_only(&fd)?,
            capacity_bytes: capacity as u64,
        })
    }

    pub fn produced_bytes(&self) -> u64 {
        position(&self.producer).load(Ordering::Relaxed)
    }

    pub fn consumed_bytes(&self) -> u64 {
        position(&self.consumer).load(Ordering::Acquire)
    }

    pub fn fill_bytes(&self) -> u64 {
        let consumed = self.consumed_bytes();
        self.produced_bytes()
            .saturating_sub(consumed)
            .min(self.capacity_bytes)
    }

    /// Frees a record from each ring unread, and spends a time on each. With none, it backs off.
    pub fn drain_round(rings: &[Self], record_bytes: u64, time_for_each: Duration) {
        let waiting: Vec<_> = rings
            .iter()
            .filter(|ring| ring.fill_bytes() >= record_bytes)
            .collect();
        if waiting.is_empty() {
            std::thread::sleep(Duration::from_millis(2));
        }
        for ring in waiting {
            let began = Instant::now();
            while began.elapsed() < time_for_each {}
            position(&ring.consumer).fetch_add(record_bytes, Ordering::Release);
        }
    }
}
