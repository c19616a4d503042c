/* The queues of each cache domain: their budgets, and putting a task in one. */
#pragma once

#include "shares.h"

/* With more tasks in a queue than can each have a turn in this time, turns shrink. */
#define ROUND_NS (500 * MSEC)
#define SHORTEST_TURN_NS (20 * USEC)
/* A task that floods waits in proportion to what it has written, up to this. */
#define MOST_TICKET_BYTES (256 * KIB)
#define TICKET_STEP_BYTES 128
/* A CPU searches past each task that it may not run, with the queue locked. These bound how many there are. */
#define CROWD_TASKS 64
#define WAITING_CROWD_TASKS 1024

static __always_inline u64 dsq_of(u32 domain, u32 queue)
{
	return domain * QUEUE_SLOTS + queue;
}

static __always_inline u32 queue_length(u32 domain, u32 queue)
{
	s32 length = scx_bpf_dsq_nr_queued(dsq_of(domain, queue));

	return length > 0 ? length : 0;
}

static __always_inline bool is_held_queue(u32 queue)
{
	return queue >= QUEUE_HELD && queue < QUEUE_FIRST;
}

/* The non-primary queues and the held ones. */
static __always_inline bool is_waiting_queue(u32 queue)
{
	return queue > QUEUE_PRIMARY && queue < QUEUE_FIRST;
}

static __always_inline u64 configured_wait_ns(u32 queue)
{
	u64 index = bounded(queue, QUEUE_SLOTS);

	/* A held queue has no waiting time. This is about how long a turn takes to drain. */
	return index < BACKBONE_QUEUES ? waits.wait_ns[index] : 4 * settings.turn_ns;
}

/* A crowded queue's waiting time and its turn shrink together, so its budget stays the same. */
static __always_inline u64 shrunk(u64 time_ns, u32 queue, u32 length)
{
	u64 round_ns = configured_wait_ns(queue) * length * settings.domain_count;

	if (round_ns <= ROUND_NS || settings.keeps_budgets)
		return time_ns;
	return time_ns * ROUND_NS / round_ns;
}

static __always_inline u64 wait_ns_of(u32 queue, u32 length)
{
	return max(shrunk(configured_wait_ns(queue), queue, length), 1);
}

static __always_inline u64 turn_ns_of(u32 queue, u32 length)
{
	return max(shrunk(settings.turn_ns, queue, length), SHORTEST_TURN_NS);
}

static __always_inline u64 early_turn_ns(u32 domain, u32 queue)
{
	u64 cpus = settings.cpus_in_domain[bounded(domain, MAX_DOMAINS)];

	return min(ROUND_NS * cpus / (queue_length(domain, queue) + 1), settings.slice_ns);
}

static __always_inline u64 *picked_ns_of(u32 queue)
{
	return &budgets.picked_ns[bounded(queue, QUEUE_SLOTS)];
}

/* Nobody waits for a budget while the consumer could run dry. */
static __always_inline bool may_serve_early(void)
{
	return !has_strict_budgets() && READ_ONCE(host.pressure) < PRESSURE_PACE;
}

/* Whether an idle CPU would take a task from a waiting queue now. */
static __always_inline bool is_ready(u32 queue, u32 length, u64 now)
{
	if (is_held_queue(queue))
		return !must_wait(queue - QUEUE_HELD);
	return !must_wait(GROUP_FLOODER) &&
	       (may_serve_early() ||
		excess(now, READ_ONCE(*picked_ns_of(queue))) >= wait_ns_of(queue, length));
}

struct tickets {
	u64 of_group[GROUP_SLOTS];
};

/* The last that each cgroup has drawn. */
struct {
	__uint(type, BPF_MAP_TYPE_CGRP_STORAGE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, int);
	__type(value, struct tickets);
} cgroup_tickets SEC(".maps");

static __always_inline u64 *ticket_of(u32 queue)
{
	return &budgets.ticket[bounded(queue, QUEUE_SLOTS)];
}

/* Whether a queue is ordered by tickets. The paper's are FIFO. */
static __always_inline bool has_tickets(u32 queue)
{
	return settings.primary_is_fifo ? is_held_queue(queue) : is_waiting_queue(queue);
}

/*
 * Tasks that flood take turns by their shares of the drain, and by what each has written since its last. The others that
 * are held have no share to go by, and take turns by cgroup, then by task: each cgroup numbers its own from the current turn.
 */
static __always_inline u64 draw_ticket(struct task_struct *p, const struct task *task, u32 length)
{
	u64 index = bounded(task->queue - QUEUE_HELD, GROUP_SLOTS), current = READ_ONCE(*ticket_of(task->queue));
	u64 last = current + length * settings.domain_count;
	struct tickets *cgroup;

	if (task->queue <= QUEUE_HELD + GROUP_FLOODER)
		return current + task->stride * (min(task->unqueued_bytes, MOST_TICKET_BYTES) / TICKET_STEP_BYTES + 1);
	cgroup = bpf_cgrp_storage_get(&cgroup_tickets, p->cgroups->dfl_cgrp, 0, BPF_LOCAL_STORAGE_GET_F_CREATE);
	if (!cgroup)
		return last + 1;
	cgroup->of_group[index] = min(max(cgroup->of_group[index], current), last) + 1;
	return cgroup->of_group[index];
}

static __always_inline void set_flag(u32 *flag)
{
	if (!READ_ONCE(*flag))
		WRITE_ONCE(*flag, true);
}

/*
 * The task's key in the primary queue. One that is inside the kernel may own a lock, so it waits no
 * longer than a task of ordinary weight would. It then stops at its next boundary, and pays.
 */
static __always_inline u64 primary_key(struct task *task, u32 domain)
{
	u64 latest = clock_of(domain) + 4 * settings.slice_ns;

	place(task, domain);
	task->is_borrowing = task->is_in_kernel && is_before(latest, warped_vtime(&task->at));
	return task->is_borrowing ? latest : warped_vtime(&task->at);
}

static __noinline bool may_run_anywhere(struct task_struct *p)
{
	const struct cpumask *online = scx_bpf_get_online_cpumask();
	bool may = bpf_cpumask_subset(online, p->cpus_ptr);

	scx_bpf_put_cpumask(online);
	return may;
}

/* Whether a queue has so many tasks already that one which some CPU may not run must keep out of it. */
static __always_inline bool is_crowded_for(struct task_struct *p, u32 domain, u32 queue, u32 crowd)
{
	return !settings.primary_is_fifo && queue_length(domain, queue) >= crowd && !may_run_anywhere(p);
}

/*
 * The domain whose queue a task goes in. A CPU's own has only the primary and the overdue queue. Those take the
 * tasks that are bound to it, and the rest of a crowd that is bound to some CPUs. Beside such a crowd, the tasks
 * of the other CPUs still have room in the shared queue.
 */
static __always_inline u32 domain_for(struct task_struct *p, u32 queue)
{
	u32 cpu = scx_bpf_task_cpu(p), own = own_domain_of(cpu), shared = domain_of(cpu), crowd;

	if (settings.primary_is_fifo || (queue != QUEUE_PRIMARY && queue != QUEUE_OVERDUE))
		return shared;
	if (p->nr_cpus_allowed == 1)
		return own;
	crowd = READ_ONCE(domain_at(own)->may_have_tasks) ? CROWD_TASKS : 2 * CROWD_TASKS;
	return is_crowded_for(p, shared, queue, crowd) ? own : shared;
}

/* The domain in whose virtual time a task runs on a CPU. */
static __always_inline u32 home_domain(struct task_struct *p, const struct task *task, u32 cpu)
{
	bool is_apart = task->is_kept_apart || (p->nr_cpus_allowed == 1 && !settings.primary_is_fifo);

	return is_apart ? own_domain_of(cpu) : domain_of(cpu);
}

/* For a task that has no record, for want of memory. It costs the clock a slice, so that it starves nobody. */
static __always_inline void insert_unknown(struct task_struct *p, u64 flags)
{
	u32 domain = domain_for(p, QUEUE_PRIMARY);
	u64 dsq = dsq_of(domain, QUEUE_PRIMARY), vtime = clock_of(domain) + settings.slice_ns;

	WRITE_ONCE(domain_at(domain)->vtime, vtime);
	if (settings.primary_is_fifo)
		dsq_insert(p, dsq, settings.slice_ns, flags);
	else
		dsq_insert_ordered(p, dsq, settings.slice_ns, vtime, flags);
	set_flag(&domain_at(domain)->may_have_tasks);
}

static __always_inline void insert(struct task_struct *p, struct task *task, u64 flags)
{
	u32 domain = domain_for(p, task->queue);
	u64 dsq = dsq_of(domain, task->queue);

	task->is_kept_apart = domain >= MAX_DOMAINS;
	/* A consumer competes with nobody, and its raised weight would shrink its siblings' part of the host. */
	count_weight(task, is_waiting_queue(task->queue) || task->queue == QUEUE_FIRST ? 0 : weight_of(p));
	if (task->queue == QUEUE_PRIMARY && !settings.primary_is_fifo) {
		dsq_insert_ordered(p, dsq, settings.slice_ns, primary_key(task, domain), flags);
	} else if (has_tickets(task->queue)) {
		task->ticket = draw_ticket(p, task, queue_length(domain, task->queue));
		dsq_insert_ordered(p, dsq, settings.slice_ns, task->ticket, flags);
	} else {
		dsq_insert(p, dsq, settings.slice_ns, flags);
	}
	set_flag(&domain_at(domain)->may_have_tasks);
	if (is_waiting_queue(task->queue))
		set_flag(&domain_at(domain)->may_have_waiters);
}

/*
 * Moves a task from the queue that is being gone through. A CPU that is going off line no longer
 * asks for tasks, but cannot go until it has run those that are bound to it.
 */
static __always_inline bool move_task(struct bpf_iter_scx_dsq *it, struct task_struct *p,
				      struct task *task, u32 queue)
{
	u32 cpu = scx_bpf_task_cpu(p), domain = domain_for(p, queue);
	bool has_moved;

	task->is_kept_apart = domain >= MAX_DOMAINS;
	if (cpu_at(cpu)->is_offline) {
		has_moved = dsq_move(it, p, SCX(dsq_id_flags, DSQ_LOCAL_ON) | cpu);
		scx_bpf_kick_cpu(cpu, 0);
	} else if (queue == QUEUE_PRIMARY && !settings.primary_is_fifo) {
		place(task, domain);
		has_moved = dsq_move_ordered(it, p, dsq_of(domain, queue), warped_vtime(&task->at));
	} else {
		has_moved = dsq_move(it, p, dsq_of(domain, queue));
	}
	set_flag(&domain_at(domain)->may_have_tasks);
	if (queue == QUEUE_OVERDUE)
		set_flag(&domain_at(domain)->may_have_overdue);
	return has_moved;
}
