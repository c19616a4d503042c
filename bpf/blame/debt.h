/*
 * A task's debt: the bytes that it has put in the rings while they were under pressure. Debt halves
 * with each second that the task runs or sleeps, and stands still while it is made to wait, so being
 * held sheds none.
 */
#pragma once

#include "fade.h"
#include "fair.h"
#include "groups.h"
#include "roles.h"

#define SPARE_DEBTS 8192

struct debt {
	struct recent recent; /* by the clock */
	u64 lasting_bytes;    /* the same bytes, which fade as slowly as costs do */
	u64 cost_bytes;	      /* what it owes instead, if its events cost far more than their size says */
	u64 judged_ns;
	u64 unjudged_bytes;
	u64 allowance_bytes; /* it floods once it owes this much */
	u64 reader_until_ns;
	u64 run_delay_ns;   /* its waits for a CPU, as far as they have been left out of its free time */
	s64 wait_credit_ns; /* if it is spared: for how long its cap still lets it be slowed */
	struct account account; /* among its cgroup's tasks */
	u32 stride;		/* the inverse of its share of the drain */
	enum lag lag;		/* of its cgroup, behind another that floods */
	struct known_role role;
	u32 judged_survey;
	u32 group; /* while it does not flood */
	u16 is_spared;
	u16 cap_percent;
};

struct {
	__uint(type, BPF_MAP_TYPE_TASK_STORAGE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, int);
	__type(value, struct debt);
} debts SEC(".maps");

/* An id can be used again, but not by a task that started at the same time. */
struct task_key {
	u64 id, started_ns;
};

/* Allocated ahead. A probe cannot wait for memory, so `debts` fails while the daemon's cgroup is full. */
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, SPARE_DEBTS);
	__type(key, struct task_key);
	__type(value, struct debt);
} spare_debts SEC(".maps");

/* Too large for the stack. */
static const struct debt no_debt;

/* NULL for a task that has never owed anything. */
static __always_inline struct debt *debt_of(struct task_struct *p)
{
	struct debt *debt = bpf_task_storage_get(&debts, p, 0, 0);
	struct task_key key;

	if (debt)
		return debt;
	key = (struct task_key){ p->pid, p->start_time };
	return bpf_map_lookup_elem(&spare_debts, &key);
}

/* It allocates nothing, so it is safe under any lock. */
static __always_inline struct debt *add_spare_debt(struct task_struct *p)
{
	struct task_key key = { p->pid, p->start_time };

	bpf_map_update_elem(&spare_debts, &key, &no_debt, BPF_NOEXIST);
	return bpf_map_lookup_elem(&spare_debts, &key);
}

static __noinline struct debt *add_debt(struct task_struct *p)
{
	return bpf_task_storage_get(&debts, p, 0, BPF_LOCAL_STORAGE_GET_F_CREATE) ?: add_spare_debt(p);
}

static __always_inline u64 owed_bytes(const struct debt *debt)
{
	return max(debt->recent.bytes, debt->cost_bytes);
}

/* The group that it would be in, were it not spared. */
static __always_inline u32 blamed_group_of(const struct debt *debt)
{
	return owed_bytes(debt) >= debt->allowance_bytes ? GROUP_FLOODER : debt->group;
}

static __always_inline u32 group_of(const struct debt *debt)
{
	return debt->is_spared ? GROUP_SPARED : blamed_group_of(debt);
}

static __always_inline bool is_never_slowed(const struct debt *debt)
{
	return debt->is_spared && !debt->cap_percent;
}

/* For whoever has made a task wait, when that ends. */
static __always_inline void keep_debt_through(struct debt *debt, u64 waited_ns, u64 now)
{
	debt->judged_ns = min(debt->judged_ns + waited_ns, now);
}

/* A child starts with its parent's debt, so that forking sheds none. */
static __always_inline void inherit_debt(struct task_struct *parent, struct task_struct *child)
{
	struct debt *owed = debt_of(parent), *debt;

	if (!owed || !faded(owed->recent.bytes, excess(bpf_ktime_get_ns(), owed->judged_ns)) ||
	    !(debt = add_debt(child)))
		return;
	debt->recent = owed->recent;
	debt->cost_bytes = owed->cost_bytes;
	debt->account = owed->account;
	debt->account.epoch = 0;
	debt->judged_ns = owed->judged_ns;
}
