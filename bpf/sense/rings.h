/* A CPU's look at its own rings, at the end of each call. */
#pragma once

#include "feeds.h"

/* What a call is charged when a publisher cannot tell how much was written. */
#define NOMINAL_CALL_BYTES 128
/* What stands for a call that may have written unseen: to a ring that is full, or whose numbers lag. No event is so small. */
#define UNSEEN_BYTES 1

/* A feed is busy from this fill, and for this long after it was behind. Its heartbeat is then late at this age. */
#define BUSY_FILL (FILL_FULL / 16)
#define BUSY_MEMORY_NS (100 * MSEC)
#define LATE_HEARTBEAT_NS (25 * MSEC)

/* What a CPU has seen its rings grow by. The totals only rise, so each reader keeps its own place. */
struct growth {
	u64 bytes;
	u64 bytes_past_red; /* of those, in a ring past the red mark */
	u32 last_bytes_in_feed[MAX_FEEDS];
	u64 padding[6];
};

struct growth growths[MAX_CPUS] SHARED(growths);

_Static_assert(sizeof(struct growth) % 64 == 0, "neighbours must not share a cache line");

static __always_inline struct growth *growth_at(u32 cpu)
{
	return &growths[bounded(cpu, MAX_CPUS)];
}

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

/* Whether there is nothing more to do. Most calls end here, so it does not divide. */
static __always_inline bool is_calm(const struct watch *watch, u64 fill_bytes)
{
	return !is_under_pressure() &&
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

/* Tells every CPU at once of a ring that has risen. Only a survey lowers these. */
static __always_inline void raise_alarm(const struct watch *watch, u32 fill)
{
	u32 level = level_at(&watch->marks, fill, LEVEL_OPEN);
	u32 pressure = pressure_at(&watch->marks, fill);

	if (!READ_ONCE(host.pacing) && is_pacing_at(pressure, false))
		WRITE_ONCE(host.pacing, true);
	if (level > READ_ONCE(host.level) && !READ_ONCE(host.holds_nobody))
		WRITE_ONCE(host.level, level);
	if (pressure >= READ_ONCE(host.pressure) + PRESSURE_WATCH)
		WRITE_ONCE(host.pressure, pressure);
}

/* A flood can starve a publisher, above all while a scheduler attaches. Meanwhile nothing says that there is room. */
static __always_inline u32 published_fill(const struct watch *watch, const struct feed *feed,
					  const struct feed_ring *numbers)
{
	u32 fill = fill_of(numbers->fill_bytes, numbers->capacity_bytes);
	u64 heartbeat_ns = READ_ONCE(feed->header.heartbeat_ns);
	bool is_busy = fill >= BUSY_FILL || watch->behind_ns + BUSY_MEMORY_NS > heartbeat_ns;

	return is_busy && bpf_ktime_get_ns() > heartbeat_ns + LATE_HEARTBEAT_NS ? max(fill, watch->marks.red) : fill;
}

/* Looks at the ring that a CPU writes to in one feed. Returns the bytes to charge its task. */
__noinline u64 look_at_ring(u32 slot, u32 cpu)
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
	if (!may_have_written(watch, slot, cpu))
		return 0;

	if (watch->kind == KIND_LIVE) {
		struct bpf_ringbuf *live = live_ring_at(key);
		u64 produced, fill_bytes;

		if (!live)
			return 0;
		produced = POSITION(live, producer_pos);
		bytes = claim_bytes(watch, key, produced);
		if (!bytes && READ_ONCE(host.level) < LEVEL_RED)
			return 0;
		fill_bytes = excess(produced, POSITION(live, consumer_pos));
		if (is_calm(watch, fill_bytes))
			return bytes;
		fill = fill_of(fill_bytes, watch->capacity_bytes);
		if (fill >= FILL_NEARLY_FULL)
			bytes = max(bytes, UNSEEN_BYTES);
	} else {
		struct feed *feed = feed_at(slot);
		struct feed_ring *numbers;

		if (!feed)
			return 0;
		numbers = &feed->rings[bounded(ring, MAX_RINGS)];
		fill = published_fill(watch, feed, numbers);
		bytes = numbers->produced_bytes ? claim_bytes(watch, key, numbers->produced_bytes) :
						  NOMINAL_CALL_BYTES;
		if (pressure_at(&watch->marks, fill) >= PRESSURE_PACE)
			bytes = max(bytes, UNSEEN_BYTES);
	}
	raise_alarm(watch, fill);
	if (fill >= watch->marks.red && watch->health == HEALTHY)
		growth_at(cpu)->bytes_past_red += bytes;
	return bytes;
}

/* The same, for every feed. */
static __always_inline u64 look_at_rings(u32 cpu)
{
	struct growth *growth = growth_at(cpu);
	u32 slots = READ_ONCE(host.feeds);
	u64 total = 0;

	for (u32 slot = 0; slot < MAX_FEEDS && slots >> slot; slot++) {
		u64 bytes = slots & (1 << slot) ? look_at_ring(slot, cpu) : 0;

		growth->last_bytes_in_feed[slot] = bytes;
		total += bytes;
	}
	growth->bytes += total;
	return total;
}

/* The fill of the ring that a CPU writes to in one feed, with room for feedback. 0 if the feed holds nobody. */
static __always_inline u32 fill_at_cpu(u32 slot, u32 cpu)
{
	const struct watch *watch = watch_at(slot);
	u32 ring = watch->ring_of_cpu[bounded(cpu, MAX_CPUS)], fill;

	if (ring == NO_RING || !is_holding(slot))
		return 0;
	if (watch->kind == KIND_LIVE) {
		struct bpf_ringbuf *live = live_ring_at(slot * MAX_RINGS + ring);

		if (!live)
			return 0;
		fill = fill_of(excess(POSITION(live, producer_pos), POSITION(live, consumer_pos)),
			       watch->capacity_bytes);
	} else {
		struct feed *feed = feed_at(slot);

		if (!feed)
			return 0;
		fill = published_fill(watch, feed, &feed->rings[bounded(ring, MAX_RINGS)]);
	}
	return fill_with_feedback(&watch->marks, fill, watch->feedback_fill);
}

/* Counts what this CPU's last look found as feedback: see marks.h. */
__noinline int count_as_feedback(u32 cpu)
{
	u32 slots = READ_ONCE(host.feeds);

	for (u32 slot = 0; slot < MAX_FEEDS && slots >> slot; slot++)
		watch_at(slot)->feedback_bytes += growth_at(cpu)->last_bytes_in_feed[slot];
	return 0;
}
