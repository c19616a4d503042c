/* How long each cgroup's tasks have been made to wait. Only the daemon reads this. */
#pragma once

#include "cgroups.h"

#define MAX_DELAYED_CGROUPS 4096

struct delays {
	u64 held_ns;	  /* for a collector */
	u64 throttled_ns; /* for a cpu.max */
};

struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, MAX_DELAYED_CGROUPS);
	__type(key, u64);
	__type(value, struct delays);
} cgroup_delays SEC(".maps");

/* For whoever has made a task wait, when that ends. */
static __noinline void count_delays(struct task_struct *p, const struct delays *more)
{
	u64 id = cgroup_id_of(p);
	struct delays *delays = bpf_map_lookup_elem(&cgroup_delays, &id);

	if (!delays) {
		bpf_map_update_elem(&cgroup_delays, &id, more, BPF_NOEXIST);
		return;
	}
	__sync_fetch_and_add(&delays->held_ns, more->held_ns);
	__sync_fetch_and_add(&delays->throttled_ns, more->throttled_ns);
}
