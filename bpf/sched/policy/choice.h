/* Which queue a task goes to when its run ends. */
#pragma once

#include "../queues.h"
#include "learned_pass.h"
#include "rules.h"

/* The daemon writes a queue's number here by pidfd, onto the leader of a load that measures that queue. */
struct {
	__uint(type, BPF_MAP_TYPE_TASK_STORAGE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, int);
	__type(value, u32);
} placements SEC(".maps");

static __always_inline u32 look_up_placement(struct task_struct *p)
{
	u32 *queue = READ_ONCE(waits.has_placed_tasks) ?
			     bpf_task_storage_get(&placements, p->group_leader, 0, 0) : NULL;

	return queue ? *queue : 0;
}

/* A load's first thread watches the others, so it is left alone. */
static __always_inline bool is_placed(struct task_struct *p, const struct task *task)
{
	return task->placement && p->pid != p->tgid;
}

static __always_inline u32 queue_by_rules(const struct task *task)
{
	struct rules_input in = {
		.floods = task->group == GROUP_FLOODER && READ_ONCE(host.pacing),
		.pressure = READ_ONCE(host.pressure),
		.task_bytes_per_s = bytes_per_second(&task->rate),
		.drain_bytes_per_s = READ_ONCE(host.drain_bytes_per_s),
		.turn_ns = settings.turn_ns,
		.queue_count = settings.queue_count,
		.cpu_count = settings.cpu_count,
	};

	for (int queue = 0; queue < BACKBONE_QUEUES; queue++)
		in.wait_ns[queue] = waits.wait_ns[queue];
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

	return !settings.paces_every_task && READ_ONCE(host.pacing) &&
	       queue_length(domain, QUEUE_PRIMARY) + queue_length(domain, QUEUE_OVERDUE) >=
		       settings.cpus_in_domain[bounded(domain, MAX_DOMAINS)];
}

/* For a task that floods, at a boundary. */
static __noinline void offer_pass(struct task_struct *p, struct task *task, u64 now)
{
	u64 *credit = credit_of(p);
	bool passes;

	/* Passes must not keep one flood behind another. So one that lags gets them, and meanwhile no other. */
	if (task->lag)
		WRITE_ONCE(budgets.lagged_ns, now);
	else if (excess(now, READ_ONCE(budgets.lagged_ns)) < LAG_MEMORY_NS)
		return;
	if (!credit || *credit < pass_size_bytes())
		return;
	passes = rules_pass(task->bursts.demand_bytes_per_s, READ_ONCE(host.drain_bytes_per_s),
			    *credit >= most_credit_bytes() / 2);
	if (task->lag)
		passes = true;
	else if (learner_of(task))
		passes = learned_pass(task, *credit, passes, now);
	if (passes)
		grant_pass(task, credit);
}

static __always_inline u32 choose_queue(struct task_struct *p, struct task *task, const struct run *run,
					u64 now)
{
	struct learner *learner = learner_of(task);
	u32 group, queue;
	bool holds;

	if (task->may_be_throttled && task->spent_share_id)
		return QUEUE_THROTTLED;
	if (!run->at_boundary || run->exempt)
		return prompt_queue(p, task);
	if (task->group == GROUP_FLOODER && READ_ONCE(host.pacing) && !has_strict_budgets())
		offer_pass(p, task, now);
	group = task->group;
	holds = run->has_made_events && must_wait(group);
	if (is_placed(p, task))
		queue = min(task->placement, settings.queue_count);
	/* A flood with many tasks spends every queue's budget, and one with few could not keep up in a slow one. */
	else if (task->lag && group == GROUP_FLOODER && READ_ONCE(host.pacing) && !settings.paces_every_task)
		queue = task->lag == LAG_A_BURST ? QUEUE_PRIMARY : QUEUE_PRIMARY + 1;
	/* The network is asked only about a task that is paced, so that no model can slow any other. */
	else if (learner && (settings.paces_every_task ||
			     (group == GROUP_FLOODER && READ_ONCE(host.pacing) && !model_decides_passes())))
		queue = learned_queue(learner, task, holds, now);
	else
		queue = queue_by_rules(task);
	if (queue == QUEUE_PRIMARY && group == GROUP_FLOODER && is_primary_full(p))
		queue = QUEUE_PRIMARY + 1;
	return holds ? QUEUE_HELD + group : queue;
}
