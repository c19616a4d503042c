/*
 * Who filled the rings. A task's debt is the bytes that it put there. Debt halves with each second
 * that the task runs or sleeps, and stands still while it waits, so being held sheds none.
 */
#pragma once

#include "roles.h"

#define HALF_LIFE_SHIFT 30 /* 1.07 s */
/* Fading in smaller steps would round to nothing. */
#define FADE_STEP_NS (4 * MSEC)
#define MAX_DEBT_BYTES (1ULL << 32)
/* How long a cgroup is taken to be critical, or not, before its ancestors are checked again. */
#define CRITICAL_LEASE_NS SECOND
/* Beside a slow consumer, starting one shell would be a flood. A critical task may owe this many times as much. */
#define CRITICAL_ALLOWANCES 4

struct cgroup_debt {
	u64 debt_bytes;
	u64 faded_ns;
	u64 ticket[GROUP_SLOTS];
	u64 checked_ns;
	bool critical;
};

struct {
	__uint(type, BPF_MAP_TYPE_CGRP_STORAGE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, int);
	__type(value, struct cgroup_debt);
} cgroup_debts SEC(".maps");

/* Exact at whole half-lives, and linear between them. */
static __always_inline u64 faded(u64 value, u64 elapsed_ns)
{
	u64 rest_ns = elapsed_ns & ((1ULL << HALF_LIFE_SHIFT) - 1);

	value >>= min(elapsed_ns >> HALF_LIFE_SHIFT, 63);
	return value - ((value * (rest_ns >> 10)) >> (HALF_LIFE_SHIFT - 10 + 1));
}

static __always_inline void fade_debt(struct task *task, u64 elapsed_ns)
{
	task->unfaded_ns += elapsed_ns;
	if (task->unfaded_ns < FADE_STEP_NS)
		return;
	task->debt_bytes = faded(task->debt_bytes, task->unfaded_ns);
	task->recent_cpu_ns = faded(task->recent_cpu_ns, task->unfaded_ns);
	task->unfaded_ns = 0;
}

static __always_inline u64 bytes_per_cpu_second(const struct task *task)
{
	return task->debt_bytes * SECOND / max(task->recent_cpu_ns, USEC);
}

/* NULL while the rings are calm: every CPU would write to a busy cgroup's entry. */
static __always_inline struct cgroup_debt *cgroup_debt_of(struct task_struct *p)
{
	if (READ_ONCE(host.pressure) < PRESSURE_WATCH)
		return NULL;
	return bpf_cgrp_storage_get(&cgroup_debts, p->cgroups->dfl_cgrp, 0,
				    BPF_LOCAL_STORAGE_GET_F_CREATE);
}

/* CPUs race here, and at worst lose a charge. */
static __always_inline void charge_cgroup(struct cgroup_debt *cgroup, u64 bytes, u64 now)
{
	u64 elapsed_ns = excess(now, cgroup->faded_ns);

	if (elapsed_ns >= FADE_STEP_NS) {
		cgroup->faded_ns = now;
		cgroup->debt_bytes = faded(cgroup->debt_bytes, elapsed_ns);
	}
	if (bytes)
		__sync_fetch_and_add(&cgroup->debt_bytes, bytes);
}

static __always_inline void charge(struct task *task, u64 bytes, u64 ran_ns)
{
	fade_debt(task, ran_ns);
	task->debt_bytes = min(task->debt_bytes + bytes, MAX_DEBT_BYTES);
	task->recent_cpu_ns += ran_ns;
}

/* A child starts with its parent's debt, so that forking sheds none. */
static __always_inline void inherit_debt(struct task *child)
{
	struct task *parent = task_of(bpf_get_current_task_btf());

	if (!parent)
		return;
	child->debt_bytes = parent->debt_bytes;
	child->recent_cpu_ns = parent->recent_cpu_ns;
}

/* The debt from which a task floods by itself. */
static __always_inline u64 lone_allowance(void)
{
	return max(32 * KIB, READ_ONCE(host.drain_bytes_per_s) / 64);
}

/* Follows the debt of the tasks that are made to wait. */
static __always_inline void note_waiter(const struct task *task)
{
	contended.typical_debt_bytes = (15 * contended.typical_debt_bytes + task->debt_bytes) / 16;
}

/*
 * Charges the run's bytes to the task's cgroup, and decides for the next run which group the task
 * is in, and how much more it may write before it floods.
 *
 * Alone, it floods from about 1% of the consumer's rate; in a cgroup that takes about a tenth of
 * that rate, from a few events. Either way it must owe half of what the waiting tasks do, so a
 * newcomer gets its work done beside an old flood.
 */
static __noinline void judge(struct task_struct *p, struct task *task, struct run *run, u64 now)
{
	struct cgroup_debt *cgroup = cgroup_debt_of(p);
	u64 drain = READ_ONCE(host.drain_bytes_per_s);
	u64 allowance = lone_allowance();
	u32 group = GROUP_BYSTANDER;

	if (cgroup) {
		charge_cgroup(cgroup, run->exempt ? 0 : run->bytes, now);
		if (excess(now, cgroup->checked_ns) > CRITICAL_LEASE_NS) {
			cgroup->critical = in_critical_cgroup(p);
			cgroup->checked_ns = now;
		}
		if (cgroup->critical) {
			group = GROUP_CRITICAL;
			allowance *= CRITICAL_ALLOWANCES;
		} else if (cgroup->debt_bytes > max(128 * KIB, drain / 8)) {
			group = GROUP_ACCOMPLICE;
			allowance = 4 * KIB;
		}
		allowance = max(allowance, READ_ONCE(contended.typical_debt_bytes) / 2);
	}
	if (now < task->helper_until_ns) {
		/* Its reserve paces it. In a queue with the flood, it would stop the drain. */
		group = GROUP_HELPER;
		allowance = ~0ULL;
	}
	run->group = group;
	run->bytes = 0;
	run->bytes_to_flood = excess(allowance, task->debt_bytes);
}
