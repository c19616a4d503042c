/*
 * For adapters that fill in a published feed from BPF. Neither the guard nor the scheduler includes this.
 *
 * The adapter's own hook publishes a ring as it grows, so a rise has no lag, and the host makes no
 * system call for it. A timer sees the rings drain, and keeps the heartbeat. A hook never touches
 * the timer: it may run inside the kernel's own timer code.
 */
#pragma once

#include "feed_map.h"
#include "timer.h"

#define CALM_PERIOD_NS (20 * MSEC)
#define BUSY_PERIOD_NS (500 * USEC)
/* The timer stays busy for this long after a ring was this part full. */
#define BUSY_LINGER_NS (100 * MSEC)
#define BUSY_FILL_DIVISOR 16

char LICENSE[] SEC("license") = "Dual BSD/GPL";

/* Empty until the feed is registered. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__uint(max_entries, 1);
	__type(key, u32);
	__array(values, struct feed_map);
} own_feed SEC(".maps");

u64 busy_until_ns;

/* The adapter defines it. Writes every ring's numbers, and returns whether any ring is busy. */
static bool publish_rings(void);

static __always_inline struct feed *the_feed(void)
{
	u32 zero = 0;
	void *map = bpf_map_lookup_elem(&own_feed, &zero);

	return map ? bpf_map_lookup_elem(map, &zero) : NULL;
}

static __always_inline bool is_busy(const struct feed_ring *ring)
{
	return ring->fill_bytes >= ring->capacity_bytes / BUSY_FILL_DIVISOR;
}

static int on_timer(void *map, u32 *key, struct timer_slot *slot)
{
	struct feed *feed = the_feed();
	u64 now = bpf_ktime_get_ns();

	if (feed) {
		if (publish_rings())
			busy_until_ns = now + BUSY_LINGER_NS;
		WRITE_ONCE(feed->header.heartbeat_ns, now);
	}
	bpf_timer_start(&slot->timer, now < busy_until_ns ? BUSY_PERIOD_NS : CALM_PERIOD_NS, 0);
	return 0;
}
