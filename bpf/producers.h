/* Who floods: each CPU keeps the task with the most debt that it has lately made to wait. */
#pragma once

#include "blame.h"

/* A task with less debt takes the place after this long. */
#define PRODUCER_LEASE_NS (250 * MSEC)

/* For the daemon. `seen_ns` is 0 while the rest is being written. */
struct producer {
	u64 seen_ns;
	u64 debt_bytes;
	u64 bytes_per_cpu_s;
	u64 cgroup_id;
	u64 executable_inode;
	u32 tid, pid;
	u8 name[16];
	u64 is_real_time;
} producers[MAX_CPUS] __own_cache_line;

static __noinline void note_producer(struct task_struct *p, struct task *task, u32 cpu, u64 now,
				     bool is_real_time)
{
	struct producer *producer = &producers[bounded(cpu, MAX_CPUS)];

	/* The daemon's search of /proc, or a collector's as it reloads, is paced but is nobody's alarm. */
	if (task->role != ROLE_NONE)
		return;
	if (task->debt_bytes <= producer->debt_bytes && now - producer->seen_ns < PRODUCER_LEASE_NS)
		return;
	__sync_lock_test_and_set(&producer->seen_ns, 0);
	producer->debt_bytes = task->debt_bytes;
	producer->bytes_per_cpu_s = bytes_per_cpu_second(task);
	producer->cgroup_id = BPF_CORE_READ(p, cgroups, dfl_cgrp, kn, id);
	producer->executable_inode = BPF_CORE_READ(p, mm, exe_file, f_inode, i_ino);
	producer->is_real_time = is_real_time;
	producer->tid = p->pid;
	producer->pid = p->tgid;
	BPF_CORE_READ_STR_INTO(&producer->name, p, group_leader, comm);
	__sync_lock_test_and_set(&producer->seen_ns, now);
}

/* For a task that is not ours: all the time since its last event counts as its own. Returns the time. */
static __always_inline u64 charge_without_run(struct task *task, u64 bytes)
{
	u64 now = bpf_ktime_get_ns();

	charge(task, bytes, task->slept_ns ? excess(now, task->slept_ns) : 0);
	task->slept_ns = now;
	return now;
}

__noinline int note_real_time_task(u32 cpu, u64 bytes)
{
	struct task_struct *p = bpf_get_current_task_btf();
	struct task *task = task_of(p);
	u64 now;

	if (!task || is_exempt(p, task))
		return 0;
	now = charge_without_run(task, bytes);
	if (task->debt_bytes > max(lone_allowance(), READ_ONCE(host.drain_bytes_per_s) / 8))
		note_producer(p, task, cpu, now, true);
	return 0;
}
