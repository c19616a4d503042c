/*
 * One wait. It ends when the CPU's rings are back below the mark of the task's group, when the cap is
 * reached, or when it gives way to a reschedule. It runs with interrupts on, and at the end of a call with preemption off.
 */
#pragma once

#include "../blame/charge.h"
#include "../blame/delays.h"
#include "terms.h"

/* Each look takes a cache line from the consumer. What it drains meanwhile, the task then writes with no wait. */
#define LOOK_PERIOD_NS (100 * USEC)
/* Linux 5.15 verifies every round of a loop, so three short ones are nested. A million steps outlast any cap. */
#define STEPS_IN_A_LOOP 100

/* A task that waits at the hold mark keeps its ring above this. */
#define PRESSURE_CONTESTED (PRESSURE_HOLD - PRESSURE_HOLD / 16)

/* From the daemon. */
struct brake {
	u64 cap_ns;
	u64 tick_ns;
	u64 reschedule_flags; /* in a task's `thread_info` */
	u64 lazy_flag;	      /* of those, or 0 */
	u32 cpus;	      /* that are on line */
	u32 is_on;
} brake __own_cache_line;

struct cpu_waits {
	u64 owed_ns;
	u64 count;
	u64 given_way; /* of those */
	u64 waited_ns;
	u64 has_hook_run; /* since the standby hook last has */
	u64 stay;	  /* tells one task's time on the CPU from the next */
	u64 overstayed_ns; /* in that, by waits inside a call that have ended with a reschedule due */
	u64 padding;
} cpu_waits[MAX_CPUS] __own_cache_line;

struct wait {
	u64 owed_ns; /* the call's price, and from the start of the wait all that the CPU owes */
	u64 began_ns, now_ns, next_look_ns;
	u32 feeds; /* a bit for each that the call has written to, and that was past the mark */
	u32 cpu;   /* whose rings those are */
	u32 group;
	u32 goes_first; /* it does not flood, or is behind another flood */
	u32 has_written;
	u32 is_inside_call;
	u32 is_preemptible;
	u32 is_exempt; /* from blame */
	u32 own_feeds; /* that it drains */
	u32 is_costly; /* it then fills other CPUs' rings, by keeping the consumer from them */
	/* From the last look. */
	u32 is_past_mark;
	u32 fill_past_red;
	u32 has_given_way;
};

/* For each feed, one more than the last CPU whose ring a task that goes first has found contested, or 0. */
u32 contested_cpus[MAX_FEEDS] __own_cache_line;

static __always_inline bool is_contested(u32 slot, u32 fill)
{
	return pressure_at(&watch_at(slot)->marks, fill) >= PRESSURE_CONTESTED;
}

/*
 * A consumer divides its time by ring, so a flood on many CPUs would keep a task on one from its share.
 * Returns whether a task must wait for the ring of one that goes first.
 */
static __always_inline bool yields_to_other_ring(u32 slot, const struct wait *wait, u32 own_fill)
{
	u32 *contested = &contested_cpus[bounded(slot, MAX_FEEDS)], seen = READ_ONCE(*contested);

	if (wait->goes_first || !wait->has_written) {
		if (wait->has_written && !wait->is_exempt && seen != wait->cpu + 1 && is_contested(slot, own_fill))
			WRITE_ONCE(*contested, wait->cpu + 1);
		return false;
	}
	if (!seen)
		return false;
	if (is_contested(slot, fill_at_cpu(slot, seen - 1)))
		return true;
	WRITE_ONCE(*contested, 0);
	return false;
}

/* Global, so that the verifier checks it once and not for each slot. */
__noinline int is_past_mark(u32 slot, struct wait *wait)
{
	const struct marks *marks = &watch_at(slot)->marks;
	u32 fill;

	if (!wait || READ_ONCE(*reserve_of(wait->group)) > 0)
		return false;
	fill = fill_at_cpu(slot, wait->cpu);
	if (wait->is_costly && is_holding(slot))
		fill = max(fill, READ_ONCE(watch_at(slot)->fill));
	if (!yields_to_other_ring(slot, wait, fill) && level_at(marks, fill, LEVEL_OPEN) < level_of(wait->group))
		return false;
	wait->is_past_mark = true;
	wait->fill_past_red = max(wait->fill_past_red, excess(fill, marks->red));
	return true;
}

static __always_inline bool is_reschedule_due(void)
{
	return READ_ONCE(bpf_get_current_task_btf()->thread_info.flags) & brake.reschedule_flags;
}

/*
 * A kernel that preempts lazily does so at the next tick. It would then skip the program for the CPU's other
 * tasks, which would write with no wait at all. So a wait gives way in the last quarter before a tick, which falls on
 * a multiple of its period. It does so at once if it has seen one, since a hypervisor can pause it past the next.
 */
static __always_inline bool is_preemption_near(const struct wait *wait)
{
	u64 next_tick_ns = (wait->began_ns / brake.tick_ns + 1) * brake.tick_ns;

	return wait->is_preemptible && (READ_ONCE(bpf_get_current_task_btf()->thread_info.flags) & brake.lazy_flag) &&
	       wait->now_ns + brake.tick_ns / 4 >= next_tick_ns;
}

/*
 * A call can go on for thousands of events although a reschedule is due, and to wait after each could hang the CPU.
 * So together those waits put off a switch by one cap's time.
 */
static __always_inline bool has_overstayed(struct cpu_waits *own, struct task_struct *p)
{
	u64 stay = ((u64)p->pid << 32) + p->nvcsw + p->nivcsw;

	if (own->stay != stay || !is_reschedule_due()) {
		own->stay = stay;
		own->overstayed_ns = 0;
	}
	return own->overstayed_ns >= brake.cap_ns;
}

/* Returns whether the wait goes on. */
__noinline int wait_a_step(struct wait *wait)
{
	u64 waited_ns;

	if (!wait)
		return false;
	wait->now_ns = bpf_ktime_get_ns();
	waited_ns = wait->now_ns - wait->began_ns;
	if (wait->now_ns >= wait->next_look_ns) {
		wait->next_look_ns = wait->now_ns + LOOK_PERIOD_NS;
		wait->is_past_mark = false;
		wait->fill_past_red = 0;
		for (u32 slot = 0; slot < MAX_FEEDS && wait->feeds >> slot; slot++)
			if (wait->feeds & (1 << slot))
				is_past_mark(slot, wait);
	}
	if (!wait->is_past_mark || waited_ns >= brake.cap_ns)
		return false;
	if (!is_reschedule_due())
		return true;
	wait->has_given_way = is_preemption_near(wait) ||
			      waited_ns >= least_wait_ns(wait->owed_ns, wait->fill_past_red, brake.cap_ns);
	return !wait->has_given_way;
}

__noinline int wait_some_steps(struct wait *wait)
{
	for (u32 step = 0; step < STEPS_IN_A_LOOP; step++)
		if (!wait_a_step(wait))
			return false;
	return true;
}

__noinline int wait_many_steps(struct wait *wait)
{
	for (u32 step = 0; step < STEPS_IN_A_LOOP; step++)
		if (!wait_some_steps(wait))
			return false;
	return true;
}

/* Has the current task wait, and counts that. */
__noinline int wait_for_rings(struct wait *wait)
{
	struct cpu_waits *own = &cpu_waits[bounded(bpf_get_smp_processor_id(), MAX_CPUS)];
	struct task_struct *p = bpf_get_current_task_btf();
	struct debt *debt;
	u64 waited_ns;

	if (!wait || (wait->is_inside_call && has_overstayed(own, p)))
		return 0;
	wait->owed_ns += own->owed_ns;
	wait->began_ns = bpf_ktime_get_ns();
	for (u32 step = 0; step < STEPS_IN_A_LOOP && wait_many_steps(wait); step++)
		;
	waited_ns = wait->now_ns - wait->began_ns;

	own->owed_ns = wait->is_past_mark ? still_owed_ns(wait->owed_ns, waited_ns, brake.cap_ns) : 0;
	if (wait->is_inside_call && is_reschedule_due())
		own->overstayed_ns += waited_ns;
	own->count++;
	own->given_way += wait->has_given_way;
	own->waited_ns += waited_ns;
	add_count(delays_of(p), COUNT_BRAKE_NS, waited_ns);
	if ((debt = debt_of(p))) {
		keep_debt_through(debt, waited_ns, wait->now_ns);
		debt->wait_credit_ns -= waited_ns;
	}
	return 0;
}
