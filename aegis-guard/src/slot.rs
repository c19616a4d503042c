//! Puts a feed in one of the guard's slots, follows it, and takes it out again.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::{Duration, Instant};

use aegis_feed::format::{self, Feed, KIND_LIVE, KIND_PUBLISHED, MAX_RINGS, MappedFeed};
use aegis_feed::status::Health;
use aegis_feed::{EventHeader, bpf};
use anyhow::{Context, Result};
use libbpf_rs::skel::Skel;
use libbpf_rs::{AsRawLibbpf, MapCore, MapFlags, MapHandle, MapType, ProgramInput, libbpf_sys};

use crate::drain::MeanDrain;
use crate::marks::{self, Marks};
use crate::shared::{load, mapped, store};
use crate::skeleton::types;
use crate::{Guard, Rings};

/// The largest step that a ring has taken is halved this often, so that marks recover from it.
const STEP_HALF_LIFE: Duration = Duration::from_secs(60);
/// A consumer counts as behind for this long after it was.
const BEHIND_LINGER: Duration = Duration::from_secs(2);
/// A consumer stands still once it has had a backlog, and drained nothing, for this long.
const STANDSTILL: Duration = Duration::from_millis(150);

/// Where a collector counts each CPU's events.
#[derive(Clone, Copy)]
pub struct EventCounts<'a> {
    /// A BPF array with an entry for each CPU that has a ring.
    pub array: BorrowedFd<'a>,
    /// Of the count in an entry.
    pub offset: usize,
}

/// What the guard must know of a feed.
pub struct FeedShape<'a> {
    /// From [`Guard::create_feed_map`].
    pub map: BorrowedFd<'a>,
    /// It is live if they have maps.
    pub rings: &'a Rings,
    /// The most that the collector writes at once, if it says.
    pub largest_write_bytes: Option<u32>,
    /// Whether its consumer frees a ring only after a whole batch.
    pub frees_in_batches: bool,
    /// If it has one, tasks are blamed for what their events cost too.
    pub event_header: Option<EventHeader>,
    /// Where CPUs share a ring, these say whose call has written to it.
    pub event_counts: Option<EventCounts<'a>>,
}

/// What the guard has seen of a feed.
#[derive(Clone, Copy, Debug, Default)]
pub struct FeedState {
    /// Healthy, stalled or silent.
    pub health: Health,
    /// How often its consumer has stalled.
    pub stalls: u32,
    /// How many surveys have found a ring so full that it may have refused an event.
    pub nearly_full_surveys: u64,
    /// The highest fill that a survey has found, from 0 to 1.
    pub peak_fill: f64,
    /// The consumer's rate, once it has had a backlog.
    pub drain_bytes_per_s: Option<u64>,
    /// The rate below which the brake alone cannot protect it, once a task has waited for it.
    pub least_drain_bytes_per_s: Option<u64>,
    /// Whether its consumer has lately had a backlog that slows producers.
    pub is_behind: bool,
    /// Whether it is behind, and has lately drained nothing. See [`Guard::note_busy`].
    pub stands_still: bool,
    /// Where its marks are now.
    pub marks: Marks,
}

/// What a feed's marks and its drain are derived from.
pub struct Slot {
    rings: Rings,
    largest_write_bytes: u32,
    frees_in_batches: bool,
    pub(crate) halves_step_at: Instant,
    drain: MeanDrain,
}

impl Slot {
    fn marks(&self, online_cpus: &[u32], largest_step_bytes: u64) -> Marks {
        let sharers = self.rings.most_sharers(online_cpus);
        let burst_bytes = marks::burst_bytes(sharers, self.largest_write_bytes, largest_step_bytes);
        let capacity_bytes = self.rings.smallest_bytes();
        let batch_bytes = self
            .frees_in_batches
            .then(|| marks::batch_bytes(capacity_bytes));
        marks::marks(capacity_bytes, burst_bytes.max(batch_bytes.unwrap_or(0)))
    }
}

impl From<Marks> for types::marks {
    fn from(marks: Marks) -> Self {
        Self {
            release: marks.release,
            hold: marks.hold,
            cgroup: marks.cgroup,
            red: marks.red,
        }
    }
}

/// Writes a slot's entries in a map that has one for each ring.
///
/// An update of a map of maps waits for an RCU grace period, and a batch waits once. But such a map
/// takes a batch only from Linux 5.19, so after a refusal they go one by one.
pub(crate) fn write_ring_entries(map: &impl MapCore, slot: usize, values: &[u8]) -> Result<()> {
    // libbpf-rs panics at an empty batch, and a published feed has no maps.
    if values.is_empty() {
        return Ok(());
    }
    let each = values.chunks(map.value_size() as usize);
    let key = |ring: usize| ((slot * MAX_RINGS + ring) as u32).to_ne_bytes();
    let keys: Vec<[u8; 4]> = (0..each.len()).map(key).collect();
    let (count, any) = (keys.len() as u32, MapFlags::ANY);
    if map
        .update_batch(keys.as_flattened(), values, count, any, any)
        .is_err()
    {
        for (key, value) in keys.iter().zip(each) {
            map.update(key, value, any)?;
        }
    }
    Ok(())
}

fn value_of(map: impl AsFd) -> [u8; 4] {
    map.as_fd().as_raw_fd().to_ne_bytes()
}

impl Guard {
    /// An empty feed in the common format. It has the guard's BTF, so that bpftool prints its fields by name.
    pub fn create_feed_map(&self) -> Result<MapHandle> {
        let template = self.skel.maps.no_feed.info()?.info;
        let object = self.skel.object().as_libbpf_object();
        // SAFETY: the object is loaded, and outlives the use of the descriptor that it lends.
        let btf_fd = unsafe { libbpf_sys::bpf_object__btf_fd(object.as_ptr()) };
        let options = libbpf_sys::bpf_map_create_opts {
            sz: size_of::<libbpf_sys::bpf_map_create_opts>() as _,
            btf_fd: btf_fd as u32,
            btf_key_type_id: template.btf_key_type_id,
            btf_value_type_id: template.btf_value_type_id,
            map_flags: template.map_flags,
            ..Default::default()
        };
        let (name, size) = (Some("aegis_feed"), size_of::<Feed>() as u32);
        Ok(MapHandle::create(
            MapType::Array,
            name,
            4,
            size,
            1,
            &options,
        )?)
    }

    pub(crate) fn watch(&mut self, slot: usize) -> &mut types::watch {
        &mut mapped(self.skel.maps.bss_watches_data.as_deref_mut()).watches[slot]
    }

    fn set_in_use(&mut self, slot: usize, in_use: bool) {
        let slots = &mut self.host_mut().feeds;
        store(
            slots,
            load(slots) & !(1 << slot) | u32::from(in_use) << slot,
        );
    }

    /// Where the first count is in the kernel, and how far it is to the next.
    fn locate(&mut self, counts: EventCounts<'_>) -> Option<(u64, u64)> {
        let descriptor = counts.array.as_raw_fd() as u64;
        store(&mut self.variables().location.descriptor, descriptor);
        let program = &self.skel.progs.aegis_locate;
        let is_found = program.test_run(ProgramInput::default()).ok()?.return_value != 0;
        let location = load(&self.variables().location);
        is_found.then_some((location.address + counts.offset as u64, location.stride))
    }

    /// The next look at each of a slot's rings only finds out where it is.
    fn forget_positions(&self, slot: usize) -> Result<()> {
        let cursors = vec![0; MAX_RINGS * size_of::<types::cursor>()];
        write_ring_entries(&self.skel.maps.cursors, slot, &cursors)
    }

    /// What the rings have done while the guard was detached is neither one step nor a stall.
    pub(crate) fn start_slots_afresh(&mut self) -> Result<()> {
        for slot in Vec::from_iter(self.slots.keys().copied()) {
            self.forget_positions(slot)?;
            store(&mut self.watch(slot).progress_ns, 0);
        }
        Ok(())
    }

    /// Starts to guard a feed, in a slot that is free. After a failure, remove it.
    pub fn add_feed(&mut self, slot: usize, feed: &FeedShape<'_>) -> Result<()> {
        let (maps, rings) = (&self.skel.maps, feed.rings);
        let fds = rings.map_ids.iter().map(|&id| bpf::open_map(id));
        let fds = fds.collect::<Result<Vec<_>, _>>()?;
        let values: Vec<u8> = fds.iter().flat_map(value_of).collect();
        write_ring_entries(&maps.live_rings, slot, &values)
            .context("the kernel refused the rings; they must have been created with no flags")?;
        let key = (slot as u32).to_ne_bytes();
        maps.feeds
            .update(&key, &value_of(feed.map), MapFlags::ANY)?;
        self.forget_positions(slot)?;

        let known = Slot {
            rings: rings.clone(),
            largest_write_bytes: feed
                .largest_write_bytes
                .unwrap_or(marks::LARGEST_EVENT_BYTES),
            frees_in_batches: feed.frees_in_batches,
            drain: MeanDrain::default(),
            halves_step_at: Instant::now() + STEP_HALF_LIFE,
        };
        let possible_cpus = Vec::from_iter(0..rings.ring_of_cpu.len() as u32);
        let is_shared = rings.most_sharers(&possible_cpus) > 1;
        let counts = feed.event_counts.filter(|_| is_shared);
        let located = counts.and_then(|counts| self.locate(counts));
        let (events_address, events_stride) = located.unwrap_or_default();
        let ring_of = |cpu: usize| rings.at_cpu(cpu).unwrap_or(types::ring::NO_RING.0 as usize);
        let watch = types::watch {
            marks: known.marks(&self.online_cpus, 0).into(),
            kind: if fds.is_empty() {
                KIND_PUBLISHED
            } else {
                KIND_LIVE
            },
            events_address,
            events_stride,
            has_event_headers: feed.event_header.is_some().into(),
            time_offset: feed.event_header.map_or(0, |it| it.time_offset.into()),
            thread_offset: feed.event_header.map_or(0, |it| it.thread_offset.into()),
            ring_count: rings.capacities_bytes.len() as u32,
            capacity_bytes: rings.smallest_bytes(),
            ring_of_cpu: std::array::from_fn(|cpu| ring_of(cpu) as u16),
            ..Default::default()
        };
        store(self.watch(slot), watch);
        store(&mut self.variables().feed_waits[slot], Default::default());
        // The wait for a publisher's first heartbeat starts now.
        MappedFeed::new(feed.map)?.beat();
        self.slots.insert(slot, known);
        self.set_in_use(slot, true);
        Ok(())
    }

    /// Stops guarding a slot, and lets go of every map in it.
    pub fn remove_feed(&mut self, slot: usize, rings: &Rings) -> Result<()> {
        self.set_in_use(slot, false);
        self.slots.remove(&slot);
        let maps = &self.skel.maps;
        let values = value_of(&maps.no_ring).repeat(rings.map_ids.len());
        write_ring_entries(&maps.live_rings, slot, &values)?;
        let (key, value) = ((slot as u32).to_ne_bytes(), value_of(&maps.no_feed));
        Ok(maps.feeds.update(&key, &value, MapFlags::ANY)?)
    }

    /// Puts off the stall of a consumer that stands still, because it is at work.
    pub fn note_busy(&mut self, slot: usize) {
        store(
            &mut self.watch(slot).busy_ns,
            format::now().as_nanos() as u64,
        );
    }

    /// Moves a feed's marks, by the steps that its rings have taken, and says how it is.
    pub fn refresh_feed(&mut self, slot: usize) -> FeedState {
        let behind_at = Duration::from_nanos(load(&self.watch(slot).behind_ns));
        let behind_at = behind_at.max(self.last_wait(slot));
        let is_behind = !behind_at.is_zero() && format::now() < behind_at + BEHIND_LINGER;
        let progress_at = Duration::from_nanos(load(&self.watch(slot).progress_ns));
        let least_drain_bytes_per_s = self.least_drain_bytes_per_s(slot);
        let watch = &mut mapped(self.skel.maps.bss_watches_data.as_deref_mut()).watches[slot];
        let Some(known) = self.slots.get_mut(&slot) else {
            return FeedState::default();
        };
        let step_bytes = load(&watch.largest_step_bytes);
        if Instant::now() >= known.halves_step_at {
            known.halves_step_at = Instant::now() + STEP_HALF_LIFE;
            store(&mut watch.largest_step_bytes, step_bytes / 2);
        }
        let marks = known.marks(&self.online_cpus, step_bytes);
        store(&mut watch.marks, marks.into());
        let mean_drain = known.drain.follow(
            load(&watch.backlog_drained_bytes),
            Duration::from_nanos(load(&watch.backlog_ns)),
            is_behind && load(&watch.health) == types::health::HEALTHY,
        );
        let recent_drain = Some(load(&watch.drain_bytes_per_s)).filter(|&rate| rate > 0);
        FeedState {
            health: match load(&watch.health) {
                types::health::STALLED => Health::Stalled,
                types::health::SILENT => Health::Silent,
                _ => Health::Healthy,
            },
            stalls: load(&watch.stalls),
            nearly_full_surveys: load(&watch.nearly_full_surveys),
            peak_fill: marks::fraction(load(&watch.peak_fill)),
            drain_bytes_per_s: mean_drain.or(recent_drain),
            least_drain_bytes_per_s,
            is_behind,
            stands_still: is_behind && format::now() >= progress_at + STANDSTILL,
            marks,
        }
    }
}
