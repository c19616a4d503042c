/* Tasks whose cgroup is over its cpu.max. They wait in its own queue, and only at a boundary. */
#pragma once

#include "wake.h"

#define RELEASE_PERIOD_NS (2 * MSEC)
/* A share stays listed for this long with an empty queue: a task may be on its way there. */
#define LISTING_NS (100 * MSEC)
#define MOST_RELEASES 256
/* Empty turns cost a little too. So tasks that fall due together have theirs over this many sweeps. */
#define SWEEPS_IN_A_ROUND 80

/* The ids of the shares that tasks wait for. */
struct {
	__uint(type, BPF_MAP_TYPE_QUEUE);
	__uint(max_entries, MAX_SHARES);
	__type(value, u64);
} listed_shares SEC(".maps");

struct throttling {
	u64 listed;
	u64 released_ns;
} throttling __own_cache_line;

/* What a CPU may still let go of. Counted down in registers, these trip the verifier of Linux 6.19. */
volatile struct releases {
	u64 turns, empty_turns;
} releases[MAX_CPUS];

static __always_inline void list_share(struct share *share, u64 id)
{
	if (READ_ONCE(share->is_listed) || __sync_lock_test_and_set(&share->is_listed, true))
		return;
	if (bpf_map_push_elem(&listed_shares, &id, 0))
		WRITE_ONCE(share->is_listed, false);
	else
		__sync_fetch_and_add(&throttling.listed, 1);
}

/* Returns false if the task need not wait after all. */
static __always_inline bool throttle(struct task_struct *p, struct task *task, u64 flags, u64 now)
{
	u64 id = task->spent_share_id;
	struct share *share = share_at(id);

	if (!share)
		return false;
	count_weight(task, 0);
	__sync_lock_test_and_set(&share->throttled_ns, now);
	list_share(share, id);
	task->throttled_ns = task->throttled_ns ?: now;
	dsq_insert_ordered(p, dsq_of_share(id), settings.slice_ns, goes_first(p, task) ? 0 : task->throttled_ns, flags);
	cpu_at(scx_bpf_task_cpu(p))->throttles++;
	return true;
}

/* Lets go of as many tasks as the budget can give a slice, and of so many more that have waited too long. */
__noinline int release_tasks(u64 id, u64 turns, u64 empty_turns, u64 now)
{
	volatile struct releases *left = &releases[bounded(bpf_get_smp_processor_id(), MAX_CPUS)];
	struct task_struct *p;

	left->turns = turns;
	left->empty_turns = empty_turns;
	bpf_for_each(scx_dsq, p, dsq_of_share(id), 0) {
		struct task *task = task_of(p);
		u32 queue;

		if (!task)
			continue;
		queue = goes_first(p, task) ? QUEUE_FIRST : QUEUE_PRIMARY;
		if (left->turns) {
			left->turns--;
		} else if (!left->empty_turns) {
			break;
		} else if (excess(now, task->queued_ns) >= LONGEST_THROTTLE_NS) {
			queue = QUEUE_OVERDUE;
			left->empty_turns--;
		} else {
			continue;
		}
		if (move_task(&___it, p, task, queue) && !wake_idle_cpu(p) && queue == QUEUE_FIRST)
			preempt_for_first(p, false);
	}
	return 0;
}

/* Returns whether the share stays listed. */
__noinline int release_share(u64 id, u64 now)
{
	struct share *share = share_at(id);
	u64 turns = MOST_RELEASES, empty_turns = 0;
	s32 length;

	if (!share)
		return false;
	length = scx_bpf_dsq_nr_queued(dsq_of_share(id));
	if (length <= 0) {
		__sync_lock_test_and_set(&share->is_listed, false);
		return excess(now, READ_ONCE(share->throttled_ns)) < LISTING_NS &&
		       !__sync_lock_test_and_set(&share->is_listed, true);
	}
	refill(id, now);
	if (share->period_ns)
		turns = is_spent(share) ? 0 : min((u64)share->budget_ns / settings.slice_ns + 1, turns);
	if (excess(now, share->swept_ns) >= SWEEP_PERIOD_NS) {
		/* A sweep that is late makes up for that. */
		u64 sweeps = min(excess(now, share->swept_ns) / SWEEP_PERIOD_NS, SWEEPS_IN_A_ROUND);

		empty_turns = sweeps * (u32)length / SWEEPS_IN_A_ROUND + 1;
		share->swept_ns = now;
	}
	release_tasks(id, turns, empty_turns, now);
	return true;
}

static __always_inline bool release_is_due(u64 now)
{
	return READ_ONCE(throttling.listed) &&
	       excess(now, READ_ONCE(throttling.released_ns)) >= RELEASE_PERIOD_NS;
}

/* Now and then, one CPU goes through the listed shares. */
__noinline int release_throttled(u64 now)
{
	u64 released_ns = READ_ONCE(throttling.released_ns);

	if (!release_is_due(now) ||
	    __sync_val_compare_and_swap(&throttling.released_ns, released_ns, now) != released_ns)
		return 0;
	bpf_repeat(min(READ_ONCE(throttling.listed), MAX_SHARES)) {
		u64 id;

		if (bpf_map_pop_elem(&listed_shares, &id))
			break;
		if (!release_share(id, now) || bpf_map_push_elem(&listed_shares, &id, 0))
			__sync_fetch_and_sub(&throttling.listed, 1);
	}
	return 0;
}

/* For the timer: a host whose tasks are all throttled has no CPU that would look. */
__noinline int wake_for_release(u64 now, u32 first_cpu)
{
	u32 offset;

	if (!release_is_due(now))
		return 0;
	bpf_for(offset, 0, settings.cpu_count) {
		u32 cpu = (first_cpu + offset) % settings.cpu_count;

		if (!cpu_at(cpu)->run.active && !cpu_at(cpu)->is_offline) {
			scx_bpf_kick_cpu(cpu, SCX(kick_flags, KICK_IDLE));
			break;
		}
	}
	return 0;
}
