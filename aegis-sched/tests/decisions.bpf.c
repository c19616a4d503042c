/* Runs the scheduler's pure decisions through BPF_PROG_TEST_RUN, on a kernel with or without sched_ext. */
#include "sched/frequency.h"
#include "sched/policy/rules.h"
#include "sched/watchdog.h"

char LICENSE[] SEC("license") = "Dual BSD/GPL";

struct hunger hunger;
struct rules_input rules_input;
u64 max_wait_ns;
u64 load, elapsed_ns, was_busy;

SEC("syscall")
int next_level(void *context)
{
	load = load_after(load, elapsed_ns, was_busy);
	return performance_level(load);
}

SEC("syscall")
int crowd_delay_ms(void *context)
{
	return crowd_delay_for(max_wait_ns) / MSEC;
}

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
