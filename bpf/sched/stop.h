/*
 * When a task must stop, by the guard's verdict, and how it is stopped.
 *
 * A task that waits inside the kernel may own a lock that the consumer needs, or block RCU. So a
 * task is made to wait only at a boundary: at the end of a system call, or in user mode. Preempted
 * anywhere else, or woken, it goes to the primary queue and is stopped when its call ends.
 */
#pragma once

#include "../blame/producers.h"
#include "compat.h"
#include "state.h"

/* How long a CPU looks for its own kick to arrive. It takes well under a microsecond. */
#define KICK_POLLS 2048
/* Page faults and signals make events with no call. This much in one run is not incidental. */
#define INCIDENTAL_BYTES KIB
/* A task that must be held is stopped after one call, or after two if the kick is late. */
#define CALLS_BEFORE_STOP 2

/*
 * The `migration_disabled` count that a scheduler callback adds to the current task: 1, or 0 on
 * some kernels. It is the least that has been seen.
 */
u32 callback_pins = 1;

/* One turn on every CPU writes no more than a ring holds. */
static __always_inline bool is_turn_over(const struct run *run)
{
	return (run->bytes * settings.cpu_count >= fullest_watch()->capacity_bytes && !settings.keeps_budgets) ||
	       bpf_ktime_get_ns() >= run->turn_ends_ns;
}

/* For a task that has just made events. */
static __always_inline bool must_stop(const struct run *run)
{
	if (run->exempt || !READ_ONCE(host.pacing))
		return false;
	return must_wait(run->group) || (run->group == GROUP_FLOODER && is_turn_over(run));
}

/* For any task, whether it makes events or not. */
static __always_inline bool is_due_to_stop(const struct run *run)
{
	return run->stops_at_boundary || (run->takes_turns && bpf_ktime_get_ns() >= run->turn_ends_ns);
}

/* Takes in what has been seen on this CPU since the last time. Returns whether there were events. */
static __always_inline bool count_events(struct run *run, u32 cpu)
{
	u64 bytes = growth_at(cpu)->bytes - run->counted_bytes;

	if (!bytes)
		return false;
	run->counted_bytes += bytes;
	run->bytes += bytes;
	run->has_made_events = true;
	run->group = group_with_pass(verdict_at(cpu)->group, excess(run->pass_bytes, run->bytes));
	/* The brake knows nothing of passes. */
	if (run->active && run->group != verdict_at(cpu)->group && !is_held(run->group))
		verdict_at(cpu)->calls_before_stop = CALLS_BEFORE_STOP;
	return true;
}

/* Has the guard look at a CPU's rings, where its own hook does not. */
static __always_inline void look_now(struct task_struct *p, u32 cpu)
{
	u64 bytes = bytes_to_charge(cpu);

	if (bytes)
		charge(p, cpu, bytes);
}

/*
 * Runs with preemption off. The kick is an interrupt to this CPU, which empties the slice; the
 * switch then comes before the task can enter the kernel again. A kick that is late could land
 * anywhere, so it does not count as a boundary. A slice that is empty already shows nothing, and
 * then the kick is given all the polls to arrive.
 */
static __always_inline void stop_at_boundary(struct run *run, u32 cpu)
{
	struct task_struct *p = bpf_get_current_task_btf();
	bool had_slice = READ_ONCE(WITH_SCX(p)->scx.slice);

	scx_bpf_kick_cpu(cpu, SCX(kick_flags, KICK_PREEMPT));
	bpf_repeat(KICK_POLLS)
		if (had_slice && !READ_ONCE(WITH_SCX(p)->scx.slice))
			break;
	run->at_boundary = !READ_ONCE(WITH_SCX(p)->scx.slice);
}

/* For the end of a call, after the guard's look. */
static __always_inline void stop_after_call(u32 cpu)
{
	struct run *run = &cpu_at(cpu)->run;
	bool made_events = count_events(run, cpu);

	if (!run->active)
		return;
	/* A collector's probe can run after the guard's, and then its event shows only later. */
	made_events |= run->unchecked;
	run->unchecked = false;
	if ((made_events && must_stop(run)) || is_due_to_stop(run))
		stop_at_boundary(run, cpu);
	else if (run->yield_after_call)
		scx_bpf_kick_cpu(cpu, SCX(kick_flags, KICK_PREEMPT));
}

/* Catches a task that makes events with no call. Only user time grows if it is in user mode. */
static __always_inline void stop_at_tick(struct task_struct *p)
{
	u32 cpu = scx_bpf_task_cpu(p);
	struct run *run = &cpu_at(cpu)->run;
	bool in_user_mode = p->utime != run->utime && p->stime == run->stime;

	run->utime = p->utime;
	run->stime = p->stime;
	/* A tick for a nohz_full CPU runs elsewhere, and cannot tell where the task is now. */
	if (cpu != bpf_get_smp_processor_id())
		return;
	look_now(p, cpu);
	run->unchecked |= count_events(run, cpu);
	if (!in_user_mode)
		return;
	if ((run->unchecked && run->bytes > INCIDENTAL_BYTES && must_stop(run)) || is_due_to_stop(run)) {
		run->at_boundary = true;
		set_slice(p, 0);
	}
}

/*
 * From Linux 7.0 a collector's probe can be preempted, with migration disabled. It may own the
 * CPU's scratch space or a slot in a ring, so it must finish before anything else runs here.
 */
static __always_inline bool may_be_in_probe(struct task_struct *current)
{
	if (current->migration_disabled < callback_pins)
		callback_pins = current->migration_disabled;
	return current->migration_disabled > callback_pins && !(current->flags & PF_KTHREAD);
}

/*
 * A task that is switched out in an RCU read section holds up every grace period until it runs
 * again. At nice 19 behind a crowd, that takes long enough to stall RCU, which ejects the scheduler.
 */
static __always_inline bool is_in_rcu_section(struct task_struct *p)
{
	return bpf_core_field_exists(p->rcu_read_unlock_special) &&
	       p->rcu_read_unlock_special.b.blocked;
}

/* io_uring's threads never reach a boundary. For a limit they wait wherever the default scheduler would have them. */
static __always_inline bool is_stoppable_io_worker(struct task_struct *p)
{
	return (p->flags & PF_IO_WORKER) && !(p->__state & TASK_UNINTERRUPTIBLE) && !is_in_rcu_section(p);
}

/* For a task that is being switched out. On the way back from an interrupt in user mode, that is no preemption to the kernel. */
static __always_inline bool was_in_user_mode(struct task_struct *p, bool is_preempted)
{
	return !is_preempted && !p->__state && !(p->flags & PF_KTHREAD) && call_of(p) < 0;
}
