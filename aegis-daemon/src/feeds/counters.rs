//! Copies a collector's own counts into its feed.

use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicU64, Ordering};

use aegis_feed::bpf::{self, MapInfo};
use aegis_feed::format::{Ring, UNKNOWN};
use aegis_feed::{Counter, Counters};
use aegis_guard::{EventCounts, Rings};
use anyhow::{Context, Result, ensure};
use libbpf_rs::{MapCore, MapFlags, MapHandle, MapType};

use super::map_btf::member_bytes;

/// Where a count is: in one entry or in each CPU's, as the sum of the numbers in some of its bytes.
struct Place {
    index: Option<u32>,
    /// There is at least one.
    parts: Vec<Range<usize>>,
}

/// A collector's array of counts.
pub struct CounterMap {
    map: MapHandle,
    /// Events, drops and other drops.
    places: [Option<Place>; 3],
}

fn counts_of(ring: &Ring) -> [&AtomicU64; 3] {
    [&ring.events, &ring.drops, &ring.other_drops]
}

impl CounterMap {
    /// Checks that each count is within the map.
    pub fn new(fd: BorrowedFd<'_>, counters: &Counters) -> Result<Self> {
        let info = MapInfo::of(fd)?;
        ensure!(
            [bpf::ARRAY, bpf::PER_CPU_ARRAY].contains(&info.kind),
            "it must be a BPF array"
        );
        let map = MapHandle::from_map_id(info.id)?;
        let place = |counter: &Option<Counter>| -> Result<Option<Place>> {
            let Some(counter) = counter else {
                return Ok(None);
            };
            let offset = counter.offset as usize;
            let parts = match counter.field {
                Some(_) => member_bytes(fd, |name| counter.has_member(name)).unwrap_or_default(),
                None => Vec::from_iter(Some(offset..offset + 8)),
            };
            // Some releases of a collector lack a count that others have.
            let is_numbers = |part: &Range<usize>| !part.is_empty() && part.len().is_multiple_of(8);
            if parts.is_empty() || !parts.iter().all(is_numbers) {
                return Ok(None);
            }
            let (size, entries) = (info.value_size as usize, info.max_entries);
            ensure!(
                parts.iter().all(|part| part.end <= size),
                "offset {offset} is outside an entry of {size} bytes"
            );
            let index = counter.index;
            ensure!(
                index.unwrap_or(0) < entries,
                "an index is outside its {entries} entries"
            );
            Ok(Some(Place { index, parts }))
        };
        let places = [
            place(&counters.events)?,
            place(&counters.drops)?,
            place(&counters.other_drops)?,
        ];
        Ok(Self { map, places })
    }

    /// Where the collector counts each CPU's events, if it does.
    pub fn event_counts(&self, rings: &Rings) -> Option<EventCounts<'_>> {
        let place = self.places[0]
            .as_ref()
            .filter(|place| place.index.is_none() && self.map.map_type() == MapType::Array)?;
        let last_cpu = rings.ring_of_cpu.iter().rposition(Option::is_some)?;
        (last_cpu < self.map.max_entries() as usize).then_some(EventCounts {
            array: self.map.as_fd(),
            offset: place.parts[0].start,
        })
    }

    /// A per-CPU array has a copy of each entry for each CPU.
    fn entry(&self, index: u32) -> Result<Vec<Vec<u8>>> {
        let key = index.to_ne_bytes();
        let entry = match self.map.map_type() {
            MapType::PercpuArray => self.map.lookup_percpu(&key, MapFlags::ANY)?,
            _ => self
                .map
                .lookup(&key, MapFlags::ANY)?
                .map(|entry| vec![entry]),
        };
        entry.context("the entry is missing")
    }

    /// Each CPU's counts go to its ring. Counts for the whole collector go to the first.
    pub fn copy(&self, rings: &Rings, feed: &[Ring]) -> Result<()> {
        let by_cpu = self
            .places
            .iter()
            .flatten()
            .any(|place| place.index.is_none());
        let cpu_count = self.map.max_entries().min(rings.ring_of_cpu.len() as u32);
        let entries = (0..if by_cpu { cpu_count } else { 0 })
            .map(|cpu| self.entry(cpu))
            .collect::<Result<Vec<_>>>()?;

        for (which, place) in self.places.iter().enumerate() {
            let Some(Place { index, parts }) = place else {
                continue;
            };
            let count = |copies: &[Vec<u8>]| {
                let numbers = copies.iter().flat_map(|copy| {
                    let parts = parts.iter();
                    parts.flat_map(|part| copy[part.clone()].as_chunks().0)
                });
                numbers.fold(0u64, |sum, &bytes| {
                    sum.saturating_add(u64::from_ne_bytes(bytes))
                })
            };
            let mut totals = vec![0u64; rings.capacities_bytes.len()];
            if let Some(index) = *index {
                totals[0] = count(&self.entry(index)?);
            } else {
                for (cpu, entry) in entries.iter().enumerate() {
                    let total = &mut totals[rings.at_cpu(cpu).unwrap_or(0)];
                    *total = total.saturating_add(count(entry));
                }
            }
            for (ring, total) in feed.iter().zip(totals) {
                counts_of(ring)[which].store(total, Ordering::Relaxed);
            }
        }
        Ok(())
    }
}

/// Marks every count as unknown, until someone writes it.
pub fn forget(feed: &[Ring]) {
    for count in feed.iter().flat_map(counts_of) {
        count.store(UNKNOWN, Ordering::Relaxed);
    }
}

/// Events, drops and other drops over all rings. One unknown ring makes a total unknown.
pub fn totals(feed: &[Ring]) -> [Option<u64>; 3] {
    [0, 1, 2].map(|which| {
        feed.iter().try_fold(0u64, |total, ring| {
            let count = counts_of(ring)[which].load(Ordering::Relaxed);
            (count != UNKNOWN).then(|| total.saturating_add(count))
        })
    })
}
