//! A feed's rings: their sizes, the CPUs that write to each, and for a live feed their maps.

use std::os::fd::{AsFd, BorrowedFd};

use aegis_feed::bpf::{self, MapInfo};
use aegis_feed::format::MAX_RINGS;
use aegis_feed::{Offer, Source};
use anyhow::{Context, Result, bail, ensure};
use libbpf_rs::{MapCore, MapFlags, MapHandle};

/// A feed's rings.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rings {
    /// The size of each.
    pub capacities_bytes: Vec<u64>,
    /// By CPU number. A CPU that is past the end has no ring.
    pub ring_of_cpu: Vec<Option<u16>>,
    /// Each ring's map. Empty for a published feed.
    pub map_ids: Vec<u32>,
}

impl Rings {
    /// Finds the rings that an offer describes.
    pub fn of(offer: &Offer) -> Result<Self> {
        let cpu_count = libbpf_rs::num_possible_cpus()?;
        let mut rings = match &offer.registration.source {
            Source::Live { .. } => {
                let map = offer.descriptors.rings.as_ref();
                let map = map.context("a live feed needs a `rings` descriptor")?;
                Self::live(map.as_fd(), cpu_count).context("`rings`")?
            }
            Source::Published {
                capacities_bytes,
                ring_of_cpu,
            } => Self::published(capacities_bytes, ring_of_cpu.clone()),
        };
        rings.ring_of_cpu.truncate(cpu_count);
        Ok(rings)
    }

    fn published(capacities_bytes: &[u64], ring_of_cpu: Option<Vec<Option<u16>>>) -> Self {
        Self {
            capacities_bytes: capacities_bytes.to_vec(),
            ring_of_cpu: ring_of_cpu.unwrap_or_else(|| match capacities_bytes.len() {
                1 => vec![Some(0); MAX_RINGS],
                count => (0..count as u16).map(Some).collect(),
            }),
            map_ids: Vec::new(),
        }
    }

    fn live(map: BorrowedFd<'_>, cpu_count: usize) -> Result<Self> {
        let info = MapInfo::of(map)?;
        let id_of_cpu = match info.kind {
            bpf::RING_BUFFER => vec![Some(info.id); cpu_count],
            bpf::ARRAY_OF_MAPS => inner_ids(info, cpu_count)?,
            _ => bail!("it must be a BPF ring buffer, or an array of them"),
        };
        let mut rings = Self::default();
        for id in id_of_cpu {
            let index = id.map(|id| rings.index_of(id)).transpose()?;
            rings.ring_of_cpu.push(index);
        }
        ensure!(!rings.map_ids.is_empty(), "the array has no ring in it yet");
        Ok(rings)
    }

    fn index_of(&mut self, id: u32) -> Result<u16> {
        if let Some(index) = self.map_ids.iter().position(|&known| known == id) {
            return Ok(index as u16);
        }
        let info = MapInfo::of(bpf::open_map(id)?.as_fd())?;
        ensure!(
            info.kind == bpf::RING_BUFFER,
            "the array holds maps that are not ring buffers"
        );
        self.map_ids.push(id);
        self.capacities_bytes.push(info.max_entries.into());
        Ok(self.map_ids.len() as u16 - 1)
    }

    /// The ring that a CPU writes to.
    pub fn at_cpu(&self, cpu: usize) -> Option<usize> {
        self.ring_of_cpu.get(cpu)?.map(usize::from)
    }

    /// The size of the smallest.
    pub fn smallest_bytes(&self) -> u64 {
        self.capacities_bytes.iter().copied().min().unwrap_or(0)
    }

    /// The most CPUs that write to one ring, among these.
    pub(crate) fn most_sharers(&self, cpus: &[u32]) -> u32 {
        let mut sharers = vec![0; self.capacities_bytes.len()];
        for ring in cpus.iter().filter_map(|&cpu| self.at_cpu(cpu as usize)) {
            sharers[ring] += 1;
        }
        sharers.into_iter().max().unwrap_or(0)
    }
}

/// A collector closes its rings' own descriptors, but the array gives their ids.
fn inner_ids(array: MapInfo, cpu_count: usize) -> Result<Vec<Option<u32>>> {
    let handle = MapHandle::from_map_id(array.id)?;
    (0..array.max_entries.min(cpu_count as u32))
        .map(|cpu| {
            let value = handle.lookup(&cpu.to_ne_bytes(), MapFlags::ANY)?;
            Ok(value.and_then(|id| Some(u32::from_ne_bytes(id.try_into().ok()?))))
        })
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_published_ring_is_shared_and_several_are_one_for_each_cpu() {
        assert_eq!(
            Rings::published(&[4096], None).most_sharers(&[0, 1, 511]),
            3
        );
        let each = Rings::published(&[8192, 4096], None);
        assert_eq!(
            [0, 1, 2].map(|cpu| each.at_cpu(cpu)),
            [Some(0), Some(1), None]
        );
        assert_eq!(
            (each.most_sharers(&[0, 1, 2]), each.smallest_bytes()),
            (1, 4096)
        );
    }
}
