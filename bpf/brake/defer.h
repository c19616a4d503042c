/*
 * Where a task waits.
 *
 * From Linux 7.0 a tracepoint's program can be preempted, and while a task is switched out in one, every other
 * task on its CPU skips it. To turn preemption off for the wait is not enough: to turn it on again switches the
 * task out, still inside the program. So there the wait is deferred to the task's return to user mode.
 */
#pragma once

#include "wait.h"

/* With more tasks than this about to wait, the one that has been for longest does not. */
#define MAX_DEFERRED_WAITS 8192

struct bpf_task_work {
	u64 opaque;
} __attribute__((aligned(8)));

/* Not only declared: libbpf would then take the function below for another, and find none. */
struct bpf_map {
	u32 id;
} __attribute__((preserve_access_index));

/* It has this name from Linux 7.0. */
int bpf_task_work_schedule_resume(struct task_struct *task, struct bpf_task_work *work, void *map,
				  int (*callback)(struct bpf_map *map, void *key, void *value)) __ksym __weak;
void bpf_preempt_disable(void) __ksym __weak;
void bpf_preempt_enable(void) __ksym __weak;

/* From the daemon. Before Linux 6.15, the verifier would refuse a wait that turns preemption off. */
const volatile u32 probes_can_be_preempted;
/* Some kernels have the function, and refuse it to a program that cannot sleep. */
const volatile u32 may_defer;

struct deferred_wait {
	struct bpf_task_work work;
	struct wait wait;
};

/* By thread id. */
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, MAX_DEFERRED_WAITS);
	__type(key, u32);
	__type(value, struct deferred_wait);
} deferred_waits SEC(".maps");

static __always_inline void wait_unpreempted(struct wait *wait)
{
	bpf_preempt_disable();
	wait_for_rings(wait);
	bpf_preempt_enable();
}

static int on_return_to_user(struct bpf_map *map, void *key, void *value)
{
	struct wait wait = ((struct deferred_wait *)value)->wait;

	wait_unpreempted(&wait);
	return 0;
}

/* Fails if the kernel is short of memory. Inlined, since an older verifier counts the callback among its 8 frames. */
static __always_inline bool defer(struct task_struct *p, const struct wait *wait)
{
	u32 id = p->pid;
	struct deferred_wait *deferred = bpf_map_lookup_elem(&deferred_waits, &id), none = {};

	if (!deferred) {
		bpf_map_update_elem(&deferred_waits, &id, &none, BPF_NOEXIST);
		if (!(deferred = bpf_map_lookup_elem(&deferred_waits, &id)))
			return false;
	}
	deferred->wait = *wait;
	deferred->wait.is_preemptible = false;
	return !bpf_task_work_schedule_resume(p, &deferred->work, &deferred_waits, on_return_to_user);
}

static __always_inline void wait_before_return(struct task_struct *p, struct wait *wait)
{
	if (!probes_can_be_preempted || wait->is_inside_call || !bpf_ksym_exists(bpf_preempt_disable))
		wait_for_rings(wait);
	else if (!may_defer || !bpf_ksym_exists(bpf_task_work_schedule_resume) || !defer(p, wait))
		wait_unpreempted(wait);
}
