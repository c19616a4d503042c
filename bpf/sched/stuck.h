/*
 * Tasks that wait behind a real-time task, in a CPU's local queue.
 *
 * When a real-time task takes a CPU from one of ours, the kernel calls cpu_release. Before Linux 6.19 nothing tells if
 * the CPU was idle, and had only just been given a task. No other CPU can take that task, and no
 * program can move it, so the timer names it to the daemon, which has it queued again.
 */
#pragma once

#include "compat.h"
#include "state.h"

/* Their ids. */
struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 64 * 1024);
} stuck_tasks SEC(".maps");

/* Whether the CPU has started none of our tasks since the last look, when one waited already. */
static __always_inline bool has_stuck_task(u32 cpu_id, u64 now)
{
	struct cpu *cpu = cpu_at(cpu_id);
	u64 seen_ns = cpu->seen_waiting_ns;

	if (cpu->run.active || scx_bpf_dsq_nr_queued(SCX(dsq_id_flags, DSQ_LOCAL_ON) | cpu_id) <= 0) {
		if (seen_ns)
			cpu->seen_waiting_ns = 0;
		return false;
	}
	cpu->seen_waiting_ns = now;
	return seen_ns > READ_ONCE(cpu->run.started_ns);
}

/* A local queue cannot be gone through, so this goes through every task, but only if it must. */
__noinline int name_stuck_tasks(u64 now)
{
	bool has_any = false;
	struct task_struct *p;
	u32 cpu;

	bpf_for(cpu, 0, settings.cpu_count)
		has_any |= has_stuck_task(cpu, now);
	if (!has_any)
		return 0;

	bpf_rcu_read_lock();
	bpf_for_each(task, p, NULL, BPF_TASK_ITER_ALL_THREADS) {
		int id = p->pid;

		if (BPF_CORE_READ(WITH_SCX(p), scx.dsq, id) == SCX(dsq_id_flags, DSQ_LOCAL) &&
		    cpu_at(scx_bpf_task_cpu(p))->seen_waiting_ns)
			bpf_ringbuf_output(&stuck_tasks, &id, sizeof(id), 0);
	}
	bpf_rcu_read_unlock();
	return 0;
}
