/* Charges a task for what its CPU's rings have grown, and decides which group that puts it in. */
#pragma once

#include "../sense/rings.h"
#include "costs.h"
#include "debt.h"
#include "delays.h"
#include "spared.h"
#include "tree.h"

/* Beside a slow consumer, starting one shell would be a flood. A critical task may owe this many times as much. */
#define CRITICAL_ALLOWANCES 4
/* A task is judged again after this much, and after each survey. In between, a call reads no clock. */
#define JUDGING_STEP_BYTES (4 * KIB)
/* A cgroup may be this part of a ring ahead of its share. That fits between the hold mark and the cgroup mark. */
#define BURST_RING_DIVISOR 8
/* Tasks' turns are less even than cgroups', so one that floods must fall further behind to be cleared. */
#define CGROUP_REPAID_EIGHTHS 7
#define TASK_REPAID_EIGHTHS 4
/* From here, a task that floods writes only because no wait is endless. That is no measure of anybody's share. */
#define PRESSURE_OVERRUN (PRESSURE_HOLD + PRESSURE_HOLD / 8)

/* A task that makes no event for this long is not at work. */
#define LONGEST_PAUSE_NS SECOND
/* A task that is slowed up to a cap can save up no more. */
#define MOST_WAIT_CREDIT_NS (50 * (s64)MSEC)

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
 * Takes in the time for which a task has run or slept since it was last judged: for its cap, and for its cgroup's counts.
 * Of a crowd, the brake has only one task on each CPU wait. The others wait for that CPU, and are not free either.
 */
static __noinline void count_free_time(struct task_struct *p, struct debt *debt, struct cgroup_debt *cgroup, u64 now)
{
	u64 run_delay_ns = bpf_core_field_exists(p->sched_info.run_delay) ? p->sched_info.run_delay : 0;
	u64 free_ns = excess(now, debt->judged_ns + excess(run_delay_ns, debt->run_delay_ns));
	int cap_percent = cap_percent_of(p, cgroup);
	struct delays *delays;

	debt->run_delay_ns = run_delay_ns;
	/* One with no stride yet has been judged only as its parent. */
	free_ns = free_ns < LONGEST_PAUSE_NS && debt->stride ? free_ns : 0;
	debt->is_spared = cap_percent != NOT_SPARED;
	debt->cap_percent = cap_percent > 0 ? cap_percent : 0;
	debt->wait_credit_ns = debt->cap_percent ? debt->wait_credit_ns + free_ns * debt->cap_percent / 100 : 0;
	if (debt->wait_credit_ns > MOST_WAIT_CREDIT_NS)
		debt->wait_credit_ns = MOST_WAIT_CREDIT_NS;
	if (!READ_ONCE(host.pacing))
		return;
	delays = delays_of(p);
	/* A flood's neighbours that mostly sleep would make it look gentle. */
	add_count(delays, COUNT_FREE_NS, blamed_group_of(debt) == GROUP_IN_FLOODING_CGROUP ? 0 : free_ns);
	add_count(delays, COUNT_BYTES, debt->unjudged_bytes);
	add_count(delays, COUNT_SPARED_BYTES, debt->is_spared ? debt->unjudged_bytes : 0);
}

/* Fades a task's debt, and takes in what is new of it. */
static __always_inline void age_debt(struct task_struct *p, struct debt *debt, u64 now)
{
	u64 new_bytes = min(debt->unjudged_bytes, debt->recent.bytes);
	u64 elapsed_ns = debt->judged_ns ? excess(now, debt->judged_ns) : 0;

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
}

/* Enters a task's bytes among those of its cgroup's tasks. Returns how much of its debt was within its share. */
static __always_inline u64 repaid_bytes(struct debt *debt, struct pool *tasks, struct entry *entry, u64 allowance)
{
	struct account *account = &debt->account;

	entry->burst_bytes = allowance;
	entry->weight = DEFAULT_WEIGHT;
	entry->repaid_eighths = TASK_REPAID_EIGHTHS;
	forfeit_if_uncounted(account, tasks, entry->epoch);
	enter(account, tasks, entry);
	account->excess_bytes = min(account->excess_bytes, debt->recent.bytes);
	account->is_over &= debt->recent.bytes >= allowance;
	return account->is_over ? 0 : debt->recent.bytes - account->excess_bytes;
}

/*
 * Passes what is new of a task's debt on to its cgroups, and decides which group the task is in, and how much it
 * may owe before it floods.
 *
 * Only a task whose cgroup is over its share can flood, and only by what it writes beyond its own share of that.
 * It then floods from about 1% of the consumer's rate, or from a few events in a cgroup that takes about a tenth.
 * Either way it must owe half of what its cgroup's waiting tasks do, so a newcomer gets its work done beside an old flood.
 */
static __noinline void judge(struct task_struct *p, struct debt *debt, u64 now)
{
	struct cgroup_debt *cgroup = charge_cgroup(p, debt->unjudged_bytes, now);
	struct walk walk = { .standing = STANDING_UNDER, .stride = SHORTEST_STRIDE };
	u64 allowance = lone_allowance(), repaid = 0;
	u32 group = GROUP_IN_FLOODING_CGROUP;

	walk.entry = (struct entry){
		.bytes = debt->unjudged_bytes,
		.burst_bytes = max(fullest_watch()->capacity_bytes / BURST_RING_DIVISOR, 1),
		.epoch = now >> EPOCH_SHIFT,
		.repaid_eighths = CGROUP_REPAID_EIGHTHS,
		.moves_clock = blamed_group_of(debt) != GROUP_FLOODER || READ_ONCE(host.pressure) < PRESSURE_OVERRUN,
	};
	count_free_time(p, debt, cgroup, now);
	age_debt(p, debt, now);
	/* Beside one that is never slowed, the others share what it leaves. */
	if (is_under_pressure() && !is_never_slowed(debt))
		charge_tree(p, &walk);

	if (cgroup && cgroup->is_critical) {
		group = GROUP_CRITICAL;
		allowance *= CRITICAL_ALLOWANCES;
	} else if (walk.standing == STANDING_UNDER) {
		group = GROUP_BYSTANDER;
	} else if (cgroup && cgroup->bytes > max(128 * KIB, READ_ONCE(host.drain_bytes_per_s) / 8)) {
		allowance = 4 * KIB;
	}
	if (cgroup) {
		allowance = max(allowance, READ_ONCE(cgroup->typical_debt_bytes) / 2);
		repaid = repaid_bytes(debt, &cgroup->tasks, &walk.entry, allowance);
		walk.stride = stride_below(walk.stride, &cgroup->tasks, DEFAULT_WEIGHT);
	}
	/* Shares are of bytes, which say nothing of a costly task. */
	if (!debt->cost_bytes)
		allowance = walk.standing == STANDING_OVER ? allowance + repaid : ~0ULL;
	if (now < debt->reader_until_ns) {
		/* Its reserve paces it. Held with the flood, it would stop the drain. */
		group = GROUP_READER;
		allowance = ~0ULL;
	}
	debt->group = group;
	debt->allowance_bytes = allowance;
	debt->stride = walk.stride;
	debt->lag = debt->cost_bytes ? LAG_NONE : walk.lag;
}

/* For whoever makes a task wait. A newcomer may owe half of this, which must not take a ring to its red mark. */
static __always_inline void note_waiter(struct task_struct *p, u64 debt_bytes)
{
	struct cgroup_debt *cgroup = cgroup_debt_at(cgroup_id_of(p));

	debt_bytes = min(debt_bytes, fullest_watch()->capacity_bytes / 4);
	if (cgroup)
		cgroup->typical_debt_bytes = (15 * cgroup->typical_debt_bytes + debt_bytes) / 16;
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
		/* The daemon's bursts do not grow with what is drained. Taken for feedback, one would bring the red mark. */
		if (!is_daemons_first_thread(p, debt->role.role))
			count_as_feedback(cpu);
		if (READ_ONCE(host.level) < LEVEL_RED || !waits_at_red(p, debt->role.role))
			return NULL;
		debt->group = GROUP_BYSTANDER;
		debt->is_spared = false;
		debt->allowance_bytes = ~0ULL;
		return debt;
	}
	debt->recent.bytes += bytes;
	debt->unjudged_bytes += bytes;
	if (debt->unjudged_bytes >= JUDGING_STEP_BYTES || debt->judged_survey != READ_ONCE(host.surveys))
		judge(p, debt, bpf_ktime_get_ns());
	if (debt->group == GROUP_READER)
		count_as_feedback(cpu);
	if (debt->is_spared)
		fund_reserves(bytes);
	else
		spend_reserve(debt->group, bytes);
	verdict_at(cpu)->group = group_of(debt);
	return debt;
}

/*
 * For a task that has written nothing, at the red mark. NULL unless it floods, or is about to make its last
 * event, after which nothing could slow it.
 */
static __always_inline struct debt *debt_if_due(struct task_struct *p, bool is_dying)
{
	struct debt *debt = debt_of(p) ?: is_dying ? add_debt(p) : NULL;

	if (!debt || is_exempt(p, &debt->role))
		return NULL;
	if (is_verdict_stale(debt))
		judge(p, debt, bpf_ktime_get_ns());
	return is_dying || group_of(debt) == GROUP_FLOODER ? debt : NULL;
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
