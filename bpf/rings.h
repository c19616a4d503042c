/* The feeds' maps, and a CPU's look at its own rings at the end of each call. */
#pragma once

#include "feed.h"
#include "state.h"

#define NO_RING 0xffff
/* What a call is charged when a publisher cannot tell how much was written. */
#define NOMINAL_CALL_BYTES 128
/* A ring this full may refuse an event, and a task that is refused moves no position. */
#define FILL_BRIMMING (FILL_FULL - FILL_FULL / 16)

enum health { HEALTHY, STALLED, SILENT };

/* The scheduler's side of a feed. The daemon resets it before it sets the slot's bit. */
struct watch {
	/* From the daemon. */
	struct marks marks;
	u32 kind;
	u32 ring_count;
	u64 capacity_bytes; /* of the smallest ring */
	u16 ring_of_cpu[MAX_CPUS];
	/* Where CPUs share a ring: the collector's count of CPU 0's events, and the way to the next CPU's. */
	u64 events_address, events_stride;
	/* The most that a ring grew between two looks. The daemon derives the marks from it. */
	u64 largest_step_bytes;
	u32 health;
	u32 padding;
	/* From the timer. */
	u32 level;
	u32 fill;
	u32 peak_fill;
	u32 stalls;
	u64 brimmings;
	u64 consumed_bytes;
	u64 drain_bytes_per_s;
	u64 sample_bytes, sample_ns;
	u64 echo; /* what exempt tasks and helpers write for each FILL_FULL bytes drained */
	u64 progress_bytes, progress_ns;
	/* From those, since the last sample. */
	u64 echo_bytes;
} watches[MAX_FEEDS] __own_cache_line;

struct feed_map {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, struct feed);
} no_feed SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__uint(max_entries, MAX_FEEDS);
	__type(key, u32);
	__array(values, struct feed_map);
} feeds SEC(".maps");

/* Takes the place of a departed collector's rings, in one batch: each deletion would wait for RCU. */
struct ring_map {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 64 * 1024);
} no_ring SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__uint(max_entries, MAX_FEEDS * MAX_RINGS);
	__type(key, u32);
	__array(values, struct ring_map);
} live_rings SEC(".maps");

/* For each ring, the position up to which tasks have been charged. Only its own CPUs touch it. */
struct cursor {
	u64 charged_bytes;
	u64 events; /* of the CPU with this number, at its last look */
	u64 padding[6];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, MAX_FEEDS * MAX_RINGS);
	__type(key, u32);
	__type(value, struct cursor);
} cursors SEC(".maps");

/*
 * A live ring's position, without a helper's call. Each is on a page of its own, which may be further
 * than an instruction's offset can reach.
 */
#define POSITION(ring, field) (*(volatile u64 *)((void *)(ring) + bpf_core_field_offset((ring)->field)))

static __always_inline struct bpf_ringbuf *live_ring_at(u32 key)
{
	struct bpf_ringbuf_map *map = bpf_map_lookup_elem(&live_rings, &key);

	return map ? map->rb : NULL;
}

static __always_inline struct watch *watch_at(u32 slot)
{
	return &watches[bounded(slot, MAX_FEEDS)];
}

static __always_inline struct feed *feed_at(u32 slot)
{
	void *map = bpf_map_lookup_elem(&feeds, &slot);
	u32 zero = 0;

	return map ? bpf_map_lookup_elem(map, &zero) : NULL;
}

static __always_inline bool may_hold(const struct watch *watch)
{
	return watch->health == HEALTHY || (watch->health == STALLED && settings.hold_on_stall);
}

static __always_inline u32 fill_of(u64 fill_bytes, u64 capacity_bytes)
{
	return min(fill_bytes, capacity_bytes) * FILL_FULL / max(capacity_bytes, 1);
}

/* Whether there is nothing to do but charge the task. Most calls end here, so it does not divide. */
static __always_inline bool is_calm(const struct watch *watch, u64 fill_bytes)
{
	return READ_ONCE(host.pressure) < PRESSURE_WATCH &&
	       fill_bytes * (FILL_FULL * PRESSURE_HOLD / PRESSURE_WATCH) <
		       watch->capacity_bytes * watch->marks.hold;
}

/* Takes the bytes that nobody has been charged for. */
static __always_inline u64 claim_bytes(struct watch *watch, u32 key, u64 produced_bytes)
{
	struct cursor *cursor = bpf_map_lookup_elem(&cursors, &key);
	u64 charged, step;

	if (!cursor)
		return 0;
	charged = READ_ONCE(cursor->charged_bytes);
	if (produced_bytes <= charged ||
	    __sync_val_compare_and_swap(&cursor->charged_bytes, charged, produced_bytes) != charged)
		return 0;
	/* The first look at a ring only finds out where it is. */
	step = charged ? produced_bytes - charged : 1;
	if (step > watch->largest_step_bytes)
		watch->largest_step_bytes = step;
	return step;
}

/* What a shared ring has grown may be a neighbour's doing. The collector's own count says. */
static __always_inline bool may_have_written(const struct watch *watch, u32 slot, u32 cpu)
{
	u32 key = slot * MAX_RINGS + cpu;
	struct cursor *cursor;
	u64 events;

	if (!watch->events_address || !(cursor = bpf_map_lookup_elem(&cursors, &key)) ||
	    bpf_probe_read_kernel(&events, sizeof(events),
				  (void *)(watch->events_address + cpu * watch->events_stride)))
		return true;
	if (events == cursor->events)
		return false;
	cursor->events = events;
	return true;
}

/* What a ring grows while nobody is charged is not one step, nor one task's doing. */
static __always_inline void lose_place(u32 key)
{
	struct cursor *cursor = bpf_map_lookup_elem(&cursors, &key);

	if (cursor && cursor->charged_bytes)
		cursor->charged_bytes = 0;
}

/* Tells every CPU at once of a ring that has risen. Only the timer lowers these. */
static __always_inline void raise_alarm(const struct watch *watch, u32 fill)
{
	u32 level = level_at(&watch->marks, fill, LEVEL_OPEN);
	u32 pressure = pressure_at(&watch->marks, fill);

	if (!READ_ONCE(host.pacing) && is_pacing_at(pressure, false))
		WRITE_ONCE(host.pacing, true);
	if (level > READ_ONCE(host.level) && !READ_ONCE(host.is_unguarded))
		WRITE_ONCE(host.level, level);
	if (pressure >= READ_ONCE(host.pressure) + PRESSURE_WATCH)
		WRITE_ONCE(host.pressure, pressure);
}

/* Looks at the ring that a CPU writes to in one feed. Returns the bytes to charge its task. */
__noinline u64 observe_ring(u32 slot, u32 cpu)
{
	struct watch *watch = watch_at(slot);
	u32 ring = watch->ring_of_cpu[bounded(cpu, MAX_CPUS)];
	u32 key = slot * MAX_RINGS + ring, fill;
	u64 bytes;

	if (ring == NO_RING)
		return 0;
	if (!may_hold(watch)) {
		lose_place(key);
		return 0;
	}

	if (watch->kind == FEED_LIVE) {
		struct bpf_ringbuf *live = live_ring_at(key);
		u64 produced, fill_bytes;

		if (!live || !may_have_written(watch, slot, cpu))
			return 0;
		produced = POSITION(live, producer_pos);
		bytes = claim_bytes(watch, key, produced);
		if (!bytes && READ_ONCE(host.level) < LEVEL_RED)
			return 0;
		fill_bytes = excess(produced, POSITION(live, consumer_pos));
		if (is_calm(watch, fill_bytes))
			return bytes;
		fill = fill_of(fill_bytes, watch->capacity_bytes);
		bytes = max(bytes, fill >= FILL_BRIMMING);
	} else {
		struct feed *feed = feed_at(slot);
		struct feed_ring *numbers;

		if (!feed)
			return 0;
		numbers = &feed->rings[bounded(ring, MAX_RINGS)];
		fill = fill_of(numbers->fill_bytes, numbers->capacity_bytes);
		bytes = numbers->produced_bytes ? claim_bytes(watch, key, numbers->produced_bytes) :
						  NOMINAL_CALL_BYTES;
		/* The numbers lag, so near the marks any call may have made an event. */
		bytes = max(bytes, pressure_at(&watch->marks, fill) >= PRESSURE_PACE);
	}
	raise_alarm(watch, fill);
	if ((cpu_at(cpu)->run.exempt || cpu_at(cpu)->run.group == GROUP_HELPER) &&
	    READ_ONCE(host.pressure) >= PRESSURE_WATCH)
		watch->echo_bytes += bytes;
	if (fill >= watch->marks.red && watch->health == HEALTHY)
		cpu_at(cpu)->run.bytes_past_red += bytes;
	return bytes;
}

/* The same, for every feed. */
__noinline u64 observe_rings(u32 cpu)
{
	u32 slots = READ_ONCE(host.feeds);
	u64 bytes = 0;

	for (u32 slot = 0; slot < MAX_FEEDS && slots >> slot; slot++)
		if (slots & (1 << slot))
			bytes += observe_ring(slot, cpu);
	return bytes;
}
