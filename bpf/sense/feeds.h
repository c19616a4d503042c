/* The feeds: their maps, and what the guard knows of each. */
#pragma once

#include "../feed_map.h"
#include "host.h"

enum ring { NO_RING = 0xffff };
/* A ring this full may refuse an event, and a task that is refused moves no position. */
#define FILL_NEARLY_FULL (FILL_FULL - FILL_FULL / 16)

enum health { HEALTHY, STALLED, SILENT };

/* What a collector says of an event. */
struct event_header {
	u64 time; /* by its own clock */
	u64 thread;
};

/* The guard's side of a feed. The daemon resets it before it sets the slot's bit. */
struct watch {
	/* From the daemon. */
	struct marks marks;
	u32 kind;
	u32 ring_count;
	u64 capacity_bytes; /* of the smallest ring */
	u64 busy_ns;	    /* when its consumer was last seen at work, with nothing to show for it */
	u16 ring_of_cpu[MAX_CPUS];
	/* Where CPUs share a ring: the collector's count of CPU 0's events, and the way to the next CPU's. */
	u64 events_address, events_stride;
	/* Where a live ring's events have those two, if the consumer takes them in the order of their times. */
	u16 has_event_headers, time_offset, thread_offset;
	/* The most that a ring grew between two looks. The daemon derives the marks from it. */
	u64 largest_step_bytes;
	enum health health;
	/* From the survey. */
	u32 feedback_fill; /* what draining the backlog will write */
	u32 level;
	u32 fill;
	u32 peak_fill;
	u32 stalls;
	u64 nearly_full_surveys;
	u64 consumed_bytes;
	u64 backlog_bytes; /* in all its rings */
	u64 drain_bytes_per_s; /* lately, and without its pauses */
	u64 backlog_ns, backlog_drained_bytes; /* all the time that it has had one, and what it has drained in that */
	u64 sample_bytes, sample_ns;
	u64 feedback; /* what draining writes, for each FILL_FULL bytes drained */
	u64 progress_ns; /* when it last advanced, or had no backlog */
	u64 behind_ns; /* when it was last full enough for pacing */
	struct event_header current_event; /* that the consumer is at. All zero if that is not known. */
	/* From the CPUs, since the last sample. */
	u64 feedback_bytes;
};

struct watch watches[MAX_FEEDS] SHARED(watches);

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
	return watch->health == HEALTHY || (watch->health == STALLED && host.holds_on_stall);
}

static __always_inline bool is_holding(u32 slot)
{
	return (READ_ONCE(host.feeds) & (1 << slot)) && may_hold(watch_at(slot));
}

static __always_inline u32 fill_of(u64 fill_bytes, u64 capacity_bytes)
{
	return min(fill_bytes, capacity_bytes) * FILL_FULL / max(capacity_bytes, 1);
}
