/* Somebody else's scheduler: one global queue, in which a task with a negative nice value goes first. */
#include "sched/compat.h"

char LICENSE[] SEC("license") = "Dual BSD/GPL";

#define NICE_0_WEIGHT 100

SEC("struct_ops/enqueue")
void BPF_PROG(rival_enqueue, struct task_struct *p, u64 flags)
{
	if (WITH_SCX(p)->scx.weight > NICE_0_WEIGHT)
		flags |= SCX(enq_flags, ENQ_HEAD);
	dsq_insert(p, SCX(dsq_id_flags, DSQ_GLOBAL), 20 * MSEC, flags);
}

SEC(".struct_ops.link")
struct sched_ext_ops rival = {
	.enqueue = (void *)rival_enqueue,
	.name = "rival",
};
