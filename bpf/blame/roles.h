/* Who is special: consumers, kernel threads and the daemon. */
#pragma once

#include "../kernel.h"

enum role {
	ROLE_NONE,
	ROLE_CONSUMER,
	ROLE_DAEMON,
	/* A consumer that is reloading is favoured, but can be held: it may flood another collector. */
	ROLE_RELOADING,
};

struct given_role {
	enum role role;
	u32 feeds; /* a bit for each that a consumer drains */
};

/* The daemon writes this by pidfd, onto a process's leader. Threads share it; children do not. */
struct {
	__uint(type, BPF_MAP_TYPE_TASK_STORAGE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, int);
	__type(value, struct given_role);
} roles SEC(".maps");

/* The daemon raises it after each change to `roles`. */
u32 roles_epoch SHARED(epoch);

/* A copy of a task's role, which saves a lookup until the epoch changes. */
struct known_role {
	u32 epoch;
	enum role role;
};

static __always_inline struct given_role given_role_of(struct task_struct *p)
{
	struct given_role *given = bpf_task_storage_get(&roles, p->group_leader, 0, 0);

	return given ? *given : (struct given_role){};
}

static __always_inline enum role look_up_role(struct task_struct *p)
{
	return given_role_of(p).role;
}

static __always_inline enum role role_of(struct task_struct *p, struct known_role *known)
{
	u32 epoch = READ_ONCE(roles_epoch);

	if (known->epoch != epoch) {
		known->role = look_up_role(p);
		known->epoch = epoch;
	}
	return known->role;
}

static __always_inline bool is_daemons_first_thread(struct task_struct *p, enum role role)
{
	return role == ROLE_DAEMON && p->pid == p->tgid;
}

/*
 * Of the tasks that are never blamed. To raise a consumer the daemon opens many files, just when the rings are full.
 * And the calls by which a consumer drains its backlog can be a flood to another collector.
 */
static __always_inline bool waits_at_red(struct task_struct *p, enum role role)
{
	return is_daemons_first_thread(p, role) || (role == ROLE_CONSUMER && !(p->flags & PF_KTHREAD));
}

/* Never blamed. The daemon's real-time threads publish feeds. Its others search /proc, which can be a flood. */
static __always_inline bool is_exempt(struct task_struct *p, struct known_role *known)
{
	enum role role = role_of(p, known);

	return (p->flags & PF_KTHREAD) || role == ROLE_CONSUMER || is_daemons_first_thread(p, role) ||
	       (role == ROLE_DAEMON && p->policy == SCHED_FIFO);
}
