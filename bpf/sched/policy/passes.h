/*
 * Passes. A task that is over its share may be in a short burst, which the room above the hold mark can take.
 * With a pass it is treated, for a few more kilobytes, like a neighbour of the flood that does not flood.
 *
 * The policy decides who gets one. A cgroup pays for its passes with what it writes in its turns, or while it is within
 * its share. So no policy can give it more than twice its turns, and a service can catch up after a pause.
 */
#pragma once

#include "../state.h"

#define PASS_RING_DIVISOR 64
/* For how long a flood that has lagged keeps the others from passes. */
#define LAG_MEMORY_NS (250 * MSEC)

/* Bytes. */
struct {
	__uint(type, BPF_MAP_TYPE_CGRP_STORAGE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, int);
	__type(value, u64);
} pass_credits SEC(".maps");

/* NULL for want of memory. CPUs race for it, and at worst lose an entry. */
static __always_inline u64 *credit_of(struct task_struct *p)
{
	return bpf_cgrp_storage_get(&pass_credits, p->cgroups->dfl_cgrp, 0, BPF_LOCAL_STORAGE_GET_F_CREATE);
}

static __always_inline u64 pass_size_bytes(void)
{
	return fullest_watch()->capacity_bytes / PASS_RING_DIVISOR;
}

/* The room between the hold mark and the cgroup mark, in all the rings. */
static __always_inline u64 most_credit_bytes(void)
{
	return fullest_watch()->capacity_bytes / BURST_RING_DIVISOR * fullest_watch()->ring_count;
}

/* For a task that has just been judged: a run spends its pass, or earns its cgroup credit. */
static __always_inline void settle_pass(struct task_struct *p, struct task *task, u64 bytes)
{
	u64 unpassed_bytes = excess(bytes, task->pass_bytes), *credit;

	task->pass_bytes = excess(task->pass_bytes, bytes);
	task->unqueued_bytes = task->group == GROUP_FLOODER ? task->unqueued_bytes + unpassed_bytes : 0;
	if (task->group != GROUP_IN_FLOODING_CGROUP && task->debt_bytes && unpassed_bytes && (credit = credit_of(p)))
		*credit = min(*credit + unpassed_bytes, most_credit_bytes());
	task->group = group_with_pass(task->group, task->pass_bytes);
}

static __always_inline void grant_pass(struct task *task, u64 *credit)
{
	task->pass_bytes = pass_size_bytes();
	task->group = group_with_pass(task->group, task->pass_bytes);
	*credit = excess(*credit, task->pass_bytes);
}
