/* With no scheduler: follows the rings and notes who fills them. Nothing here needs sched_ext. */
#pragma once

#include "timer.h"

#define OBSERVING_PERIOD_NS (10 * MSEC)
/* With nobody held, a crowd shares what is drained, so each of its tasks owes little. */
#define LEAST_NAMED_DEBT_BYTES (8 * KIB)

static int on_observing_timer(void *map, u32 *key, struct timer_slot *slot)
{
	u64 now = bpf_ktime_get_ns();

	update_guard(now, excess(now, timer_state.fired_ns));
	timer_state.fired_ns = now;
	bpf_timer_start(&slot->timer, READ_ONCE(host.pacing) ? OBSERVING_PERIOD_NS : CALM_PERIOD_NS, 0);
	return 0;
}

static __always_inline s32 start_observing(void)
{
	struct bpf_timer *timer = ready_timer();

	if (!timer || bpf_timer_set_callback(timer, on_observing_timer))
		return -ENOMEM;
	return bpf_timer_start(timer, 0, 0);
}

static __always_inline void observe_call_exit(void)
{
	struct task_struct *p = bpf_get_current_task_btf();
	u32 cpu = bpf_get_smp_processor_id();
	u64 bytes = observe_rings(cpu), now;
	struct task *task;

	if (!bytes || !READ_ONCE(host.pacing))
		return;
	task = bpf_task_storage_get(&tasks, p, 0, BPF_LOCAL_STORAGE_GET_F_CREATE);
	if (!task || is_exempt(p, task))
		return;
	now = charge_without_run(task, bytes);
	if (task->debt_bytes >= LEAST_NAMED_DEBT_BYTES)
		note_producer(p, task, cpu, now, false);
}
