/* Who floods: each CPU keeps the task with the most debt that it has lately been told of. */
#pragma once

#include "cgroups.h"
#include "debt.h"
#include "identity.h"

/* A task with less debt takes the place after this long. */
#define PRODUCER_LEASE_NS (250 * MSEC)

/* For the daemon. `seen_ns` is 0 while the rest is being written. */
struct producer {
	u64 seen_ns;
	u64 debt_bytes;
	u64 bytes_per_s;
	u64 cgroup_id;
	u64 executable_inode;
	u32 tid, pid;
	u8 name[16];
	u64 is_real_time;
	struct identity identity;
};

struct producer producers[MAX_CPUS] SHARED(producers);

/* What whoever names a task has found. */
struct naming {
	u64 now;
	u64 bytes_per_s;
	u32 cpu;
};

static __noinline void name_producer(struct task_struct *p, struct debt *debt, const struct naming *naming)
{
	struct producer *producer = &producers[bounded(naming->cpu, MAX_CPUS)];
	u64 inode;

	/* The daemon's search of /proc, or a collector's as it reloads, is slowed but is nobody's alarm. */
	if (role_of(p, &debt->role) != ROLE_NONE)
		return;
	if (owed_bytes(debt) <= producer->debt_bytes &&
	    excess(naming->now, producer->seen_ns) < PRODUCER_LEASE_NS)
		return;
	__sync_lock_test_and_set(&producer->seen_ns, 0);
	producer->debt_bytes = owed_bytes(debt);
	producer->bytes_per_s = naming->bytes_per_s;
	producer->cgroup_id = cgroup_id_of(p);
	inode = BPF_CORE_READ(p, mm, exe_file, f_inode, i_ino);
	if (producer->pid != p->tgid || producer->executable_inode != inode)
		identify(&producer->identity, p);
	producer->executable_inode = inode;
	producer->is_real_time = p->policy == SCHED_FIFO || p->policy == SCHED_RR || p->policy == SCHED_DEADLINE;
	producer->tid = p->pid;
	producer->pid = p->tgid;
	BPF_CORE_READ_STR_INTO(&producer->name, p, group_leader, comm);
	__sync_lock_test_and_set(&producer->seen_ns, naming->now);
}

/* For a task whose CPU time is not known. Its rate is for each second of the clock in which it has not waited. */
static __always_inline void name_by_clock(struct task_struct *p, struct debt *debt, u32 cpu)
{
	name_producer(p, debt, &(struct naming){ bpf_ktime_get_ns(), bytes_per_second(&debt->recent), cpu });
}
