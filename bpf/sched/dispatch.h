/* What a CPU runs next. */
#pragma once

#include "progress.h"
#include "runs.h"
#include "throttle.h"

/* How far to look in the primary queue for a task that may run here. */
#define MAX_HEADS 8
/* Once pacing has ended, a turn for a task that waits only brings it back to the primary queue. */
#define CALM_PRIMARY_SLICES 4
#define BALANCE_PERIOD_NS (8 * MSEC)
/* What a task gets to leave a probe or an RCU section. It yields when its call ends, or at a tick. */
#define PROBE_GRACE_NS (100 * USEC)
/* Other code disables migration too, and either kind of section can be long. */
#define PROBE_PATIENCE_NS (50 * MSEC)

/* Moves the first task that may run here from a queue to this CPU. */
__noinline int take(u32 domain, u32 queue)
{
	struct cpu *cpu = cpu_at(bpf_get_smp_processor_id());

	if (!dsq_move_to_local(dsq_of(domain, queue)))
		return false;
	cpu->picks[bounded(queue, QUEUE_SLOTS)]++;
	cpu->is_out_of_turn = queue == QUEUE_OVERDUE;
	cpu->next_turn_ns =
		is_waiting_queue(queue) ? turn_ns_of(queue, queue_length(domain, queue)) : 0;
	return true;
}

static __always_inline bool has_own_tasks(u32 cpu)
{
	return READ_ONCE(domain_at(own_domain_of(cpu))->may_have_tasks);
}

/* When the head of an overdue queue began to wait. With none, the latest time that there is. */
__noinline u64 overdue_since_ns(u32 domain)
{
	struct task_struct *p;

	bpf_for_each(scx_dsq, p, dsq_of(domain, QUEUE_OVERDUE), 0) {
		struct task *task = task_of(p);

		return task ? task->queued_ns : 0;
	}
	return ~0ULL;
}

/* From a cache domain's overdue queue or this CPU's own, whichever's head has waited longer. */
__noinline int take_overdue(u32 domain, u64 now)
{
	u32 own = own_domain_of(bpf_get_smp_processor_id());
	bool has_own = may_have_overdue(own), has_shared = may_have_overdue(domain);
	bool own_is_first = has_own && (!has_shared || overdue_since_ns(own) <= overdue_since_ns(domain));

	if (!(own_is_first && take(own, QUEUE_OVERDUE)) && !(has_shared && take(domain, QUEUE_OVERDUE)) &&
	    !(has_own && !own_is_first && take(own, QUEUE_OVERDUE)))
		return false;
	limit_overdue_turn(queue_length(own, QUEUE_OVERDUE) + queue_length(domain, QUEUE_OVERDUE), now);
	return true;
}

/*
 * The queue of those who go first, and the overdue one. When both have tasks they alternate, so
 * that a consumer with many busy threads starves nobody.
 */
__noinline int take_urgent(u32 domain, u64 now, bool prev_goes_first)
{
	u32 cpu = bpf_get_smp_processor_id();
	bool overdue_is_first = ++cpu_at(cpu)->urgent_looks & 1;

	sweep(domain, now);
	if (has_own_tasks(cpu))
		sweep(own_domain_of(cpu), now);
	if (!prev_goes_first && may_cut_in(domain, now) && take(domain, QUEUE_PRIMARY))
		return true;
	if (overdue_is_first && take_overdue(domain, now))
		return true;
	return take(domain, QUEUE_FIRST) ||
	       (!overdue_is_first && !prev_goes_first && take_overdue(domain, now));
}

/* Held tasks whose group has been released, the least to blame first. */
__noinline int take_released(u32 domain)
{
	for (int group = GROUPS - 1; group >= 0; group--)
		if (!must_wait(group) && take(domain, QUEUE_HELD + group))
			return true;
	return false;
}

/* Takes from the hungriest non-primary queue, unless the primary is hungrier. */
__noinline int take_hungriest(u32 domain, u64 now, bool primary_has_task)
{
	u64 picked_ns[8] = { READ_ONCE(domain_at(domain)->primary_picked_ns) };
	struct hunger hunger = {
		.occupied = primary_has_task << QUEUE_PRIMARY,
		.elapsed_ns = { excess(now, picked_ns[QUEUE_PRIMARY]) },
		.wait_ns = { waits.wait_ns[QUEUE_PRIMARY] },
	};
	u64 *budget, spent_ns;
	int queue;

	if (must_wait(GROUP_FLOODER))
		return false;
	for (queue = 1; queue < BACKBONE_QUEUES; queue++) {
		u32 length = queue_length(domain, queue);

		picked_ns[queue] = READ_ONCE(*picked_ns_of(queue));
		hunger.occupied |= (length > 0) << queue;
		hunger.elapsed_ns[queue] = excess(now, picked_ns[queue]);
		hunger.wait_ns[queue] = wait_ns_of(queue, length);
	}
	queue = hungriest_queue(&hunger);
	if (queue <= QUEUE_PRIMARY)
		return false;

	/* The budget is the host's: of all the CPUs that find a queue eligible, one gets the turn. */
	budget = picked_ns_of(queue);
	spent_ns = picked_ns[bounded(queue, 8)];
	if (__sync_val_compare_and_swap(budget, spent_ns, now) != spent_ns)
		return false;
	if (take(domain, queue))
		return true;
	__sync_val_compare_and_swap(budget, now, spent_ns);
	return false;
}

/* From the queues where tasks wait, as far as the guard, the budgets and the primary's bound allow. */
__noinline int take_waiter(u32 domain, u64 now, bool primary_has_task)
{
	struct domain *state = domain_at(domain);
	bool primary_is_due = primary_has_task && excess(now, state->primary_picked_ns) >=
							  waits.wait_ns[QUEUE_PRIMARY];

	if (!READ_ONCE(state->may_have_waiters))
		return false;
	return take_hungriest(domain, now, primary_has_task) ||
	       (!primary_is_due && take_released(domain));
}

/* For a CPU that would otherwise idle. */
__noinline int take_spare(u32 domain)
{
	if (!READ_ONCE(domain_at(domain)->may_have_waiters))
		return false;
	if (take_released(domain))
		return true;
	if (!may_serve_early() || must_wait(GROUP_FLOODER))
		return false;
	for (u32 queue = BACKBONE_QUEUES - 1; queue > QUEUE_PRIMARY; queue--) {
		if (take(domain, queue)) {
			struct cpu *cpu = cpu_at(bpf_get_smp_processor_id());

			cpu->early_picks++;
			/* No budget is being spent, so save switches. */
			cpu->next_turn_ns = early_turn_ns(domain, queue);
			return true;
		}
	}
	return false;
}

/*
 * Whether the head of the primary queue is owed a CPU more than a task at `vtime` is. A task that
 * cannot run here is no rival.
 */
__noinline int primary_head_is_behind(u32 domain, u64 vtime)
{
	struct task_struct *p;
	u32 seen = 0;

	bpf_for_each(scx_dsq, p, dsq_of(domain, QUEUE_PRIMARY), 0) {
		if (is_before(vtime, WITH_SCX(p)->scx.dsq_vtime))
			return false;
		if (bpf_cpumask_test_cpu(bpf_get_smp_processor_id(), p->cpus_ptr) || ++seen == MAX_HEADS)
			return true;
	}
	return false;
}

/* Of the head of this CPU's own queue, in the time of its cache domain. */
__noinline u64 own_head_vtime(u32 own)
{
	struct task_struct *p;

	bpf_for_each(scx_dsq, p, dsq_of(own, QUEUE_PRIMARY), 0)
		return WITH_SCX(p)->scx.dsq_vtime + domain_at(own)->vtime_offset;
	return 0;
}

/* Takes whichever head is furthest behind, of the domain's queue and this CPU's own, unless a rival is. */
__noinline int take_primary(u32 domain, bool has_shared, bool has_own, bool has_rival, u64 rival_vtime)
{
	u32 own = own_domain_of(bpf_get_smp_processor_id());

	if (has_own) {
		u64 vtime = own_head_vtime(own);

		has_own = !has_rival || !is_before(rival_vtime, vtime);
		rival_vtime = has_own ? vtime : rival_vtime;
		has_rival = true;
	}
	if (has_shared &&
	    (!has_rival || settings.primary_is_fifo || primary_head_is_behind(domain, rival_vtime)) &&
	    take(domain, QUEUE_PRIMARY))
		return true;
	return has_own && take(own, QUEUE_PRIMARY);
}

/* Whether tasks that are bound to this CPU wait in its primary queue. */
static __always_inline bool check_own_queue(u32 cpu)
{
	u32 own = own_domain_of(cpu);

	if (!has_own_tasks(cpu))
		return false;
	if (queue_length(own, QUEUE_PRIMARY))
		return true;
	if (!may_have_overdue(own))
		WRITE_ONCE(domain_at(own)->may_have_tasks, false);
	return false;
}

/* Busy domains never steal, so now and then each compares itself with one other. */
__noinline int take_from_busier_domain(u32 domain, u64 now)
{
	struct domain *state = domain_at(domain);
	u64 our_cpus = settings.cpus_in_domain[bounded(domain, MAX_DOMAINS)], their_cpus;
	u32 other;

	if (settings.domain_count == 1 || excess(now, state->balanced_ns) < BALANCE_PERIOD_NS)
		return false;
	state->balanced_ns = now;
	other = (domain + 1 + state->next_to_balance++ % (settings.domain_count - 1)) %
		settings.domain_count;
	/* Real-time tasks may have taken all of its CPUs. */
	if (take_urgent(other, now, false))
		return true;
	their_cpus = settings.cpus_in_domain[bounded(other, MAX_DOMAINS)];
	return excess(queue_length(other, QUEUE_PRIMARY), 1) * our_cpus >=
		       (queue_length(domain, QUEUE_PRIMARY) + 1) * their_cpus &&
	       take(other, QUEUE_PRIMARY);
}

/* Everything that an otherwise idle CPU may take from a domain. */
__noinline int take_any(u32 domain, u64 now)
{
	return take_urgent(domain, now, false) || take(domain, QUEUE_PRIMARY) ||
	       take_waiter(domain, now, false) || take_spare(domain);
}

/* The flags only save idle CPUs a search, and the timer sets them again for a task that they miss. */
__noinline int clear_flags_if_empty(u32 domain)
{
	struct domain *state = domain_at(domain);

	if (READ_ONCE(state->may_have_tasks) && !READ_ONCE(state->may_have_waiters) &&
	    !queue_length(domain, QUEUE_PRIMARY))
		WRITE_ONCE(state->may_have_tasks, false);
	return 0;
}

__noinline int steal(u32 home, u64 now)
{
	u32 distance;

	if (settings.domain_count == 1)
		return false;
	clear_flags_if_empty(home);
	bpf_for(distance, 1, settings.domain_count) {
		u32 domain = (home + distance) % settings.domain_count;

		if (READ_ONCE(domain_at(domain)->may_have_tasks) && take_any(domain, now))
			return true;
	}
	return false;
}

/* Returns true if nothing was taken and `prev`, a runnable task or NULL, should go on. */
static __always_inline bool take_next(u32 domain, const struct task *prev, u64 now)
{
	bool prev_goes_first = prev && prev->queue == QUEUE_FIRST;
	bool prev_is_primary = prev && prev->queue == QUEUE_PRIMARY;
	struct cpu *cpu = cpu_at(bpf_get_smp_processor_id());
	bool has_shared, has_own, has_primary;

	release_throttled(now);
	if (is_resting(bpf_get_smp_processor_id()))
		return !take(domain, QUEUE_FIRST) && prev_goes_first;
	if (take_urgent(domain, now, prev_goes_first))
		return false;
	if (prev_goes_first)
		return true;

	has_shared = queue_length(domain, QUEUE_PRIMARY);
	has_own = check_own_queue(bpf_get_smp_processor_id());
	has_primary = prev_is_primary || has_shared || has_own;
	/* Its turn is a slice, for however many tasks. With one task a turn, services that run briefly would starve. */
	if (!(has_primary && now < cpu->primary_until_ns) && take_waiter(domain, now, has_primary)) {
		cpu->primary_until_ns = 0;
		return false;
	}
	if (has_primary) {
		if (now >= cpu->primary_until_ns && !has_strict_budgets())
			cpu->primary_until_ns = now + (READ_ONCE(host.pacing) ? 1 : CALM_PRIMARY_SLICES) * settings.slice_ns;
		WRITE_ONCE(domain_at(domain)->primary_picked_ns, now);
		if (take_from_busier_domain(domain, now) ||
		    take_primary(domain, has_shared, has_own, prev_is_primary, prev ? shared_vtime(&prev->at) : 0))
			return false;
	}
	if (!prev_is_primary && !take_spare(domain))
		steal(domain, now);
	return prev_is_primary;
}

static __always_inline void dispatch(u32 cpu, struct task_struct *prev)
{
	bool in_probe = may_be_in_probe(bpf_get_current_task_btf());
	struct run *run = &cpu_at(cpu)->run;
	u64 now = bpf_ktime_get_ns();
	struct task *task;

	cpu_at(cpu)->preempt_at_ns = 0;
	cpu_at(cpu)->is_out_of_turn = false;
	if (!prev || !(WITH_SCX(prev)->scx.flags & SCX(ent_flags, TASK_QUEUED)) || !(task = task_of(prev))) {
		rest_if_past_red(cpu, now);
		take_next(domain_of(cpu), NULL, now);
		return;
	}
	if ((in_probe || is_in_rcu_section(prev)) && !run->at_boundary &&
	    now - run->started_ns < PROBE_PATIENCE_NS) {
		run->yield_after_call = true;
		set_slice(prev, PROBE_GRACE_NS);
		return;
	}
	end_run(prev, task, cpu, now);
	rest_if_past_red(cpu, now);
	if (take_next(domain_of(cpu), task, now)) {
		start_run(prev, task, cpu, now);
		set_slice(prev, settings.slice_ns);
	}
}
