/* What the scheduler knows: the daemon's settings, and the state of each domain, CPU and task. */
#pragma once

#include "../blame/charge.h"
#include "pick.h"
#include "policy/features.h"

enum topology { MAX_DOMAINS = 128 };
/* After the cache domains, each CPU has one of its own, for the tasks that are bound to it. */
#define DOMAIN_SLOTS 1024
#define SPARE_TASKS 8192

/* Each cache domain has these queues. The backbone's come first. */
enum queue {
	QUEUE_HELD = BACKBONE_QUEUES, /* one for each group */
	QUEUE_FIRST = QUEUE_HELD + GROUPS,
	QUEUE_OVERDUE,
	QUEUES,
	QUEUE_THROTTLED = QUEUES, /* each cgroup has its own */
};
#define QUEUE_SLOTS 16

/* Why a task waits, if not for its share of a CPU. */
enum delay {
	DELAY_NONE,
	DELAY_HELD,	 /* in a non-primary or a held queue */
	DELAY_THROTTLED, /* for its cgroup's cpu.max */
};

/* Fixed before the scheduler loads. */
const volatile struct settings {
	u64 slice_ns;
	u64 turn_ns;
	u64 max_wait_ns;
	u32 learns;	      /* a network is asked: about passes, or about queues */
	u32 has_delta;	      /* a task that behaves as before keeps its answer */
	u32 paces_every_task; /* each is stopped after a turn, and goes wherever the policy says */
	u32 primary_is_fifo;  /* and not ordered by virtual time */
	u32 keeps_budgets;    /* no queue is served early, and no turn or wait shrinks */
	u32 queue_count; /* not counting the primary */
	u32 cpu_count;
	u32 domain_count;
	u16 domain_of_cpu[MAX_CPUS];
	u16 next_cpu_in_domain[MAX_CPUS];
	u16 cpus_in_domain[MAX_DOMAINS];
} settings;

/* From the daemon. */
struct waits {
	u64 wait_ns[BACKBONE_QUEUES];
	u32 has_placed_tasks; /* waiting times are being measured, so no queue is served early */
} waits __own_cache_line;

/* Written by any CPU, but only while tasks wait. */
struct budgets {
	u64 picked_ns[QUEUE_SLOTS];
	u64 ticket[QUEUE_SLOTS];
	s64 room_bytes; /* that floods may write until the next survey */
	u64 lagged_ns; /* when a flood that lags behind another was last stopped */
	u64 crowded_ns; /* when an overdue turn was last cut short */
} budgets __own_cache_line;

struct domain {
	u64 vtime;
	u64 primary_picked_ns;
	u64 swept_ns;
	u64 balanced_ns;
	u64 vtime_offset; /* of a CPU's own: what makes its virtual time that of its cache domain */
	u32 next_to_balance;
	u32 may_have_tasks;
	u32 may_have_waiters; /* in a non-primary or a held queue */
	u32 may_have_overdue; /* each sweep sets it right */
	u64 crowd_vtime; /* the furthest that a share with several tasks has come */
} domains[DOMAIN_SLOTS] __own_cache_line;

/* A CPU's copy of what the system-call path needs to know about its task, which saves a lookup. */
struct run {
	u64 started_ns;
	u64 turn_ends_ns;
	u64 vtime;
	u64 bytes;	     /* put in the rings since started_ns */
	u64 counted_bytes;   /* how far it has counted its CPU's growth */
	u64 rested_bytes;    /* and how far the CPU has rested for the part past the red mark */
	u64 pass_bytes;	     /* that were left of its pass at started_ns */
	u64 utime, stime;    /* at the last tick */
	u8 group;	     /* as the guard has last judged it */
	u8 active;	     /* one of our tasks has the CPU */
	u8 exempt;
	u8 paced;	     /* it came from a queue where tasks wait */
	u8 at_boundary;	     /* it was stopped outside the kernel */
	u8 yield_after_call;
	u8 unchecked; /* it has made events since its last chance to be stopped */
	u8 has_made_events;
	u8 takes_turns; /* it is stopped after each, whatever it does */
	u8 stops_at_boundary; /* it runs only to get out of the kernel */
	u8 padding[6];
};

/* For `schedutil`. */
struct cpu_load {
	u64 load;
	u64 updated_ns;
	u64 level; /* that the kernel was last told */
	u64 padding[5];
} cpu_loads[MAX_CPUS] __own_cache_line;

struct cpu {
	struct run run;
	u64 next_turn_ns; /* for the task that was just picked, from a queue where tasks wait */
	u64 rests_until_ns;
	u64 preempt_at_ns; /* when the timer ends an overdue turn, or 0 */
	u64 cut_in_ns; /* when the primary queue went before the overdue one, or 0 */
	u64 cuts_in_from_ns; /* when it may again */
	u64 primary_until_ns; /* when the primary queue's turn ends */
	u64 seen_waiting_ns; /* when the timer saw a task in its local queue and none running, or 0 */
	u64 picks[QUEUE_SLOTS];
	u64 early_picks; /* from a non-primary queue, ahead of its waiting time */
	u64 holds;
	u64 inferences, inferences_saved;
	u64 throttles;
	u64 held_ns; /* the waits of the tasks that it has run after they were slowed */
	u32 urgent_looks; /* its low bit says which urgent queue is tried first */
	u32 is_offline;
	u32 is_out_of_turn; /* its next task has not won it by virtual time */
	u32 padding[13];
} cpus[MAX_CPUS] __own_cache_line;

/* A place in a domain's virtual time. */
struct position {
	u64 vtime;
	u32 domain;
	u32 warp_ns; /* it is queued so much earlier: see shares.h */
};

struct task {
	struct position at;
	u64 cgroup_id;	    /* of its CPU controller, when `share_id` was found */
	u64 share_id;	    /* 0 in the root */
	u64 counted_weight; /* what it adds to that share's load */
	u64 spent_share_id; /* the share, its own or one above, that is over its limit, or 0 */
	struct recent rate; /* by its CPU time */
	u64 debt_bytes;	    /* when it last stopped, or 0 if the rings were calm */
	u64 pass_bytes;	    /* that are left of its pass */
	struct bursts bursts;
	u64 turn_used_ns;
	u64 queued_ns;
	u64 slept_ns; /* when it last blocked, or 0 */
	u64 ticket;
	u64 unqueued_bytes; /* written with no pass, since its last turn began */
	u64 stride; /* as the guard has last judged it */
	u64 throttled_ns;    /* when it began to wait for a limit, or 0 if it has had a turn since */
	u64 unlimited_epoch; /* of the limits, when no share above it last had one. Otherwise 0 */
	struct known_role role;
	u8 group; /* when it last stopped */
	u8 placement; /* the queue that its process is being measured in, or 0 */
	u8 queue; /* where it is, or goes next */
	u8 delay;
	u8 lag; /* as the guard has last judged it */
	bool unchecked;
	bool may_be_throttled; /* where it last stopped */
	bool is_kept_apart; /* it was last queued in a CPU's own queue */
	bool is_in_kernel; /* as far as is known, when it last stopped */
	bool is_borrowing; /* it is queued ahead of its virtual time */
	struct learner learner;
};

struct {
	__uint(type, BPF_MAP_TYPE_TASK_STORAGE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, int);
	__type(value, struct task);
} tasks SEC(".maps");

/* Allocated ahead, by a task's address: from Linux 6.19, the kernel reclaims no memory for `tasks`. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, SPARE_TASKS);
	__type(key, u64);
	__type(value, struct task);
} spare_tasks SEC(".maps");

/* Too large for the stack. */
static const struct task blank_task;

static __always_inline struct task *task_of(struct task_struct *p)
{
	u64 address = (u64)p;

	return bpf_task_storage_get(&tasks, p, 0, 0) ?: bpf_map_lookup_elem(&spare_tasks, &address);
}

static __always_inline struct task *add_task(struct task_struct *p)
{
	u64 address = (u64)p;

	if (!bpf_task_storage_get(&tasks, p, 0, BPF_LOCAL_STORAGE_GET_F_CREATE))
		bpf_map_update_elem(&spare_tasks, &address, &blank_task, BPF_ANY);
	return task_of(p);
}

/* The kernel frees a task's storage. Most have no spare record, and a lookup takes no lock. */
static __always_inline void remove_task(struct task_struct *p)
{
	u64 address = (u64)p;

	if (bpf_map_lookup_elem(&spare_tasks, &address))
		bpf_map_delete_elem(&spare_tasks, &address);
}

static __always_inline struct cpu *cpu_at(u32 cpu)
{
	return &cpus[bounded(cpu, MAX_CPUS)];
}

static __always_inline struct domain *domain_at(u32 domain)
{
	return &domains[bounded(domain, DOMAIN_SLOTS)];
}

static __always_inline bool has_strict_budgets(void)
{
	return settings.keeps_budgets || READ_ONCE(waits.has_placed_tasks);
}

/* Many CPUs can write far more between two surveys than the rings were drained. So floods also stop once they have used the room. */
static __always_inline bool must_wait(u32 group)
{
	return is_held(group) ||
	       (group == GROUP_FLOODER && READ_ONCE(budgets.room_bytes) <= 0 && READ_ONCE(host.pacing) && !has_strict_budgets());
}

static __always_inline u32 group_with_pass(u32 group, u64 pass_bytes)
{
	return group == GROUP_FLOODER && pass_bytes ? GROUP_IN_FLOODING_CGROUP : group;
}

/* Ahead of every queue. Nobody else can do a per-CPU kernel thread's work. */
static __always_inline bool goes_first(struct task_struct *p, struct task *task)
{
	enum role role = role_of(p, &task->role);

	return p->flags & PF_KTHREAD ? p->nr_cpus_allowed == 1 : role != ROLE_NONE;
}

static __always_inline u32 domain_of(u32 cpu)
{
	return settings.domain_of_cpu[bounded(cpu, MAX_CPUS)];
}

static __always_inline u32 own_domain_of(u32 cpu)
{
	return MAX_DOMAINS + cpu;
}

_Static_assert(sizeof(struct domain) % 64 == 0 && sizeof(struct cpu) % 64 == 0,
	       "neighbours must not share a cache line");
