/*
 * Divides the drain down the cgroup tree, by `cpu.weight` (fair.h).
 *
 * A cgroup floods only if it is over its share at every level. So whatever a tenant makes below its own cgroup,
 * it divides only its own share.
 */
#pragma once

#include "cgroups.h"

/* That of a task that has the whole drain to itself. */
#define SHORTEST_STRIDE 1024
#define LONGEST_STRIDE (1 << 30)

enum standing {
	STANDING_OVER,
	/* It is not over, but those that are not have together written more than those that are. */
	STANDING_IN_CROWD,
	STANDING_UNDER,
};

struct walk {
	struct entry entry;
	u64 cgroup;	/* its address */
	u64 cpu_cgroup; /* that of the task's CPU controller */
	u32 depth;
	u32 standing; /* at the first level where it is not over */
	u64 stride;   /* the inverse of its share */
	u64 lag;      /* at the first level where a sibling is over too */
};

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)

struct cgroup___from_6_1 {
	struct cgroup *ancestors[0];
};

struct cgroup___before_6_1 {
	u64 ancestor_ids[0];
};

struct task_group___fair {
	unsigned long shares;
};

#pragma clang attribute pop

/* Reads one of an array's pointers or ids. */
static __always_inline u64 word_at(u64 array, u32 index)
{
	u64 word = 0;

	bpf_probe_read_kernel(&word, sizeof(word), (void *)(array + index * sizeof(word)));
	return word;
}

static __always_inline struct cgroup *ancestor_of(u64 cgroup, u32 level)
{
	return (void *)word_at(cgroup + bpf_core_field_offset(struct cgroup___from_6_1, ancestors), level);
}

static __always_inline u64 id_of_ancestor(u64 cgroup, u32 level)
{
	struct cgroup *ancestor;

	if (!bpf_core_field_exists(struct cgroup___from_6_1, ancestors))
		return word_at(cgroup + bpf_core_field_offset(struct cgroup___before_6_1, ancestor_ids), level);
	ancestor = ancestor_of(cgroup, level);
	return BPF_CORE_READ(ancestor, kn, id);
}

static __always_inline bool has_weights(void)
{
	return bpf_core_field_exists(struct cgroup___from_6_1, ancestors) &&
	       bpf_core_field_exists(struct task_group___fair, shares);
}

static __always_inline u32 weight_at(u64 cpu_cgroup, u32 level)
{
	struct task_group___fair *group;

	if (!has_weights() || level > BPF_CORE_READ((struct cgroup *)cpu_cgroup, level))
		return DEFAULT_WEIGHT;
	group = (void *)word_at((u64)ancestor_of(cpu_cgroup, level) + bpf_core_field_offset(struct cgroup, subsys),
				bpf_core_enum_value(enum cgroup_subsys_id, cpu_cgrp_id));
	/* The kernel keeps ten more bits. */
	return BPF_CORE_READ(group, shares) >> 10 ?: DEFAULT_WEIGHT;
}

static __always_inline u64 stride_below(u64 stride, const struct pool *pool, u64 weight)
{
	return min(stride * max(weight_over(pool), weight) / weight, LONGEST_STRIDE);
}

/* Charges the child, of the ancestor at a level, that the task is in. At the last level that is the cgroup's own tasks. */
__noinline int charge_level(u32 level, struct walk *walk)
{
	struct cgroup_debt *parent, *child;
	struct account *account;

	if (!walk || !(parent = cgroup_debt_at(id_of_ancestor(walk->cgroup, level))))
		return 0;
	account = &parent->own_tasks;
	walk->entry.weight = DEFAULT_WEIGHT;
	if (level < walk->depth) {
		if (!(child = cgroup_debt_at(id_of_ancestor(walk->cgroup, level + 1))))
			return 0;
		account = &child->account;
		walk->entry.weight = weight_at(walk->cpu_cgroup, level + 1);
	}
	if (!enter(account, &parent->children, &walk->entry)) {
		settle(&parent->crowd, READ_ONCE(parent->children.clock), weight_over(&parent->children), &walk->entry);
		walk->standing = walk->standing ?: parent->crowd.is_over ? STANDING_IN_CROWD : STANDING_UNDER;
	}
	if (walk->stride == SHORTEST_STRIDE && weight_over(&parent->children) > walk->entry.weight)
		walk->lag = lag_of(account, walk->entry.burst_bytes);
	walk->stride = stride_below(walk->stride, &parent->children, walk->entry.weight);
	return 0;
}

/* Charges the walk's entry at each level. A cgroup that is too deep counts as its ancestor. */
static __always_inline void charge_tree(struct task_struct *p, struct walk *walk)
{
	struct cgroup *cgroup = cgroup_of(p);
	struct cgroup_subsys_state *cpu;

	walk->cgroup = (u64)cgroup;
	walk->depth = min(BPF_CORE_READ(cgroup, level), MAX_CGROUP_DEPTH);
	walk->standing = STANDING_OVER;
	if (has_weights()) {
		cpu = (void *)word_at((u64)BPF_CORE_READ(p, cgroups) + bpf_core_field_offset(struct css_set, subsys),
				      bpf_core_enum_value(enum cgroup_subsys_id, cpu_cgrp_id));
		walk->cpu_cgroup = (u64)BPF_CORE_READ(cpu, cgroup);
	}
	for (u32 level = 0; level <= MAX_CGROUP_DEPTH && level <= walk->depth; level++)
		charge_level(level, walk);
}
