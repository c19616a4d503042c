/* Runs the brake's pure decisions through BPF_PROG_TEST_RUN. */
#include "brake/terms.h"

char LICENSE[] SEC("license") = "Dual BSD/GPL";

u64 cap_ns, drain_bytes_per_s, owed_ns, waited_ns;
u32 bytes, cpus, fill_past_red;

/* Takes in a call's price, and returns the least that its wait lasts. */
SEC("syscall")
int begin_wait(void *context)
{
	owed_ns += price_ns(bytes, cpus, drain_bytes_per_s, cap_ns);
	return least_wait_ns(owed_ns, fill_past_red, cap_ns);
}

SEC("syscall")
int end_wait(void *context)
{
	owed_ns = still_owed_ns(owed_ns, waited_ns, cap_ns);
	return 0;
}
