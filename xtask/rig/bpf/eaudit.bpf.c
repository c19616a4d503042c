/* A collector that starts in a moment, with the maps of eAudit's. It records one system call. */
#include "kernel.h"

char LICENSE[] SEC("license") = "Dual BSD/GPL";

#define BATCH_BYTES 2040
#define CALLS_IN_BATCH 4

enum { FAILED_WRITES, ATTEMPTED_BYTES, ATTEMPTED_WRITES };

const volatile long recorded_call;
char batch[BATCH_BYTES];
u32 staged[512];

struct counts {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 400);
	__type(key, u32);
	__type(value, u64);
} mystat SEC(".maps"), count SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
} events SEC(".maps");

static __always_inline void add(void *counts, u32 index, u64 amount)
{
	u64 *value = bpf_map_lookup_elem(counts, &index);

	if (value)
		__sync_fetch_and_add(value, amount);
}

/* Calls reach the one ring in batches, from each CPU. */
SEC("tp_btf/sys_enter")
int BPF_PROG(eaudit_enter, void *registers, long call)
{
	if (call != recorded_call)
		return 0;
	add(&count, call, 1);
	if (++staged[bounded(bpf_get_smp_processor_id(), 512)] % CALLS_IN_BATCH)
		return 0;
	if (bpf_ringbuf_output(&events, batch, BATCH_BYTES, BPF_RB_NO_WAKEUP))
		add(&mystat, FAILED_WRITES, 1);
	add(&mystat, ATTEMPTED_BYTES, BATCH_BYTES);
	add(&mystat, ATTEMPTED_WRITES, 1);
	return 0;
}
