/* Somebody else's scheduler: one global queue, which knows nothing of nice values or weights. */
#include "sched/compat.h"

char LICENSE[] SEC("license") = "Dual BSD/GPL";

SEC("struct_ops/enqueue")
void BPF_PROG(rival_enqueue, struct task_struct *p, u64 flags)
{
	dsq_insert(p, SCX(dsq_id_flags, DSQ_GLOBAL), 20 * MSEC, flags);
}

SEC(".struct_ops.link")
struct sched_ext_ops rival = {
	.enqueue = (void *)rival_enqueue,
	.name = "rival",
};
