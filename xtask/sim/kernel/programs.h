/* Aegis's scheduler and all that it includes of the guard, unchanged, but compiled for this machine. */
#pragma once

/* The simulator sets what the daemon would before loading. */
#define const

#include "sched/kernel.h"
#include "sense/feeds.h"

struct dsq {
	struct thread *head, *tail;
	s32 length;
};

struct thread {
	struct task_struct task;
	struct task_struct___scx scx;
	struct pt_regs registers;
	struct thread *next, *previous; /* in `dsq` */
	struct dsq *dsq;
	u64 key;
	u64 rival_key; /* its place in a queue where tasks wait, if a rival policy orders those. Otherwise 0 */
	u32 cpu;
};

/* Where CO-RE would resolve a field or a constant, and the headers have a placeholder. */
#undef WITH_SCX
#define WITH_SCX(p) (&((struct thread *)(p))->scx)
#undef POSITION
#define POSITION(ring, field) ((ring)->field)
#undef SCX
#define SCX(type, name) REAL_##name
#define REAL_DSQ_LOCAL (1ULL << 63)
#define REAL_DSQ_LOCAL_ON (3ULL << 62)
#define REAL_ENQ_WAKEUP 1ULL
#define REAL_ENQ_LAST (1ULL << 41)
#define REAL_TASK_QUEUED 1
#define REAL_KICK_IDLE 1
#define REAL_KICK_PREEMPT 2
#define REAL_WAKE_SYNC 16
#define REAL_EXIT_SYSRQ 67

#include "sched/scheduler.bpf.c"
