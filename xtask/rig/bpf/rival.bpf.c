/* Somebody else's scheduler. With no callbacks, the kernel runs one global queue for it. */
#include "sched/kernel.h"

char LICENSE[] SEC("license") = "Dual BSD/GPL";

/* An object needs a program, for libbpf to load its BTF. */
SEC("struct_ops/exit")
void BPF_PROG(rival_exit, struct scx_exit_info *info)
{
}

SEC(".struct_ops.link")
struct sched_ext_ops rival = {
	.exit = (void *)rival_exit,
	.name = "rival",
};
