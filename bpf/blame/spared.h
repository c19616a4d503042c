/* The cgroups that the operator has spared: they are never slowed, or only up to a cap. */
#pragma once

#include "cgroups.h"

enum spared_limits { MAX_SPARED_CGROUPS = 4096 };
#define NOT_SPARED (-1)

/* By id: by how many percent their tasks, and those of the cgroups below them, may be slowed. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, MAX_SPARED_CGROUPS);
	__type(key, u64);
	__type(value, u32);
} spared_cgroups SEC(".maps");

/* The daemon raises it after each change to that. */
u32 spared_epoch SHARED(spared);

/* Takes the cgroup's address. The nearest that is listed decides. */
__noinline int find_cap_percent(u64 address)
{
	struct cgroup *cgroup = (void *)address;

	for (int depth = 0; depth < MAX_CGROUP_DEPTH && cgroup; depth++) {
		u64 id = BPF_CORE_READ(cgroup, kn, id);
		u32 *percent = bpf_map_lookup_elem(&spared_cgroups, &id);

		if (percent)
			return *percent;
		cgroup = BPF_CORE_READ(cgroup, self.parent, cgroup);
	}
	return NOT_SPARED;
}

/* Of a task, whose cgroup has this debt. */
static __always_inline int cap_percent_of(struct task_struct *p, struct cgroup_debt *cgroup)
{
	u32 epoch = READ_ONCE(spared_epoch);

	if (!epoch || !cgroup)
		return NOT_SPARED;
	if (READ_ONCE(cgroup->spared_epoch) != epoch) {
		WRITE_ONCE(cgroup->cap_percent, find_cap_percent((u64)cgroup_of(p)));
		__sync_lock_test_and_set(&cgroup->spared_epoch, epoch);
	}
	return READ_ONCE(cgroup->cap_percent);
}
