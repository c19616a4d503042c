/* One stay of a task on a CPU: starting it, accounting for it, and where the task goes after. */
#pragma once

#include "../blame/delays.h"
#include "frequency.h"
#include "policy/choice.h"
#include "stop.h"

/* Gives a task a new record, at the present time of this CPU's domain. NULL if there is no memory for one. */
static __noinline struct task *start_task(struct task_struct *p, u64 now)
{
	struct task *task = add_task(p);

	if (!task)
		return NULL;
	/* It may be left from an earlier attachment. */
	__builtin_memset(task, 0, sizeof(*task));
	task->slept_ns = now;
	task->at.domain = domain_of(bpf_get_smp_processor_id());
	task->at.vtime = clock_of(task->at.domain);
	task->group = GROUP_BYSTANDER;
	return task;
}

/* For the time since the last call. */
static __always_inline void follow_load(u32 cpu, bool was_busy, u64 now)
{
	struct cpu_load *own = &cpu_loads[bounded(cpu, MAX_CPUS)];

	own->load = load_after(own->load, excess(now, own->updated_ns), was_busy);
	own->updated_ns = now;
	if (own->level != performance_level(own->load)) {
		own->level = performance_level(own->load);
		scx_bpf_cpuperf_set(cpu, own->level);
	}
}

/*
 * A turn lasts until a tick, which a limit cannot pay for each of hundreds of threads. So while its limit is spent,
 * a task that may wait where it is gets an *empty* turn: the kick lands before it has moved on. That is enough for the
 * kernel's watchdog, and the task keeps its place in its share's queue.
 */
static __always_inline void empty_turn_if_spent(struct task *task, u32 cpu)
{
	if (task->may_be_throttled && task->spent_share_id) {
		cpu_at(cpu)->run.at_boundary = true;
		scx_bpf_kick_cpu(cpu, SCX(kick_flags, KICK_PREEMPT));
	} else {
		task->throttled_ns = 0;
	}
	task->may_be_throttled = false;
}

static __noinline void start_run(struct task_struct *p, struct task *task, u32 cpu_id, u64 now)
{
	struct cpu *cpu = cpu_at(cpu_id);
	struct run *run = &cpu->run;
	u64 turn_ns = excess(settings.turn_ns, task->turn_used_ns);

	follow_cgroup(p, task);
	count_weight(task, goes_first(p, task) ? 0 : weight_of(p));
	place(task, home_domain(p, task, cpu_id));
	if (task->queue == QUEUE_PRIMARY && !task->is_borrowing && !cpu->is_out_of_turn)
		advance_clock(&task->at, cpu_id);
	if (task->unlimited_epoch != READ_ONCE(limits_epoch))
		charge_shares(task, 0, now);
	run->stops_at_boundary = task->spent_share_id || task->is_borrowing;
	task->is_borrowing = false;
	cpu->is_out_of_turn = false;
	follow_start(task, run, now);
	if (task->slept_ns) {
		fade_recent(&task->rate, excess(now, task->slept_ns));
		begin_burst(&task->bursts, excess(now, task->slept_ns));
	}
	task->slept_ns = 0;

	run->paced = is_waiting_queue(task->queue);
	if (run->paced) {
		turn_ns = cpu->next_turn_ns;
		task->unqueued_bytes = 0;
	}
	/* An overdue task ran out of turn, with no time, and does not move the tickets on. */
	if (has_tickets(task->queue) && turn_ns)
		WRITE_ONCE(*ticket_of(task->queue), max(*ticket_of(task->queue), task->ticket));
	task->turn_used_ns = excess(settings.turn_ns, turn_ns);
	task->queue = prompt_queue(p, task);

	run->started_ns = now;
	/* A pass takes the place of a turn. */
	run->turn_ends_ns = task->pass_bytes ? now : now + turn_ns;
	run->pass_bytes = task->pass_bytes;
	run->vtime = shared_vtime(&task->at);
	run->utime = p->utime;
	run->stime = p->stime;
	run->bytes = 0;
	run->counted_bytes = growth_at(cpu_id)->bytes;
	run->rested_bytes = growth_at(cpu_id)->bytes_past_red;
	run->group = task->group;
	run->exempt = is_exempt(p, &task->role);
	run->at_boundary = false;
	run->yield_after_call = false;
	run->unchecked = task->unchecked;
	run->has_made_events = task->unchecked;
	task->placement = look_up_placement(p);
	run->takes_turns = !run->exempt && (settings.paces_every_task || is_placed(p, task));
	run->active = true;
	verdict_at(cpu_id)->calls_before_stop = run->exempt ? 0 : CALLS_BEFORE_STOP;
	empty_turn_if_spent(task, cpu_id);
}

/* For a task that was delayed, and is about to run. */
static __noinline void count_delay(struct task_struct *p, struct task *task, u32 cpu, u64 now)
{
	u64 waited_ns = task->queued_ns ? excess(now, task->queued_ns) : 0;
	struct delays *delays = delays_of(p);

	if (task->delay == DELAY_HELD) {
		cpu_at(cpu)->held_ns += waited_ns;
		add_count(delays, COUNT_SCHEDULER_NS, waited_ns);
	} else {
		add_count(delays, COUNT_THROTTLED_NS, waited_ns);
	}
	task->delay = DELAY_NONE;
}

/* For a task that is about to run. Its debt has stood still while it was in a queue. */
static __always_inline void end_wait(struct task_struct *p, struct task *task, u64 now)
{
	struct debt *debt = task->debt_bytes && task->queued_ns ? debt_of(p) : NULL;
	u64 waited_ns = task->queued_ns ? excess(now, task->queued_ns) : 0;

	if (debt) {
		keep_debt_through(debt, waited_ns, now);
		debt->run_delay_ns += waited_ns;
	}
	follow_wait(task, waited_ns);
	task->queued_ns = 0;
}

/* Has the guard judge a task by all that it has written. Returns its debt, unless it is beyond blame. */
static __always_inline struct debt *take_verdict(struct task_struct *p, struct task *task, u32 cpu, u64 now)
{
	struct run *run = &cpu_at(cpu)->run;
	struct debt *debt;

	look_now(p, cpu);
	run->unchecked |= count_events(run, cpu);
	task->unchecked = run->unchecked && !run->at_boundary;
	debt = is_under_pressure() && !run->exempt ? debt_of(p) : NULL;
	if (debt && is_verdict_stale(debt))
		judge(p, debt, now);
	task->group = debt ? group_of(debt) : GROUP_BYSTANDER;
	task->debt_bytes = debt ? owed_bytes(debt) : 0;
	task->lag = debt ? debt->lag : LAG_NONE;
	task->stride = debt ? debt->stride : SHORTEST_STRIDE;
	task->bursts.demand_bytes_per_s = debt ? bytes_per_second(&debt->recent) : 0;
	return debt;
}

/* What the policies go by: the task's rate, its runtime, and how much of its turn it has had. */
static __always_inline void measure_run(struct task *task, const struct run *run, u64 ran_ns)
{
	add_recent(&task->rate, run->bytes, ran_ns);
	task->bursts.bytes += run->bytes;
	follow_run(task, ran_ns, run->bytes);
	task->turn_used_ns = run->at_boundary ? 0 : task->turn_used_ns + ran_ns;
}

/* A load that measures a queue is nobody's alarm. */
static __always_inline void name_if_slowed(struct task_struct *p, struct task *task, struct debt *debt,
					   u32 cpu, u64 now)
{
	if (debt && is_waiting_queue(task->queue) && !task->placement &&
	    (task->group <= GROUP_IN_FLOODING_CGROUP || is_flooding_reader(debt)))
		name_producer(p, debt, &(struct naming){ now, bytes_per_second(&task->rate), cpu });
}

/* Blame, learning, the cgroups' shares and the policy each take in the run so far. It may yet go on. */
static __noinline void end_run(struct task_struct *p, struct task *task, u32 cpu, u64 now)
{
	struct run *run = &cpu_at(cpu)->run;
	u64 ran_ns = excess(now, run->started_ns);
	struct debt *debt = take_verdict(p, task, cpu, now);

	measure_run(task, run, ran_ns);
	if (task->group == GROUP_FLOODER && run->bytes)
		__sync_fetch_and_sub(&budgets.room_bytes, run->bytes);
	settle_pass(p, task, run->bytes);
	charge_cpu(task, weight_of(p), ran_ns, now);
	task->may_be_throttled = run->at_boundary || is_stoppable_io_worker(p);
	task->queue = choose_queue(p, task, run, now);
	name_if_slowed(p, task, debt, cpu, now);
	run->started_ns = now;
	run->bytes = 0;
	run->pass_bytes = task->pass_bytes;
}
