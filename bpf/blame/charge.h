/* Charges a task for what its CPU's rings have grown, and decides which group that puts it in. */
#pragma once

#include "../sense/rings.h"
#include "cgroups.h"
#include "costs.h"
#include "debt.h"

/* Beside a slow consumer, starting one shell would be a flood. A critical task may owe this many times as much. */
#define CRITICAL_ALLOWANCES 4
/* A task is judged again after this much, and after each survey. In between, a call reads no clock. */
#define JUDGING_STEP_BYTES (4 * KIB)

/* Of the task that a CPU has last charged. */
struct verdict {
	u32 group;
	/*
	 * From whoever has given the task its CPU, and would stop it: how many calls past its mark that
	 * can take. Nobody else slows it for those. It is a count, so it runs out if the stop never comes.
	 */
	u32 calls_before_stop;
	int forker; /* a task that has started another, until its next event */
	u32 padding[13];
};

struct verdict verdicts[MAX_CPUS] SHARED(verdicts);

static __always_inline struct verdict *verdict_at(u32 cpu)
{
	return &verdicts[bounded(cpu, MAX_CPUS)];
}

/* The debt from which a task floods by itself. However fast the consumer, it owes that before the hold mark. */
static __always_inline u64 lone_allowance(void)
{
	return max(32 * KIB, min(READ_ONCE(host.drain_bytes_per_s) / 64, fullest_watch()->capacity_bytes / 4));
}

/*
 * Fades a task's debt, passes what is new of it on to its cgroup, and decides which group the task
 * is in, and how much it may owe before it floods.
 *
 * Alone, it floods from about 1% of the consumer's rate; in a cgroup that takes about a tenth of
 * that rate, from a few events. Either way it must owe half of what the waiting tasks do, so a
 * newcomer gets its work done beside an old flood.
 */
static __noinline void judge(struct task_struct *p, struct debt *debt, u64 now)
{
	struct cgroup_debt *cgroup = charge_cgroup(p, debt->unjudged_bytes, now);
	u64 allowance = lone_allowance(), new_bytes = min(debt->unjudged_bytes, debt->recent.bytes);
	u64 elapsed_ns = debt->judged_ns ? excess(now, debt->judged_ns) : 0;
	u32 group = GROUP_BYSTANDER;

	/* Only the old part has aged. */
	debt->recent.bytes -= new_bytes;
	add_recent(&debt->recent, new_bytes, elapsed_ns);
	debt->lasting_bytes = faded(debt->lasting_bytes, elapsed_ns / COST_MEMORY) + new_bytes;
	/* A child that may be short-lived keeps its parent's. */
	if (!debt->cost_bytes || excess(now, p->start_time) >= SHORT_LIFE_NS)
		debt->cost_bytes = cost_in_bytes(p->pid, debt->lasting_bytes, now);
	debt->unjudged_bytes = 0;
	debt->judged_ns = now;
	debt->judged_survey = READ_ONCE(host.surveys);

	if (cgroup && cgroup->is_critical) {
		group = GROUP_CRITICAL;
		allowance *= CRITICAL_ALLOWANCES;
	} else if (cgroup && cgroup->bytes > max(128 * KIB, READ_ONCE(host.drain_bytes_per_s) / 8)) {
		group = GROUP_IN_FLOODING_CGROUP;
		allowance = 4 * KIB;
	}
	allowance = max(allowance, READ_ONCE(groups.typical_debt_bytes) / 2);
	if (now < debt->reader_until_ns) {
		/* Its reserve paces it. Held with the flood, it would stop the drain. */
		group = GROUP_READER;
		allowance = ~0ULL;
	}
	debt->group = group;
	debt->allowance_bytes = allowance;
}

/* A reader is never held with a flood, but it is named for one like any other task. */
static __always_inline bool is_flooding_reader(const struct debt *debt)
{
	return debt->group == GROUP_READER && owed_bytes(debt) >= lone_allowance();
}

/* Whether to judge a task again would tell anything new. */
static __always_inline bool is_verdict_stale(const struct debt *debt)
{
	return debt->unjudged_bytes || debt->judged_survey != READ_ONCE(host.surveys);
}

/* Has the task judged at its next event. */
static __always_inline void expire_verdict(struct debt *debt)
{
	debt->judged_survey = READ_ONCE(host.surveys) - 1;
}

/* For the bytes that this CPU's last look has found. Returns the debt of a task that may have to wait. */
static __noinline struct debt *charge(struct task_struct *p, u32 cpu, u64 bytes)
{
	struct debt *debt = debt_of(p) ?: add_debt(p);

	verdict_at(cpu)->group = GROUP_BYSTANDER;
	if (!debt)
		return NULL;
	if (is_exempt(p, &debt->role)) {
		count_as_feedback(cpu);
		if (READ_ONCE(host.level) < LEVEL_RED || !waits_at_red(p, debt->role.role))
			return NULL;
		debt->group = GROUP_BYSTANDER;
		debt->allowance_bytes = ~0ULL;
		return debt;
	}
	debt->recent.bytes += bytes;
	debt->unjudged_bytes += bytes;
	if (debt->unjudged_bytes >= JUDGING_STEP_BYTES || debt->judged_survey != READ_ONCE(host.surveys))
		judge(p, debt, bpf_ktime_get_ns());
	if (debt->group == GROUP_READER)
		count_as_feedback(cpu);
	spend_reserve(debt->group, bytes);
	verdict_at(cpu)->group = group_of(debt);
	return debt;
}

/* For a call that has written nothing. NULL unless the task floods. */
static __always_inline struct debt *debt_if_flooding(struct task_struct *p)
{
	struct debt *debt = debt_of(p);

	if (!debt || is_exempt(p, &debt->role))
		return NULL;
	if (is_verdict_stale(debt))
		judge(p, debt, bpf_ktime_get_ns());
	return group_of(debt) == GROUP_FLOODER ? debt : NULL;
}

/*
 * A task's first events after it has started another are charged even on a calm host. So a crowd that is
 * started at once begins in debt, and does not take one allowance for each of its tasks before any is slowed.
 */
static __always_inline void note_fork(struct task_struct *parent, u32 cpu)
{
	verdict_at(cpu)->forker = parent->pid;
}

static __always_inline bool ends_fork(u32 cpu)
{
	int *forker = &verdict_at(cpu)->forker;

	if (!*forker || *forker != bpf_get_current_task_btf()->pid)
		return false;
	*forker = 0;
	return true;
}

/* Looks at a CPU's rings. Returns the bytes to charge its task, which on a calm host are none, but for a fork's. */
__noinline u64 bytes_to_charge(u32 cpu)
{
	u64 bytes = look_at_rings(cpu);

	return bytes && (ends_fork(cpu) || is_under_pressure()) ? bytes : 0;
}
