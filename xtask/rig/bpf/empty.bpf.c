/* A hook that does nothing, which shows what the kernel takes to run any program at the end of a call. */
#include "kernel.h"

char LICENSE[] SEC("license") = "Dual BSD/GPL";

SEC("tp_btf/sys_exit")
int empty_exit(void *context)
{
	return 0;
}
