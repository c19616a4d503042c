/* Debt by cgroup, and which cgroups are critical. */
#pragma once

#include "fade.h"
#include "fair.h"

enum cgroup_limits { MAX_CRITICAL_CGROUPS = 64 };
#define MAX_CGROUP_DEPTH 16
/* With more than this making events under pressure, the one that has been quiet longest is forgotten. */
#define MAX_INDEBTED_CGROUPS 16384
/* How long a cgroup is taken to be critical, or not, before its ancestors are checked again. */
#define CRITICAL_LEASE_NS SECOND

struct cgroup_debt {
	u64 bytes;
	u64 faded_ns;
	u64 checked_ns;
	u64 is_critical;
	u32 spared_epoch; /* in which the next was found */
	int cap_percent;
	u64 typical_debt_bytes; /* of its tasks that are made to wait */
	struct account account; /* among its siblings */
	struct pool children;
	struct account own_tasks; /* which together count as one more child */
	struct account crowd;	  /* of all the children that are not over their shares */
	struct pool tasks;
};

/* By id. A cgroup has storage of its own only from Linux 6.2. */
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, MAX_INDEBTED_CGROUPS);
	__type(key, u64);
	__type(value, struct cgroup_debt);
} cgroup_debts SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, MAX_CRITICAL_CGROUPS);
	__type(key, u64);
	__type(value, u8);
} critical_cgroups SEC(".maps");

/* From the daemon. With cgroup v1, tasks are told apart by the tree of the `pids` controller. */
u32 has_cgroup_v1 SHARED(cgroup_v1);

static __always_inline struct cgroup *cgroup_of(struct task_struct *p)
{
	struct css_set *set = BPF_CORE_READ(p, cgroups);
	struct cgroup_subsys_state *state;

	if (!has_cgroup_v1 || !bpf_core_enum_value_exists(enum cgroup_subsys_id, pids_cgrp_id))
		return BPF_CORE_READ(set, dfl_cgrp);
	bpf_probe_read_kernel(&state, sizeof(state),
			      (void *)set + bpf_core_field_offset(set->subsys) +
				      sizeof(state) * bpf_core_enum_value(enum cgroup_subsys_id, pids_cgrp_id));
	return BPF_CORE_READ(state, cgroup);
}

static __always_inline u64 cgroup_id_of(struct task_struct *p)
{
	struct cgroup *cgroup;

	/* This way calls no helper. */
	if (!has_cgroup_v1)
		return p->cgroups->dfl_cgrp->kn->id;
	cgroup = cgroup_of(p);
	return BPF_CORE_READ(cgroup, kn, id);
}

/* Takes the cgroup's address. */
__noinline int is_in_critical_cgroup(u64 address)
{
	struct cgroup *cgroup = (void *)address;

	for (int depth = 0; depth < MAX_CGROUP_DEPTH && cgroup; depth++) {
		u64 id = BPF_CORE_READ(cgroup, kn, id);

		if (bpf_map_lookup_elem(&critical_cgroups, &id))
			return true;
		cgroup = BPF_CORE_READ(cgroup, self.parent, cgroup);
	}
	return false;
}

/* Too large for the stack. */
static const struct cgroup_debt no_cgroup_debt;

static __always_inline struct cgroup_debt *cgroup_debt_at(u64 id)
{
	struct cgroup_debt *debt = bpf_map_lookup_elem(&cgroup_debts, &id);

	if (debt)
		return debt;
	bpf_map_update_elem(&cgroup_debts, &id, &no_cgroup_debt, BPF_NOEXIST);
	return bpf_map_lookup_elem(&cgroup_debts, &id);
}

/* Charges a task's cgroup, and returns its debt. CPUs race here, and at worst lose a charge. */
static __always_inline struct cgroup_debt *charge_cgroup(struct task_struct *p, u64 bytes, u64 now)
{
	struct cgroup_debt *debt = cgroup_debt_at(cgroup_id_of(p));
	u64 elapsed_ns;

	if (!debt)
		return NULL;
	elapsed_ns = excess(now, debt->faded_ns);
	if (elapsed_ns >= FADE_STEP_NS) {
		debt->faded_ns = now;
		debt->bytes = faded(debt->bytes, elapsed_ns);
		debt->typical_debt_bytes = min(debt->typical_debt_bytes, debt->bytes);
	}
	if (bytes)
		__sync_fetch_and_add(&debt->bytes, bytes);
	if (excess(now, debt->checked_ns) > CRITICAL_LEASE_NS) {
		debt->is_critical = is_in_critical_cgroup((u64)cgroup_of(p));
		debt->checked_ns = now;
	}
	return debt;
}
