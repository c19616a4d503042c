/* How long each cgroup's tasks have been made to wait. Only the daemon reads this. */
#pragma once

#include "state.h"

#define MAX_DELAYED_CGROUPS 4096

enum delay {
	DELAY_NONE,
	DELAY_HELD,	 /* in a non-primary or a held queue */
	DELAY_THROTTLED, /* for its cgroup's cpu.max */
};

struct delays {
	u64 held_ns, throttled_ns;
};

struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, MAX_DELAYED_CGROUPS);
	__type(key, u64);
	__type(value, struct delays);
} cgroup_delays SEC(".maps");

/* For a task that was delayed, and is about to run. */
static __noinline void count_delay(struct task_struct *p, struct task *task, u32 cpu, u64 now)
{
	u64 id = cgroup_id_of(p);
	u64 waited_ns = task->queued_ns ? excess(now, task->queued_ns) : 0;
	struct delays *delays = bpf_map_lookup_elem(&cgroup_delays, &id), more = {};

	if (task->delay == DELAY_HELD)
		more.held_ns = waited_ns;
	else
		more.throttled_ns = waited_ns;
	task->delay = DELAY_NONE;
	cpu_at(cpu)->held_ns += more.held_ns;
	if (!delays) {
		bpf_map_update_elem(&cgroup_delays, &id, &more, BPF_NOEXIST);
		return;
	}
	__sync_fetch_and_add(&delays->held_ns, more.held_ns);
	__sync_fetch_and_add(&delays->throttled_ns, more.throttled_ns);
}
