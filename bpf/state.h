/* What the scheduler knows: the daemon's settings, and the state of the host, each CPU and task. */
#pragma once

#include "marks.h"
#include "pick.h"

#define MAX_CPUS 512
#define MAX_DOMAINS 128

/* Whom the guard holds. */
enum group {
	GROUP_FLOODER,
	GROUP_ACCOMPLICE, /* in a cgroup that floods */
	GROUP_BYSTANDER,
	/* These two are held only once their reserve of events is spent. */
	GROUP_CRITICAL, /* in a critical cgroup */
	GROUP_HELPER,	/* reads the consumer's output */
	GROUPS,
};
#define GROUP_SLOTS 8

/* The level from which a group is held. */
static __always_inline u32 level_of(u32 group)
{
	if (group == GROUP_FLOODER || group == GROUP_HELPER)
		return LEVEL_HOLD;
	return group == GROUP_ACCOMPLICE ? LEVEL_AMBER : LEVEL_RED;
}

/* Each cache domain has these queues. The backbone's come first. */
enum queue {
	QUEUE_HELD = BACKBONE_QUEUES, /* one for each group */
	QUEUE_FIRST = QUEUE_HELD + GROUPS,
	QUEUE_OVERDUE,
	QUEUES,
};
#define QUEUE_SLOTS 16

/* Fixed before the scheduler loads. */
const volatile struct settings {
	u64 slice_ns;
	u64 turn_ns;
	u64 max_wait_ns;
	u64 stall_timeout_ns;
	u32 hold_on_stall;
	u32 learns;   /* the policy is `learned` or `paper` */
	u32 is_paper; /* FIFO queues with strict budgets, and every task is asked about */
	u32 queue_count; /* not counting the primary */
	u32 cpu_count;
	u32 domain_count;
	u16 domain_of_cpu[MAX_CPUS];
	u16 next_cpu_in_domain[MAX_CPUS];
	u16 cpus_in_domain[MAX_DOMAINS];
} settings;

/* Read on every call by every CPU. Written only by the daemon, the timer, or a rising ring. */
struct host {
	u32 feeds; /* a bit for each slot in use */
	u32 roles_epoch;
	u32 level;
	u32 pressure;
	u32 pacing; /* tasks that flood are stopped after each turn */
	u32 fullest_feed;
	u64 drain_bytes_per_s;
	u64 hold_ns;
	u64 red_ns;
	u64 wait_ns[BACKBONE_QUEUES];
	u32 is_unguarded;
	u32 has_placed_tasks; /* waiting times are being measured, so no queue is served early */
} host __own_cache_line;

/* Written by any CPU, but only while a ring is under pressure. */
struct contended {
	u64 picked_ns[QUEUE_SLOTS];
	u64 ticket[GROUP_SLOTS];
	u64 typical_debt_bytes;
	u64 crowded_ns; /* when an overdue turn was last cut short */
	s64 reserve_bytes[GROUP_SLOTS];
} contended __own_cache_line;

struct domain {
	u64 vtime;
	u64 primary_picked_ns;
	u64 swept_ns;
	u64 balanced_ns;
	u32 next_to_balance;
	u32 may_have_tasks;
	u32 may_have_waiters; /* in a non-primary or a held queue */
	u32 padding[5];
} domains[MAX_DOMAINS] __own_cache_line;

/* A CPU's copy of what the system-call path needs to know about its task, which saves a lookup. */
struct run {
	u64 started_ns;
	u64 turn_ends_ns;
	u64 vtime;
	u64 bytes;	     /* put in the rings since started_ns */
	u64 bytes_past_red;  /* of those, into a ring past the red mark */
	u64 bytes_to_flood;  /* how many more make it a flooder */
	u64 utime, stime;    /* at the last tick */
	u8 group;	     /* while it does not flood */
	u8 active;	     /* one of our tasks has the CPU */
	u8 exempt;
	u8 paced;	     /* it came from a queue where tasks wait */
	u8 at_boundary;	     /* it was stopped outside the kernel */
	u8 yield_after_call;
	u8 unchecked; /* it has made events since its last chance to be stopped */
	u8 has_made_events;
	u8 takes_turns; /* it is stopped after each, whatever it does */
	u8 padding[7];
};

struct cpu {
	struct run run;
	u64 next_turn_ns; /* for the task that was just picked, from a queue where tasks wait */
	u64 rests_until_ns;
	u64 preempt_at_ns; /* when the timer ends an overdue turn, or 0 */
	u64 picks[QUEUE_SLOTS];
	u64 early_picks; /* from a non-primary queue, ahead of its waiting time */
	u64 holds;
	u64 inferences, inferences_saved;
	u32 overdue_is_next;
	u32 padding[13];
} cpus[MAX_CPUS] __own_cache_line;

struct task {
	u64 vtime;
	u64 debt_bytes;	   /* what it put in the rings, fading */
	u64 recent_cpu_ns; /* the CPU time that took, fading alike */
	u64 unfaded_ns;
	u64 turn_used_ns;
	u64 queued_ns;
	u64 slept_ns; /* when it last blocked, or 0 */
	u64 helper_until_ns;
	u64 ticket;
	u32 roles_epoch;
	u16 domain;
	u8 role;
	u8 queue; /* where it is, or goes next */
	bool unchecked;
};

struct {
	__uint(type, BPF_MAP_TYPE_TASK_STORAGE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, int);
	__type(value, struct task);
} tasks SEC(".maps");

static __always_inline struct task *task_of(struct task_struct *p)
{
	return bpf_task_storage_get(&tasks, p, 0, 0);
}

static __always_inline struct cpu *cpu_at(u32 cpu)
{
	return &cpus[bounded(cpu, MAX_CPUS)];
}

static __always_inline struct domain *domain_at(u32 domain)
{
	return &domains[bounded(domain, MAX_DOMAINS)];
}

static __always_inline u32 domain_of(u32 cpu)
{
	return settings.domain_of_cpu[bounded(cpu, MAX_CPUS)];
}

_Static_assert(sizeof(struct domain) % 64 == 0 && sizeof(struct cpu) % 64 == 0,
	       "neighbours must not share a cache line");
