/* Every task gets a turn in bounded time, and those turns do not overflow a ring. */
#pragma once

#include "queues.h"
#include "watchdog.h"

#define SWEEP_PERIOD_NS (100 * MSEC)
/* The longest tick. A slice ends only at one. */
#define LONGEST_TICK_NS (10 * MSEC)
#define LONGEST_REST_NS (50 * MSEC)

static __always_inline u64 crowd_delay_ns(void)
{
	return crowd_delay_for(settings.max_wait_ns);
}

static __always_inline bool sweep_is_due(u32 domain, u64 now)
{
	return excess(now, READ_ONCE(domain_at(domain)->swept_ns)) >= SWEEP_PERIOD_NS;
}

static __always_inline bool may_have_overdue(u32 domain)
{
	return READ_ONCE(domain_at(domain)->may_have_overdue);
}

__noinline int sweep_queue(u32 domain, u32 queue, u64 now)
{
	struct task_struct *p;

	bpf_for_each(scx_dsq, p, dsq_of(domain, queue), 0) {
		struct task *task = task_of(p);

		if (task && excess(now, task->queued_ns) >= settings.max_wait_ns)
			move_task(&___it, p, task, QUEUE_OVERDUE);
	}
	return 0;
}

/* Now and then, moves the tasks that have waited for max_wait to the overdue queue. */
__noinline int sweep(u32 domain, u64 now)
{
	u64 *swept_ns = &domain_at(domain)->swept_ns;

	if (!sweep_is_due(domain, now))
		return 0;
	/* No other CPU starts one meanwhile. A long one puts off the next, so they take a tenth of a CPU. */
	WRITE_ONCE(*swept_ns, now + SECOND);
	for (u32 queue = 0; queue < QUEUE_FIRST && (!queue || domain < MAX_DOMAINS); queue++)
		sweep_queue(domain, queue, now);
	WRITE_ONCE(domain_at(domain)->may_have_overdue, queue_length(domain, QUEUE_OVERDUE) > 0);
	WRITE_ONCE(*swept_ns, now + min(10 * (bpf_ktime_get_ns() - now), crowd_delay_ns()));
	return 0;
}

/*
 * Thousands of tasks that are bound to one CPU could not each run until a tick before the kernel's
 * watchdog fired. So in a crowd, the timer ends an overdue turn.
 */
static __always_inline void limit_overdue_turn(u32 overdue_tasks, u64 now)
{
	u64 turn_ns = crowd_delay_ns() / (overdue_tasks + 1);

	if (turn_ns >= settings.slice_ns + LONGEST_TICK_NS)
		return;
	cpu_at(bpf_get_smp_processor_id())->preempt_at_ns = now + turn_ns;
	WRITE_ONCE(budgets.crowded_ns, now);
}

/*
 * Whether the primary queue may go before a crowd of overdue tasks, which would otherwise keep it
 * from every CPU. After each such turn, the crowd has this CPU for as long again. A CPU with a
 * greater crowd of its own leaves that to the others.
 */
__noinline int may_cut_in(u32 domain, u64 now)
{
	u32 own = own_domain_of(bpf_get_smp_processor_id());
	struct cpu *cpu = cpu_at(bpf_get_smp_processor_id());

	if (cpu->cut_in_ns) {
		cpu->cuts_in_from_ns =
			now + min(excess(now, cpu->cut_in_ns), settings.slice_ns + LONGEST_TICK_NS);
		cpu->cut_in_ns = 0;
	}
	if (settings.primary_is_fifo || now < cpu->cuts_in_from_ns || !may_have_overdue(domain) ||
	    queue_length(domain, QUEUE_OVERDUE) <= settings.cpu_count ||
	    !queue_length(domain, QUEUE_PRIMARY) || queue_length(domain, QUEUE_FIRST) ||
	    queue_length(own, QUEUE_OVERDUE) > queue_length(domain, QUEUE_OVERDUE))
		return false;
	cpu->cut_in_ns = now;
	return true;
}

/* For the timer. Returns whether there is a crowd. */
__noinline int end_overdue_turns(u64 now)
{
	u32 cpu;

	if (excess(now, READ_ONCE(budgets.crowded_ns)) > SWEEP_PERIOD_NS)
		return false;
	bpf_for(cpu, 0, settings.cpu_count) {
		u64 preempt_at_ns = READ_ONCE(cpu_at(cpu)->preempt_at_ns);

		if (preempt_at_ns && now >= preempt_at_ns)
			scx_bpf_kick_cpu(cpu, SCX(kick_flags, KICK_PREEMPT));
	}
	return true;
}

/*
 * A task can be stopped only after a call, so a crowd that wakes, or falls due, at the red mark
 * writes one event each. To spread those out, a CPU rests after a task that wrote past the mark,
 * for twice the time that its share of the drain needs. Rests shrink as the crowd grows, and add
 * at most a crowd's delay to any wait.
 */
__noinline int rest_if_past_red(u32 cpu, u64 now)
{
	struct run *run = &cpu_at(cpu)->run;
	u64 bytes = growth_at(cpu)->bytes_past_red - run->rested_bytes, rest_ns;
	u32 domain = domain_of(cpu), crowd;

	run->rested_bytes += bytes;
	if (!bytes || run->exempt || run->group == GROUP_SPARED)
		return 0;
	/* A task that only one CPU may run is in that CPU's own queues. Two or more share the rest. */
	crowd = (queue_length(domain, QUEUE_PRIMARY) + queue_length(domain, QUEUE_OVERDUE)) / 2 +
		queue_length(own_domain_of(cpu), QUEUE_PRIMARY) +
		queue_length(own_domain_of(cpu), QUEUE_OVERDUE);
	rest_ns = bytes * SECOND / max(READ_ONCE(host.drain_bytes_per_s), 1);
	rest_ns = min(min(rest_ns, SECOND) * 2 * settings.cpu_count, LONGEST_REST_NS);
	cpu_at(cpu)->rests_until_ns = now + min(rest_ns, crowd_delay_ns() / (crowd + 1));
	return 0;
}

static __always_inline bool is_resting(u32 cpu)
{
	return READ_ONCE(host.level) == LEVEL_RED &&
	       bpf_ktime_get_ns() < cpu_at(cpu)->rests_until_ns;
}
