/*
 * Who reads a consumer's output. To hold such a task would stop the drain.
 *
 * A write to a pipe or a socket wakes its reader, and a read from a full one wakes its writer. So a
 * wake-up to or from a consumer that is writing shows who is at the other end.
 */
#pragma once

#include "../descriptors.h"
#include "charge.h"

/* Long, because a reader that is kept busy is never woken. */
#define READER_LEASE_NS (60 * SECOND)

/* Constants of the user-space ABI. */
#define S_IFMT 0170000
#define S_IFSOCK 0140000
#define AF_INET 2
#define AF_INET6 10

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)

struct proto_ops {
	int family;
};

struct socket {
	const struct proto_ops *ops;
};

#pragma clang attribute pop

/* write, writev, sendfile, sendto, sendmsg, sendmmsg, splice and vmsplice, on x86_64 and on Arm. */
static __always_inline bool is_writing(struct task_struct *p)
{
	long call = call_of(p);

	if (bpf_core_field_exists(struct pt_regs, orig_ax))
		return call == 1 || call == 20 || call == 40 || call == 44 || call == 46 || call == 307 ||
		       call == 275 || call == 278;
	return call == 64 || call == 66 || call == 71 || call == 206 || call == 211 || call == 269 ||
	       call == 76 || call == 75;
}

/* For a task that is writing. */
static __always_inline bool writes_to_network(struct task_struct *p)
{
	struct pt_regs *registers = (struct pt_regs *)bpf_task_pt_regs(p);
	struct file *file = file_behind(p, bpf_core_field_exists(registers->di) ? registers->di :
										  registers->orig_x0);
	struct socket *socket = BPF_CORE_READ(file, private_data);
	int family;

	if ((BPF_CORE_READ(file, f_inode, i_mode) & S_IFMT) != S_IFSOCK)
		return false;
	family = BPF_CORE_READ(socket, ops, family);
	return family == AF_INET || family == AF_INET6;
}

/*
 * Whether a probe was reached from the task's own system call. An interrupt wakes tasks too, on
 * nobody's behalf: it has no call if it came from user mode, and otherwise runs on a stack of its own.
 */
static __always_inline bool is_in_own_call(struct task_struct *current, void *context)
{
	u64 here = (u64)context;

	return call_of(current) >= 0 && here >= (u64)current->stack && here < bpf_task_pt_regs(current);
}

static __always_inline void note_reader(struct task_struct *p)
{
	struct debt *debt = debt_of(p) ?: add_debt(p);

	if (!debt)
		return;
	debt->reader_until_ns = bpf_ktime_get_ns() + READER_LEASE_NS;
	if (debt->group != GROUP_READER)
		expire_verdict(debt);
}

/* `context` is the probe's, which is on the stack of whatever has reached it. */
static __always_inline void look_for_reader(struct task_struct *woken, void *context)
{
	struct task_struct *waker;

	/* A task that waits for a lock sleeps more deeply. */
	if (!(woken->__state & TASK_INTERRUPTIBLE) || (woken->flags & PF_KTHREAD))
		return;
	waker = bpf_get_current_task_btf();
	if (waker->tgid == woken->tgid || (waker->flags & PF_KTHREAD))
		return;
	if (is_writing(waker) && look_up_role(waker) == ROLE_CONSUMER) {
		/* A packet for this host is delivered by a soft interrupt, before the write returns. */
		if (is_in_own_call(waker, context) || writes_to_network(waker))
			note_reader(woken);
	} else if (is_writing(woken) && look_up_role(woken) == ROLE_CONSUMER &&
		   is_in_own_call(waker, context)) {
		note_reader(waker);
	}
}
