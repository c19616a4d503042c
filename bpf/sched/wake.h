/* Finding a CPU for a task that is queued: waking an idle one, or preempting a busy one. */
#pragma once

#include "progress.h"

/* How far a waking task must be behind the running one, in virtual time, to preempt it. */
#define WAKE_MARGIN_NS MSEC
/* How many of a domain's CPUs a task that goes first looks at, for one to preempt. */
#define MAX_VICTIMS 64
/* How many tasks at the head of each queue get a CPU woken. */
#define WAKES_PER_QUEUE 4

/*
 * Whether a task's CPU will look at the queues before it idles. The idle mask cannot tell: it misses
 * a CPU that was claimed and then given nothing. Nor can the kernel while it queues a task, since it
 * has locked that CPU, so a kick would cost an interrupt at every switch.
 */
static __always_inline bool is_busy_anyway(struct task_struct *p, s32 home)
{
	return READ_ONCE(cpu_at(home)->run.active) || p == bpf_get_current_task_btf();
}

static __always_inline bool wake_idle_cpu(struct task_struct *p)
{
	s32 home = scx_bpf_task_cpu(p), cpu = home;

	if (!scx_bpf_test_and_clear_cpu_idle(home))
		cpu = scx_bpf_pick_idle_cpu(p->cpus_ptr, 0);
	if (cpu >= 0 || !is_busy_anyway(p, home))
		scx_bpf_kick_cpu(cpu >= 0 ? cpu : home, SCX(kick_flags, KICK_IDLE));
	return cpu >= 0;
}

/* Takes a CPU for a task that goes first: a paced task's if there is one, or else any ordinary one's. */
static __always_inline void preempt_for_first(struct task_struct *p, bool is_waking)
{
	s32 home = scx_bpf_task_cpu(p), cpu = home, victim = -1;

	bpf_repeat(MAX_VICTIMS) {
		struct run *run = &cpu_at(cpu)->run;

		if (run->active && !run->exempt && bpf_cpumask_test_cpu(cpu, p->cpus_ptr)) {
			if (victim < 0 || run->paced)
				victim = cpu;
			if (run->paced)
				break;
		}
		cpu = settings.next_cpu_in_domain[bounded(cpu, MAX_CPUS)];
		if (cpu == home)
			break;
	}
	/*
	 * A per-CPU kernel thread is brief, and may take even the consumer's CPU. But only when it
	 * wakes, or two of them would take one CPU from each other without end.
	 */
	if (victim < 0 && is_waking && p->nr_cpus_allowed == 1)
		victim = home;
	if (victim >= 0)
		scx_bpf_kick_cpu(victim, SCX(kick_flags, KICK_PREEMPT));
}

/* A CPU of the task's domain, its own first, that a flood has. Negative if there is none. */
static __always_inline s32 find_flooded_cpu(struct task_struct *p, u64 now)
{
	s32 home = scx_bpf_task_cpu(p), cpu = home;

	bpf_repeat(MAX_VICTIMS) {
		struct cpu *state = cpu_at(cpu);

		if (state->run.active && (state->run.paced || state->run.group == GROUP_FLOODER) &&
		    now >= state->primary_until_ns && bpf_cpumask_test_cpu(cpu, p->cpus_ptr))
			return cpu;
		cpu = settings.next_cpu_in_domain[bounded(cpu, MAX_CPUS)];
		if (cpu == home)
			break;
	}
	return -1;
}

/* A task that does not flood takes a CPU from one that does, wherever that is. Returns whether it has. */
static __always_inline bool preempt_flood(struct task_struct *p, const struct task *task, u64 now)
{
	s32 victim = READ_ONCE(host.pacing) && !has_strict_budgets() && task->group != GROUP_FLOODER && !task->is_kept_apart ?
			     find_flooded_cpu(p, now) : -1;

	if (victim < 0)
		return false;
	WRITE_ONCE(cpu_at(victim)->primary_until_ns, now + settings.slice_ns);
	scx_bpf_kick_cpu(victim, SCX(kick_flags, KICK_PREEMPT));
	return true;
}

static __always_inline void preempt_for_waker(struct task_struct *p, struct task *task, u64 now)
{
	s32 cpu = scx_bpf_task_cpu(p);
	struct run *run = &cpu_at(cpu)->run;
	s64 lag_ns = run->vtime + excess(now, run->started_ns) - shared_vtime(&task->at);

	if (run->active && !run->exempt && (run->paced || lag_ns > (s64)WAKE_MARGIN_NS))
		scx_bpf_kick_cpu(cpu, SCX(kick_flags, KICK_PREEMPT));
}

/*
 * A consumer that polls would preempt a task for every few events. While the rings are calm it waits for
 * the next switch, which the guard brings about if they fill.
 */
static __always_inline bool may_wait_for_switch(const struct task *task)
{
	return task->role.role == ROLE_CONSUMER && READ_ONCE(host.sees_every_event) && !is_under_pressure();
}

/* Sees that some CPU comes for a task that has just been queued. */
static __always_inline void find_cpu(struct task_struct *p, struct task *task, u32 domain,
				     u64 flags, u64 now)
{
	bool is_waking = flags & SCX(enq_flags, ENQ_WAKEUP);

	if (is_waiting_queue(task->queue) &&
	    !is_ready(task->queue, queue_length(domain, task->queue), now))
		return;

	if (flags & SCX(enq_flags, ENQ_LAST))
		scx_bpf_kick_cpu(scx_bpf_task_cpu(p), 0);
	else if (wake_idle_cpu(p) || may_wait_for_switch(task))
		return;
	else if (task->queue == QUEUE_FIRST)
		preempt_for_first(p, is_waking);
	else if (is_waking && !settings.primary_is_fifo && !preempt_flood(p, task, now))
		preempt_for_waker(p, task, now);
}

/* Returns whether the queue has tasks. */
__noinline int wake_for_queue(u32 domain, u32 queue, u64 now)
{
	u32 length = queue_length(domain, queue), wakes = 1;
	struct task_struct *p;

	if (!length)
		return false;
	if (is_waiting_queue(queue) && !is_ready(queue, length, now)) {
		if (!sweep_is_due(domain, now))
			return true;
	} else if (queue >= QUEUE_HELD || may_serve_early()) {
		wakes = WAKES_PER_QUEUE;
	}

	bpf_rcu_read_lock();
	bpf_for_each(scx_dsq, p, dsq_of(domain, queue), 0)
		if (!wake_idle_cpu(p) || !--wakes)
			break;
	bpf_rcu_read_unlock();
	return true;
}

/* Returns whether any task waits in the domain. */
__noinline int wake_domain(u32 domain, u64 now)
{
	struct domain *state = domain_at(domain);
	bool has_waiters = false;

	for (u32 queue = 0; queue < QUEUES; queue++) {
		if (!wake_for_queue(domain, queue, now))
			continue;
		set_flag(&state->may_have_tasks);
		has_waiters |= is_waiting_queue(queue);
	}
	return has_waiters;
}

/* No other CPU would find a task that this one has missed. */
__noinline int wake_own_domains(void)
{
	u32 cpu;

	bpf_for(cpu, 0, settings.cpu_count) {
		u32 own = own_domain_of(cpu);

		if (queue_length(own, QUEUE_PRIMARY) || queue_length(own, QUEUE_OVERDUE)) {
			set_flag(&domain_at(own)->may_have_tasks);
			scx_bpf_kick_cpu(cpu, SCX(kick_flags, KICK_IDLE));
		}
	}
	return 0;
}
