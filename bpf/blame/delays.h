/* How long each cgroup's tasks have been made to wait, and what they did meanwhile. Only the daemon reads this. */
#pragma once

#include "cgroups.h"

#define MAX_DELAYED_CGROUPS 4096

enum delay_count {
	COUNT_BRAKE_NS,
	COUNT_SCHEDULER_NS,
	COUNT_THROTTLED_NS, /* for a cpu.max */
	/* These only while floods are paced, and only of the tasks that make events. */
	COUNT_FREE_NS, /* the time in which they ran or slept */
	COUNT_BYTES,
	COUNT_SPARED_BYTES, /* of those */
	DELAY_COUNTS,
};

struct delays {
	u64 counts[DELAY_COUNTS];
};

struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, MAX_DELAYED_CGROUPS);
	__type(key, u64);
	__type(value, struct delays);
} cgroup_delays SEC(".maps");

/* Kept off the stack. */
static const struct delays no_delays;

/* Of a task's cgroup. */
static __noinline struct delays *delays_of(struct task_struct *p)
{
	u64 id = cgroup_id_of(p);
	struct delays *delays = bpf_map_lookup_elem(&cgroup_delays, &id);

	if (delays)
		return delays;
	bpf_map_update_elem(&cgroup_delays, &id, &no_delays, BPF_NOEXIST);
	return bpf_map_lookup_elem(&cgroup_delays, &id);
}

static __always_inline void add_count(struct delays *delays, enum delay_count count, u64 more)
{
	if (delays && more)
		__sync_fetch_and_add(&delays->counts[count], more);
}
