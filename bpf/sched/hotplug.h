/* A CPU that goes off line. */
#pragma once

#include "queues.h"

/* Hands a CPU that is going off line the tasks in a queue that can run nowhere else. */
__noinline int flush_queue(u32 cpu, u32 domain, u32 queue)
{
	struct task_struct *p;

	bpf_for_each(scx_dsq, p, dsq_of(domain, queue), 0)
		if (scx_bpf_task_cpu(p) == cpu && (domain >= MAX_DOMAINS || p->nr_cpus_allowed == 1))
			dsq_move(&___it, p, SCX(dsq_id_flags, DSQ_LOCAL_ON) | cpu);
	return 0;
}

static __always_inline void take_offline(u32 cpu)
{
	u32 queue;

	__sync_lock_test_and_set(&cpu_at(cpu)->is_offline, true);
	flush_queue(cpu, own_domain_of(cpu), QUEUE_PRIMARY);
	flush_queue(cpu, own_domain_of(cpu), QUEUE_OVERDUE);
	bpf_for(queue, 0, QUEUES)
		flush_queue(cpu, domain_of(cpu), queue);
	scx_bpf_kick_cpu(cpu, 0);
}

/*
 * A CPU cannot go off line while tasks that last ran on it are queued. It looks again only when it
 * reschedules, and the kernel does not make it when another CPU takes the last of them. It would
 * wait for ever, with the hotplug lock held. Once it has gone, the kernel ignores the kick.
 */
__noinline int wake_departing_cpus(void)
{
	u32 cpu;

	bpf_for(cpu, 0, settings.cpu_count)
		if (READ_ONCE(cpu_at(cpu)->is_offline))
			scx_bpf_kick_cpu(cpu, 0);
	return 0;
}
