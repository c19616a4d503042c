//! Puts a feed in one of the scheduler's slots, and takes it out again.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use aegis_feed::bpf;
use aegis_feed::format::MAX_RINGS;
use anyhow::{Context, Result};
use libbpf_rs::{MapCore, MapFlags};

use super::Feed;
use super::marks::Marks;
use super::rings::Rings;
use crate::scheduler::Scheduler;
use crate::skeleton::{load, store, types};

/// `NO_RING` in `bpf/rings.h`.
const NO_RING: u16 = u16::MAX;

impl From<Marks> for types::marks {
    fn from(marks: Marks) -> Self {
        Self {
            release: marks.release,
            hold: marks.hold,
            amber: marks.amber,
            red: marks.red,
        }
    }
}

/// Writes a slot's entries in a map that has one for each ring. An update of a map of maps waits
/// for an RCU grace period, and a batch waits once.
fn write_ring_entries(map: &impl MapCore, slot: usize, values: &[u8]) -> Result<()> {
    let count = values.len() / map.value_size() as usize;
    let keys = (0..count).flat_map(|ring| ((slot * MAX_RINGS + ring) as u32).to_ne_bytes());
    let keys: Vec<u8> = keys.collect();
    if count > 0 {
        map.update_batch(&keys, values, count as u32, MapFlags::ANY, MapFlags::ANY)?;
    }
    Ok(())
}

fn value_of(map: impl AsFd) -> [u8; 4] {
    map.as_fd().as_raw_fd().to_ne_bytes()
}

fn set_in_use(scheduler: &mut Scheduler, slot: usize, in_use: bool) {
    let slots = &mut scheduler.state_mut().host.feeds;
    store(
        slots,
        load(slots) & !(1 << slot) | u32::from(in_use) << slot,
    );
}

/// Gives the scheduler a feed's maps. It reads none of them before [`start`].
pub fn fill(scheduler: &Scheduler, slot: usize, feed: BorrowedFd<'_>, rings: &Rings) -> Result<()> {
    let maps = &scheduler.skel.maps;
    let fds: Vec<_> = rings
        .map_ids
        .iter()
        .map(|&id| bpf::open_map(id))
        .collect::<Result<_, _>>()?;
    let values: Vec<u8> = fds.iter().flat_map(value_of).collect();
    write_ring_entries(&maps.live_rings, slot, &values)
        .context("the kernel refused the rings; they must have been created with no flags")?;
    let cursors = vec![0; MAX_RINGS * size_of::<types::cursor>()];
    write_ring_entries(&maps.cursors, slot, &cursors)?;
    Ok(maps
        .feeds
        .update(&(slot as u32).to_ne_bytes(), &value_of(feed), MapFlags::ANY)?)
}

/// Has the scheduler guard the feed in a slot.
pub fn start(scheduler: &mut Scheduler, slot: usize, feed: &Feed) {
    let (rings, counters) = (
        &feed.rings,
        feed.counters.as_ref().filter(|_| feed.sharers > 1),
    );
    let events = counters.and_then(|counters| counters.locate_events(scheduler, rings));
    let (events_address, events_stride) = events.unwrap_or_default();
    let watch = types::watch {
        marks: feed.marks(0).into(),
        kind: feed.identity.kind,
        events_address,
        events_stride,
        ring_count: rings.capacities_bytes.len() as u32,
        capacity_bytes: rings.smallest_bytes(),
        ring_of_cpu: std::array::from_fn(|cpu| rings.at_cpu(cpu).map_or(NO_RING, |n| n as u16)),
        ..Default::default()
    };
    store(&mut scheduler.state_mut().watches[slot], watch);
    set_in_use(scheduler, slot, true);
}

/// Stops guarding a slot, and lets go of every map in it.
pub fn clear(scheduler: &mut Scheduler, slot: usize, rings: &Rings) -> Result<()> {
    set_in_use(scheduler, slot, false);
    let maps = &scheduler.skel.maps;
    let values = value_of(&maps.no_ring).repeat(rings.map_ids.len());
    write_ring_entries(&maps.live_rings, slot, &values)?;
    let (key, value) = ((slot as u32).to_ne_bytes(), value_of(&maps.no_feed));
    Ok(maps.feeds.update(&key, &value, MapFlags::ANY)?)
}
