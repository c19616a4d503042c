/*
 * cpu.weight and cpu.max, which the kernel leaves to the scheduler.
 *
 * A share is a cgroup with the CPU controller. Its load is the weight of its tasks and child shares
 * that want a CPU. A task's part of the host is the product of its weight over the load at each
 * level, and its virtual time runs that much faster. So one queue serves any number of cgroups, and
 * the cost of a switch depends only on their depth.
 *
 * The settings are read from the kernel's own structures, which every release has, so a change
 * applies within a millisecond.
 */
#pragma once

#include "compat.h"
#include "vtime.h"

#define MAX_SHARES 65536
#define REFILL_STEP_NS MSEC
#define NO_QUOTA (~0ULL)
/* A task that has waited this long for its cgroup's limit has an empty turn within 8 s. The kernel's watchdog fires at 30 s. */
#define LONGEST_THROTTLE_NS (10 * SECOND)
/* Keeps a cost times a load within 64 bits. */
#define LARGEST_COST_NS (16 * SECOND)
#define DEEPEST_CGROUP 65536

struct share {
	u64 parent_id;	/* 0 at the top */
	u64 task_group; /* its address, once a task has been in it */
	u64 weight;
	s64 load;
	u64 counted_weight; /* what it adds to its parent's load */
	/* Where its tasks are on average. One that is new, or wakes, starts no more than a step behind. */
	struct position at;
	u64 step_ns;
	u64 quota_ns, period_ns; /* the period is 0 with no limit */
	s64 budget_ns;
	u64 refilled_ns;
	u64 throttled_ns; /* when a task was last made to wait for it */
	u64 swept_ns;	  /* when its queue was last searched for tasks that are overdue */
	u64 is_listed;
};

/* One that is deeper than MAX_CGROUP_DEPTH, or does not fit, counts as the nearest above it. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, MAX_SHARES);
	__type(key, u64);
	__type(value, struct share);
} shares SEC(".maps");

/* It rises whenever a share gets a limit. */
u64 limits_epoch = 1;

static __always_inline struct share *share_at(u64 id)
{
	return id ? bpf_map_lookup_elem(&shares, &id) : NULL;
}

/* The queue of the tasks that wait for a share's limit. */
static __always_inline u64 dsq_of_share(u64 id)
{
	return DOMAIN_SLOTS * QUEUE_SLOTS + id;
}

/* Returns what that changes in the parent's load. */
static __always_inline s64 recount(struct share *share)
{
	u64 weight = READ_ONCE(share->load) > 0 ? share->weight : 0;

	if (READ_ONCE(share->counted_weight) == weight)
		return 0;
	return weight - __sync_lock_test_and_set(&share->counted_weight, weight);
}

__noinline int add_load(u64 id, s64 change)
{
	bpf_repeat(MAX_CGROUP_DEPTH) {
		struct share *share = share_at(id);

		if (!share || !change)
			break;
		__sync_fetch_and_add(&share->load, change);
		/* Twice, in case another CPU has changed the load in between. */
		change = recount(share);
		change += recount(share);
		id = share->parent_id;
	}
	return 0;
}

/* With 0, for a task that does not want a CPU, or may not have one. */
static __always_inline void count_weight(struct task *task, u64 weight)
{
	if (task->share_id && weight != task->counted_weight)
		add_load(task->share_id, weight - task->counted_weight);
	task->counted_weight = weight;
}

/* Returns the id of the nearest share at or above a CPU controller. */
__noinline u64 find_share(u64 address)
{
	u64 nearest = 0;

	bpf_repeat(DEEPEST_CGROUP) {
		struct task_group *group = (void *)address;
		u64 id = BPF_CORE_READ(group, css.cgroup, kn, id);
		struct share *share = share_at(id);

		if (!group)
			break;
		if (share) {
			share->task_group = address;
			nearest = nearest ?: id;
		}
		address = (u64)BPF_CORE_READ(group, parent);
	}
	return nearest;
}

/* Notices that a task has been moved to another cgroup. An autogroup has none, and counts as the root. */
static __always_inline void follow_cgroup(struct task_struct *p, struct task *task)
{
	u64 id;

	if (!bpf_core_field_exists(WITH_SCX(p)->sched_task_group))
		return;
	id = WITH_SCX(p)->sched_task_group->css.cgroup->kn->id;
	if (id == task->cgroup_id)
		return;
	count_weight(task, 0);
	task->cgroup_id = id;
	task->share_id = find_share((u64)BPF_CORE_READ(WITH_SCX(p), sched_task_group));
	task->spent_share_id = 0;
	task->unlimited_epoch = 0;
}

/* A kernel can be built with the default scheduler's fields, with sched_ext's, or with both. */
static __always_inline u64 read_settings(struct share *share)
{
	struct task_group *group = (void *)share->task_group;
	u64 weight = NICE_0_WEIGHT, quota = NO_QUOTA, period = 0, burst = 0;

	if (bpf_core_field_exists(group->shares))
		weight = (BPF_CORE_READ(group, shares) * NICE_0_WEIGHT + (1 << 19)) >> 20;
	else if (bpf_core_field_exists(group->scx.weight))
		weight = BPF_CORE_READ(group, scx.weight);
	if (bpf_core_field_exists(group->cfs_bandwidth.quota)) {
		quota = BPF_CORE_READ(group, cfs_bandwidth.quota);
		period = BPF_CORE_READ(group, cfs_bandwidth.period);
		burst = BPF_CORE_READ(group, cfs_bandwidth.burst);
	} else if (bpf_core_field_exists(group->scx.bw_quota_us)) {
		quota = BPF_CORE_READ(group, scx.bw_quota_us);
		quota = quota == NO_QUOTA ? quota : quota * USEC;
		period = BPF_CORE_READ(group, scx.bw_period_us) * USEC;
		burst = BPF_CORE_READ(group, scx.bw_burst_us) * USEC;
	}
	share->weight = max(weight, 1);
	/* More than every CPU is no limit. */
	period = quota / MAX_CPUS >= period ? 0 : period;
	if (!__sync_lock_test_and_set(&share->period_ns, period) && period)
		__sync_fetch_and_add(&limits_epoch, 1);
	share->quota_ns = quota;
	return burst;
}

/* The budget grows steadily, up to one period's quota and the burst. What is overspent is paid back. */
__noinline int refill(u64 id, u64 now)
{
	struct share *share = share_at(id);
	s64 budget, most, least, wanted;
	u64 refilled_ns, burst_ns, rate;

	if (!share)
		return 0;
	refilled_ns = READ_ONCE(share->refilled_ns);
	if (excess(now, refilled_ns) < REFILL_STEP_NS ||
	    __sync_val_compare_and_swap(&share->refilled_ns, refilled_ns, now) != refilled_ns)
		return 0;
	burst_ns = read_settings(share);
	add_load(share->parent_id, recount(share));
	if (!share->period_ns)
		return 0;

	/* In CPUs, times 2^20. */
	rate = (share->quota_ns << 20) / share->period_ns;
	budget = READ_ONCE(share->budget_ns);
	most = share->quota_ns + burst_ns;
	least = -(s64)(LONGEST_THROTTLE_NS * rate >> 20);
	wanted = budget + (min(now - refilled_ns, 2 * LONGEST_THROTTLE_NS) * rate >> 20);
	wanted = wanted > most ? most : wanted < least ? least : wanted;
	__sync_fetch_and_add(&share->budget_ns, wanted - budget);
	return 0;
}

static __always_inline bool is_spent(const struct share *share)
{
	return share->period_ns && READ_ONCE(share->budget_ns) <= 0;
}

/*
 * Charges a run to every share above a task, and notes one that is over its limit. Returns the
 * virtual time that a millisecond costs the task's own share.
 */
__noinline u64 charge_shares(struct task *task, u64 ran_ns, u64 now)
{
	u64 id, cost_ns = MSEC, weight_below = 0;

	if (!task)
		return 0;
	id = task->share_id;
	task->spent_share_id = 0;
	task->unlimited_epoch = READ_ONCE(limits_epoch);
	bpf_repeat(MAX_CGROUP_DEPTH) {
		struct share *share = share_at(id);

		if (!share)
			break;
		if (excess(now, share->refilled_ns) >= REFILL_STEP_NS)
			refill(id, now);
		if (share->period_ns) {
			__sync_fetch_and_sub(&share->budget_ns, ran_ns);
			task->unlimited_epoch = 0;
		}
		if (is_spent(share) && !task->spent_share_id)
			task->spent_share_id = id;
		if (weight_below && share->load > (s64)weight_below)
			cost_ns = min(cost_ns * share->load / weight_below, LARGEST_COST_NS);
		weight_below = share->weight;
		id = share->parent_id;
	}
	return min(cost_ns * NICE_0_WEIGHT / (weight_below ?: NICE_0_WEIGHT), LARGEST_COST_NS);
}

/* A kernel thread is always inside the kernel, and may own a lock that the consumer needs. */
static __always_inline u64 weight_of(struct task_struct *p)
{
	return max(WITH_SCX(p)->scx.weight, p->flags & PF_KTHREAD ? NICE_0_WEIGHT : 1);
}

/* Charges a run to a task's virtual time, and to its shares. */
__noinline int charge_cpu(struct task *task, u64 weight, u64 ran_ns, u64 now)
{
	u64 share_cost_ns, cost_ns;
	struct share *share;

	if (!task)
		return 0;
	weight = max(weight, 1);
	share = share_at(task->share_id);
	if (!share) {
		task->at.vtime += ran_ns * NICE_0_WEIGHT / weight;
		return 0;
	}
	share_cost_ns = charge_shares(task, ran_ns, now);
	cost_ns = share_cost_ns;
	if (share->load > (s64)weight)
		cost_ns = min(cost_ns * share->load / weight, LARGEST_COST_NS);
	ran_ns = min(ran_ns, SECOND);
	task->at.vtime += ran_ns * cost_ns / MSEC;

	/* CPUs race here, and at worst lose a charge. */
	rebase(&share->at, task->at.domain, settings.slice_ns);
	share->at.vtime += ran_ns * share_cost_ns / MSEC;
	if (share->load > (s64)weight && is_before(domain_at(task->at.domain)->crowd_vtime, share->at.vtime))
		WRITE_ONCE(domain_at(task->at.domain)->crowd_vtime, share->at.vtime);
	share->step_ns = min(2 * settings.slice_ns * cost_ns / MSEC, LONGEST_LEAD_NS);
	return 0;
}

/*
 * A share's queued tasks keep their places, however much its others have run since. So dozens that are close together
 * would each have a slice before a task of another cgroup. That one is queued earlier, by as much as they have got ahead.
 */
static __always_inline u32 warp_from(u64 vtime, u32 domain)
{
	s64 lead_ns = READ_ONCE(domain_at(domain)->crowd_vtime) - (is_before(vtime, clock_of(domain)) ? clock_of(domain) : vtime);

	return lead_ns > 0 ? min((u64)lead_ns, LONGEST_LAG_NS) : 0;
}

/* Brings a task's virtual time to a domain. Neither sleeping nor forking sheds what a cgroup has used. */
__noinline int place(struct task *task, u32 domain)
{
	struct share *share;
	struct position at;
	bool has_been_runnable;

	if (!task)
		return 0;
	has_been_runnable = !task->slept_ns && task->queue == QUEUE_PRIMARY;
	rebase(&task->at, domain, has_been_runnable ? LONGEST_LAG_NS : settings.slice_ns);
	at = task->at;
	if ((share = share_at(task->share_id))) {
		at = share->at;
		rebase(&at, domain, settings.slice_ns);
		if (!has_been_runnable && is_before(task->at.vtime, at.vtime - share->step_ns))
			task->at.vtime = at.vtime - share->step_ns;
	}
	task->at.warp_ns = warp_from(at.vtime, domain);
	return 0;
}

/* A failure is not passed on, since it would keep the cgroup from being made. */
static __always_inline void add_share(struct cgroup *cgroup)
{
	struct share share = { .weight = NICE_0_WEIGHT, .at.vtime = clock_of(0) };
	u64 id = cgroup->kn->id;

	if (!cgroup->level || cgroup->level > MAX_CGROUP_DEPTH || scx_bpf_create_dsq(dsq_of_share(id), -1))
		return;
	if (cgroup->level > 1)
		share.parent_id = BPF_CORE_READ(cgroup, self.parent, cgroup, kn, id);
	if (bpf_map_update_elem(&shares, &id, &share, 0))
		scx_bpf_destroy_dsq(dsq_of_share(id));
}

static __always_inline void remove_share(struct cgroup *cgroup)
{
	u64 id = cgroup->kn->id;
	struct share *share = share_at(id);

	if (!share)
		return;
	add_load(share->parent_id, -share->counted_weight);
	bpf_map_delete_elem(&shares, &id);
	scx_bpf_destroy_dsq(dsq_of_share(id));
}
