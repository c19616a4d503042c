/* Who is special: consumers and their helpers, kernel threads, the daemon, critical cgroups. */
#pragma once

#include "state.h"

enum role {
	ROLE_NONE,
	ROLE_CONSUMER,
	ROLE_DAEMON,
	/* A consumer that is reloading goes first, but can be held: it may flood another collector. */
	ROLE_RELOADING,
	/* Plus a queue's number: a load whose threads, but for the first, wait in that queue. */
	ROLE_PLACED,
};

#define MAX_CRITICAL_CGROUPS 64
/* Long, because a helper that is kept busy is never woken. */
#define HELPER_LEASE_NS (60 * SECOND)

/* The daemon writes this by pidfd, onto a process's leader. Threads share it; children do not. */
struct {
	__uint(type, BPF_MAP_TYPE_TASK_STORAGE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, int);
	__type(value, u32);
} roles SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, MAX_CRITICAL_CGROUPS);
	__type(key, u64);
	__type(value, u8);
} critical_cgroups SEC(".maps");

static __always_inline u32 role_of(struct task_struct *p, struct task *task)
{
	u32 epoch = READ_ONCE(host.roles_epoch);

	if (task->roles_epoch != epoch) {
		u32 *role = bpf_task_storage_get(&roles, p->group_leader, 0, 0);

		task->role = role ? *role : ROLE_NONE;
		task->roles_epoch = epoch;
	}
	return task->role;
}

/* Never paced and never held. The daemon's other threads search /proc, which can be a flood. */
static __always_inline bool is_exempt(struct task_struct *p, struct task *task)
{
	u32 role = role_of(p, task);

	return (p->flags & PF_KTHREAD) || role == ROLE_CONSUMER ||
	       (role == ROLE_DAEMON && p->pid == p->tgid);
}

/* Ahead of every queue. Nobody else can do a per-CPU kernel thread's work. */
static __always_inline bool goes_first(struct task_struct *p, struct task *task)
{
	u32 role = role_of(p, task);

	return p->flags & PF_KTHREAD ? p->nr_cpus_allowed == 1 : role != ROLE_NONE && role < ROLE_PLACED;
}

static __always_inline bool is_placed(struct task_struct *p, struct task *task)
{
	return task->role >= ROLE_PLACED && p->pid != p->tgid;
}

/*
 * Pipes and sockets wake their other end synchronously, so such a wake-up to or from a consumer
 * shows who reads its output.
 */
static __always_inline void notice_helper(struct task_struct *p, struct task *woken, struct task *waker)
{
	if (waker->role == ROLE_CONSUMER)
		woken->helper_until_ns = bpf_ktime_get_ns() + HELPER_LEASE_NS;
	else if (role_of(p, woken) == ROLE_CONSUMER)
		waker->helper_until_ns = bpf_ktime_get_ns() + HELPER_LEASE_NS;
}

static __always_inline bool in_critical_cgroup(struct task_struct *p)
{
	struct cgroup *cgroup = p->cgroups->dfl_cgrp;

	for (int depth = 0; depth < MAX_CGROUP_DEPTH && cgroup; depth++) {
		u64 id = BPF_CORE_READ(cgroup, kn, id);

		if (bpf_map_lookup_elem(&critical_cgroups, &id))
			return true;
		cgroup = BPF_CORE_READ(cgroup, self.parent, cgroup);
	}
	return false;
}
