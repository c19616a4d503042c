/* How long a wait lasts. Pure. */
#pragma once

#include "../sense/marks.h"

/* This far past the red mark, no wait gives way. The marks leave twice that above a burst. */
#define UNYIELDING_FILL (FILL_FULL / 16)

/*
 * What a call adds to the time that its CPU owes. If every CPU waited that long for each call, together
 * they would write half of what the consumer drains.
 */
static __always_inline u64 price_ns(u32 bytes, u32 cpus, u64 drain_bytes_per_s, u64 cap_ns)
{
	return min(min(bytes * SECOND / max(drain_bytes_per_s, 1), cap_ns) * 2 * cpus, cap_ns);
}

/* What a CPU owes once it has waited. A wait that gives way carries the rest over. */
static __always_inline u64 still_owed_ns(u64 owed_ns, u64 waited_ns, u64 cap_ns)
{
	return min(excess(owed_ns, waited_ns), cap_ns);
}

/*
 * How long a wait lasts although a reschedule is due. A CPU may owe one cap's time, so a wait that is
 * cut short now and then ends at once, and a task that forces a switch at every call pays the price.
 * The price trusts the measured drain. If the ring passes its red mark all the same, the wait grows to the cap.
 */
static __always_inline u64 least_wait_ns(u64 owed_ns, u32 fill_past_red, u64 cap_ns)
{
	return min(max(excess(owed_ns, cap_ns), cap_ns * fill_past_red / UNYIELDING_FILL), cap_ns);
}
