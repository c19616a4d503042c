/* One stay of a task on a CPU: starting it, accounting for it, and where the task goes after. */
#pragma once

#include "learned.h"
#include "queues.h"
#include "rules.h"

static __always_inline u32 queue_by_rules(const struct task *task, const struct run *run)
{
	struct rules_input in = {
		.floods = floods(run) && READ_ONCE(host.pacing),
		.pressure = READ_ONCE(host.pressure),
		.task_bytes_per_s = bytes_per_cpu_second(task),
		.drain_bytes_per_s = READ_ONCE(host.drain_bytes_per_s),
		.turn_ns = settings.turn_ns,
		.queue_count = settings.queue_count,
		.cpu_count = settings.cpu_count,
	};

	for (int queue = 0; queue < BACKBONE_QUEUES; queue++)
		in.wait_ns[queue] = host.wait_ns[queue];
	return rules_queue(&in);
}

/* Where a task goes that may not be made to wait. */
static __always_inline u32 prompt_queue(struct task_struct *p, struct task *task)
{
	return goes_first(p, task) ? QUEUE_FIRST : QUEUE_PRIMARY;
}

/*
 * For a task that floods. With one task waiting for each CPU, none will idle, and a crowd of
 * flooders would only delay the tasks that do not flood.
 */
static __always_inline bool is_primary_full(struct task_struct *p)
{
	u32 domain = domain_of(scx_bpf_task_cpu(p));

	return !settings.is_paper && READ_ONCE(host.pacing) &&
	       queue_length(domain, QUEUE_PRIMARY) + queue_length(domain, QUEUE_OVERDUE) >=
		       settings.cpus_in_domain[bounded(domain, MAX_DOMAINS)];
}

static __always_inline u32 next_queue(struct task_struct *p, struct task *task, struct run *run,
				      struct learner *learner, u64 now)
{
	u32 group = group_of(run), queue;
	bool holds;

	if (run->at_boundary && task->spent_share_id)
		return QUEUE_THROTTLED;
	if (!run->at_boundary || run->exempt)
		return prompt_queue(p, task);
	holds = run->has_made_events && is_held(group);
	if (is_placed(p, task))
		queue = min(task->role - ROLE_PLACED, settings.queue_count);
	/* `learned` asks only about a task that floods, so that no model can slow any other. */
	else if (learner && (settings.is_paper || (group == GROUP_FLOODER && READ_ONCE(host.pacing))))
		queue = learned_queue(learner, task, holds, now);
	else
		queue = queue_by_rules(task, run);
	if (queue == QUEUE_PRIMARY && floods(run) && is_primary_full(p))
		queue = QUEUE_PRIMARY + 1;
	return holds ? QUEUE_HELD + group : queue;
}

static __noinline void start_run(struct task_struct *p, struct task *task, u32 cpu_id, u64 now)
{
	struct cpu *cpu = cpu_at(cpu_id);
	struct run *run = &cpu->run;
	u64 turn_ns = excess(settings.turn_ns, task->turn_used_ns);

	follow_cgroup(p, task);
	count_weight(task, weight_of(p));
	place(task, home_domain(p, cpu_id));
	if (task->queue == QUEUE_PRIMARY && !task->is_borrowing && !cpu->took_overdue)
		advance_clock(&task->at, cpu_id);
	if (!task->is_unlimited)
		charge_shares(task, 0, now);
	run->stops_at_boundary = task->spent_share_id || task->is_borrowing;
	task->is_borrowing = false;
	cpu->took_overdue = false;
	follow_start(task, run, now);
	if (task->slept_ns)
		fade_debt(task, excess(now, task->slept_ns));
	task->slept_ns = 0;

	run->paced = is_waiting_queue(task->queue);
	if (run->paced)
		turn_ns = cpu->next_turn_ns;
	/* An overdue task ran out of turn, with no time, and does not move the tickets on. */
	if (is_held_queue(task->queue) && turn_ns) {
		u64 *ticket = &contended.ticket[bounded(task->queue - QUEUE_HELD, GROUP_SLOTS)];

		WRITE_ONCE(*ticket, max(*ticket, task->ticket));
	}
	task->turn_used_ns = excess(settings.turn_ns, turn_ns);
	task->queue = prompt_queue(p, task);

	run->started_ns = now;
	run->turn_ends_ns = now + turn_ns;
	run->vtime = shared_vtime(&task->at);
	run->utime = p->utime;
	run->stime = p->stime;
	run->bytes = 0;
	run->exempt = is_exempt(p, task);
	run->at_boundary = false;
	run->yield_after_call = false;
	run->bytes_past_red = 0;
	run->unchecked = task->unchecked;
	run->has_made_events = task->unchecked;
	run->takes_turns = !run->exempt && (settings.is_paper || is_placed(p, task));
	judge(p, task, run, now);
	run->active = true;
}

/* Charges the task for the run so far, and decides its queue. */
static __noinline void settle_run(struct task_struct *p, struct task *task, u32 cpu, u64 now)
{
	struct run *run = &cpu_at(cpu)->run;
	u64 ran_ns = excess(now, run->started_ns);
	struct learner *learner = learner_of(task);

	run->unchecked |= make_events(run, cpu);
	task->unchecked = run->unchecked && !run->at_boundary;
	charge(task, run->bytes, ran_ns);
	if (learner)
		learner->behaviour.runtime_ns += ran_ns;
	charge_cpu(task, weight_of(p), ran_ns, now);
	task->turn_used_ns = run->at_boundary ? 0 : task->turn_used_ns + ran_ns;
	run->started_ns = now;
	judge(p, task, run, now);
	task->queue = next_queue(p, task, run, learner, now);
	if (is_waiting_queue(task->queue) && floods(run))
		note_producer(p, task, cpu, now, false);
}
