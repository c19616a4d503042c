/*
 * Who reads a consumer's output. To hold such a task would stop the drain.
 *
 * A write to a pipe or a socket wakes its reader, and a read from a full one wakes its writer. So a
 * wake-up from a consumer's write, or to a consumer from a read, shows who is at the other end.
 */
#pragma once

#include "../descriptors.h"
#include "charge.h"

/* Long, because a reader that is kept busy is never woken. */
#define READER_LEASE_NS (60 * SECOND)

/* Constants of the user-space ABI. */
#define S_IFMT 0170000
#define S_IFIFO 0010000
#define S_IFSOCK 0140000
#define AF_UNIX 1
#define AF_INET 2
#define AF_INET6 10

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)

struct proto_ops {
	int family;
};

struct sock {
	u32 sk_max_ack_backlog;
};

struct unix_sock {
	struct unix_address *addr;
};

struct socket {
	struct sock *sk;
	const struct proto_ops *ops;
};

#pragma clang attribute pop

/* write, writev, sendfile, sendto, sendmsg, sendmmsg, splice and vmsplice, on x86_64 and on Arm. */
static __always_inline bool is_write(long call)
{
	if (bpf_core_field_exists(struct pt_regs, orig_ax))
		return call == 1 || call == 20 || call == 40 || call == 44 || call == 46 || call == 307 ||
		       call == 275 || call == 278;
	return call == 64 || call == 66 || call == 71 || call == 206 || call == 211 || call == 269 ||
	       call == 76 || call == 75;
}

/* read, readv, recvfrom, recvmsg, recvmmsg and splice. */
static __always_inline bool is_read(long call)
{
	if (bpf_core_field_exists(struct pt_regs, orig_ax))
		return call == 0 || call == 19 || call == 45 || call == 47 || call == 299 || call == 275;
	return call == 63 || call == 65 || call == 207 || call == 212 || call == 243 || call == 76;
}

/* poll, select, pselect6, ppoll, and the three that wait for an epoll. Arm has only some of them. */
static __always_inline bool is_poll(long call)
{
	if (bpf_core_field_exists(struct pt_regs, orig_ax))
		return call == 7 || call == 23 || call == 270 || call == 271 || call == 232 || call == 281 ||
		       call == 441;
	return call == 72 || call == 73 || call == 22 || call == 441;
}

/* Global, so that the verifier goes through these once. */
__noinline int waits_for_descriptor(long call)
{
	return is_read(call) || is_write(call) || is_poll(call);
}

/* `context` is the probe's, which is on the stack of whatever has reached it. An interrupt has its own. */
static __always_inline bool is_on_own_stack(struct task_struct *current, void *context)
{
	u64 here = (u64)context;

	return here >= (u64)current->stack && here < bpf_task_pt_regs(current);
}

/*
 * Anyone can have a consumer answer on a connection that it has accepted, as for its health or its metrics.
 * So such a client is a reader only once the consumer has waited for it. The socket has its listener's backlog,
 * or if it is a Unix one, its listener's address.
 */
static __always_inline bool is_accepted(struct socket *socket, int family)
{
	struct sock *sock = BPF_CORE_READ(socket, sk);

	if (family != AF_UNIX)
		return BPF_CORE_READ(sock, sk_max_ack_backlog);
	return bpf_core_type_exists(struct unix_sock) && BPF_CORE_READ((struct unix_sock *)sock, addr);
}

/*
 * Whether a task that is reading or writing has woken the other end of a pipe or a socket. Whoever
 * watches a file is woken by a write too, and an interrupt wakes tasks on nobody's behalf.
 */
static __always_inline bool wakes_other_end(struct task_struct *waker, struct task_struct *woken, void *context)
{
	struct pt_regs *registers = (struct pt_regs *)bpf_task_pt_regs(waker);
	struct file *file = file_behind(waker, bpf_core_field_exists(registers->di) ? registers->di :
										      registers->orig_x0);
	struct socket *socket = BPF_CORE_READ(file, private_data);
	u32 kind = BPF_CORE_READ(file, f_inode, i_mode) & S_IFMT;
	int family = kind == S_IFSOCK ? BPF_CORE_READ(socket, ops, family) : 0;

	if (family && is_write(call_of(waker)) && is_accepted(socket, family))
		return false;
	/*
	 * A packet for this host is delivered by a soft interrupt, before the call returns. Only the CPU's
	 * preemption count tells that from a timer's, and to name it would need CONFIG_KALLSYMS_ALL.
	 */
	if (family == AF_INET || family == AF_INET6)
		return waits_for_descriptor(call_of(woken));
	return (kind == S_IFIFO || kind == S_IFSOCK) && is_on_own_stack(waker, context);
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

/* `context` is the probe's. */
static __always_inline void look_for_reader(struct task_struct *woken, void *context)
{
	struct task_struct *waker, *reader;
	long call;

	/* A task that waits for a lock sleeps more deeply. */
	if (!(woken->__state & TASK_INTERRUPTIBLE) || (woken->flags & PF_KTHREAD))
		return;
	waker = bpf_get_current_task_btf();
	if (waker->tgid == woken->tgid || (waker->flags & PF_KTHREAD))
		return;
	call = call_of(waker);
	if (is_write(call) && look_up_role(waker) == ROLE_CONSUMER)
		reader = woken;
	else if (is_read(call) && look_up_role(woken) == ROLE_CONSUMER)
		reader = waker;
	else
		return;
	if (wakes_other_end(waker, woken, context))
		note_reader(reader);
}
