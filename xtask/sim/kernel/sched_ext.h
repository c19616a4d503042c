/* The kernel's side of sched_ext, as Linux 6.18 has it: dispatch queues, idle CPUs, kicks, and a switch. */
#pragma once

#include "maps.h"

#define CPU_WORDS (MAX_CPUS / 64)

/* What the programs see of the time and place, and what they ask of the simulator. `kernel.rs` has its like. */
static struct context {
	u64 now_ns;
	u64 timer_ns;
	u64 random;
	u64 kicked[CPU_WORDS]; /* a bit for each CPU that must reschedule */
	u32 cpu;
	u32 reported_bytes;
	u8 reported[4096];
} context;

static struct runqueue {
	struct thread *current; /* NULL if it idles */
	struct dsq local;
	u64 charged_ns;
	bool is_marked_idle;
} runqueues[MAX_CPUS];

static struct thread idle_thread = { .task.flags = PF_KTHREAD };
static struct dsq dsqs[DOMAIN_SLOTS * QUEUE_SLOTS];

static u64 bpf_ktime_get_ns(void)
{
	return context.now_ns;
}

static u32 bpf_get_prandom_u32(void)
{
	context.random = context.random * 6364136223846793005ULL + 1442695040888963407ULL;
	return context.random >> 32;
}

static u32 bpf_get_smp_processor_id(void)
{
	return context.cpu;
}

static struct task_struct *bpf_get_current_task_btf(void)
{
	return &(runqueues[context.cpu].current ?: &idle_thread)->task;
}

static long bpf_task_pt_regs(struct task_struct *p)
{
	return (long)&((struct thread *)p)->registers;
}

static long bpf_timer_start(struct bpf_timer *timer, u64 delay_ns, u64 flags)
{
	context.timer_ns = context.now_ns + delay_ns;
	return 0;
}

static long bpf_ringbuf_output(void *ring, void *data, u64 bytes, u64 flags)
{
	if (ring != &transitions || context.reported_bytes + bytes > sizeof(context.reported))
		return -ENOMEM;
	__builtin_memcpy(context.reported + context.reported_bytes, data, bytes);
	context.reported_bytes += bytes;
	return 0;
}

static struct dsq *dsq_at(u64 id)
{
	if (id & REAL_DSQ_LOCAL)
		return &runqueues[id == REAL_DSQ_LOCAL ? context.cpu : (u32)id].local;
	return &dsqs[id];
}

static void unlink_thread(struct thread *thread)
{
	struct dsq *dsq = thread->dsq;

	if (!dsq)
		return;
	*(thread->previous ? &thread->previous->next : &dsq->head) = thread->next;
	*(thread->next ? &thread->next->previous : &dsq->tail) = thread->previous;
	dsq->length--;
	thread->dsq = NULL;
}

/* With NULL, at the head. */
static void link_after(struct thread *thread, struct dsq *dsq, struct thread *previous)
{
	thread->dsq = dsq;
	thread->previous = previous;
	thread->next = previous ? previous->next : dsq->head;
	*(previous ? &previous->next : &dsq->head) = thread;
	*(thread->next ? &thread->next->previous : &dsq->tail) = thread;
	dsq->length++;
}

static void append(struct thread *thread, struct dsq *dsq)
{
	unlink_thread(thread);
	link_after(thread, dsq, dsq->tail);
}

static void insert_by_key(struct thread *thread, u64 id, u64 key)
{
	struct thread *previous;

	unlink_thread(thread);
	thread->scx.scx.dsq_vtime = key;
	thread->key = thread->rival_key && is_waiting_queue(id % QUEUE_SLOTS) ? thread->rival_key : key;
	previous = dsq_at(id)->tail;
	while (previous && is_before(thread->key, previous->key))
		previous = previous->previous;
	link_after(thread, dsq_at(id), previous);
}

void scx_bpf_dsq_insert(struct task_struct *p, u64 id, u64 slice_ns, u64 flags)
{
	WITH_SCX(p)->scx.slice = slice_ns;
	append((struct thread *)p, dsq_at(id));
}

void scx_bpf_dsq_insert_vtime(struct task_struct *p, u64 id, u64 slice_ns, u64 key, u64 flags)
{
	WITH_SCX(p)->scx.slice = slice_ns;
	insert_by_key((struct thread *)p, id, key);
}

/* Every task may run anywhere. */
bool scx_bpf_dsq_move_to_local(u64 id)
{
	struct thread *head = dsq_at(id)->head;

	if (head)
		append(head, dsq_at(REAL_DSQ_LOCAL));
	return head;
}

bool scx_bpf_dsq_move(struct bpf_iter_scx_dsq *it, struct task_struct *p, u64 id, u64 flags)
{
	append((struct thread *)p, dsq_at(id));
	return true;
}

void scx_bpf_dsq_move_set_vtime(struct bpf_iter_scx_dsq *it, u64 key)
{
	it->opaque[1] = key;
}

bool scx_bpf_dsq_move_vtime(struct bpf_iter_scx_dsq *it, struct task_struct *p, u64 id, u64 flags)
{
	insert_by_key((struct thread *)p, id, it->opaque[1]);
	return true;
}

int bpf_iter_scx_dsq_new(struct bpf_iter_scx_dsq *it, u64 id, u64 flags)
{
	it->opaque[0] = (u64)dsq_at(id)->head;
	return 0;
}

struct task_struct *bpf_iter_scx_dsq_next(struct bpf_iter_scx_dsq *it)
{
	struct thread *thread = (void *)it->opaque[0];

	if (thread)
		it->opaque[0] = (u64)thread->next;
	return (void *)thread;
}

s32 scx_bpf_dsq_nr_queued(u64 id)
{
	return dsq_at(id)->length;
}

bool scx_bpf_test_and_clear_cpu_idle(s32 cpu)
{
	bool was_idle = runqueues[cpu].is_marked_idle;

	runqueues[cpu].is_marked_idle = false;
	return was_idle;
}

s32 scx_bpf_pick_idle_cpu(struct cpumask *allowed, u64 flags)
{
	for (u32 offset = 0; offset < settings.cpu_count; offset++)
		if (scx_bpf_test_and_clear_cpu_idle((context.cpu + offset) % settings.cpu_count))
			return (context.cpu + offset) % settings.cpu_count;
	return -EBUSY;
}

s32 scx_bpf_select_cpu_dfl(struct task_struct *p, s32 previous, u64 flags, bool *is_idle)
{
	s32 cpu = scx_bpf_test_and_clear_cpu_idle(previous) ? previous : scx_bpf_pick_idle_cpu(NULL, 0);

	*is_idle = cpu >= 0;
	/* A task that is then put in "the local queue" goes to that CPU's. */
	context.cpu = *is_idle ? cpu : previous;
	return context.cpu;
}

void scx_bpf_kick_cpu(s32 cpu, u64 flags)
{
	struct thread *current = runqueues[cpu].current;

	if (current && flags == REAL_KICK_IDLE)
		return;
	if (current && flags == REAL_KICK_PREEMPT)
		current->scx.scx.slice = 0;
	context.kicked[cpu / 64] |= 1ULL << cpu % 64;
}

s32 scx_bpf_task_cpu(struct task_struct *p)
{
	return ((struct thread *)p)->cpu;
}

/* For what the simulated host lacks: affinity, frequencies, real-time tasks and RCU. */
s32 scx_bpf_create_dsq(u64 id, s32 node) { return 0; }
void scx_bpf_destroy_dsq(u64 id) {}
void scx_bpf_cpuperf_set(s32 cpu, u32 level) {}
struct cpumask *scx_bpf_get_online_cpumask(void) { return NULL; }
void scx_bpf_put_cpumask(struct cpumask *mask) {}
bool bpf_cpumask_test_cpu(u32 cpu, struct cpumask *mask) { return true; }
bool bpf_cpumask_subset(struct cpumask *part, struct cpumask *whole) { return true; }
int bpf_iter_task_new(struct bpf_iter_task *it, struct task_struct *p, u32 flags) { return 0; }
struct task_struct *bpf_iter_task_next(struct bpf_iter_task *it) { return NULL; }
void bpf_rcu_read_lock(void) {}
void bpf_rcu_read_unlock(void) {}

static void charge_slice(struct runqueue *queue)
{
	if (queue->current)
		queue->current->scx.scx.slice = excess(queue->current->scx.scx.slice, context.now_ns - queue->charged_ns);
	queue->charged_ns = context.now_ns;
}

static void wake_thread(struct thread *thread)
{
	thread->cpu = aegis_select_cpu(&thread->task, thread->cpu, 0);
	thread->scx.scx.flags = REAL_TASK_QUEUED;
	if (!thread->dsq)
		aegis_enqueue(&thread->task, REAL_ENQ_WAKEUP);
	scx_bpf_kick_cpu(thread->cpu, REAL_KICK_IDLE);
}

/* Picks this CPU's next task. */
static void schedule(bool sleeps)
{
	struct runqueue *queue = &runqueues[context.cpu];
	struct thread *previous = queue->current, *next;
	bool is_runnable = previous && !sleeps;

	charge_slice(queue);
	if (sleeps) {
		aegis_stopping(&previous->task, false);
		aegis_quiescent(&previous->task, 0);
		previous->scx.scx.flags = 0;
	}
	if (!(is_runnable && previous->scx.scx.slice) && !queue->local.head)
		aegis_dispatch(context.cpu, (void *)previous);
	if (is_runnable && previous->scx.scx.slice)
		return;
	if ((next = queue->local.head))
		unlink_thread(next);
	if (is_runnable) {
		aegis_stopping(&previous->task, true);
		aegis_enqueue(&previous->task, next ? 0 : REAL_ENQ_LAST);
	}
	queue->is_marked_idle = !next;
	if (next) {
		next->cpu = context.cpu;
		aegis_running(&next->task);
	}
	queue->current = next;
}
