/* Runs the scheduler's pure decisions through BPF_PROG_TEST_RUN, on a kernel with or without sched_ext. */
#include "rules.h"

char LICENSE[] SEC("license") = "Dual BSD/GPL";

struct hunger hunger;
struct rules_input rules_input;
struct marks marks;
u32 fill, echo, level;

SEC("syscall")
int pick(void *context)
{
	return hungriest_queue(&hunger);
}

SEC("syscall")
int rules(void *context)
{
	return rules_queue(&rules_input);
}

SEC("syscall")
int next_level(void *context)
{
	return level_at(&marks, fill_with_echo(&marks, fill, echo), level);
}
