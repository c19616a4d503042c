/* A collector that starts in a moment, with the maps of Falco's. It records one system call. */
#include "kernel.h"

char LICENSE[] SEC("license") = "Dual BSD/GPL";

#define MAX_EVENT_BYTES (64 * 1024)

const volatile long recorded_call;
const volatile long rejected_call;
const volatile u32 event_bytes, events_in_call;
char event[MAX_EVENT_BYTES];

struct counts {
	u64 n_evts;
	u64 n_drops_buffer;
	u64 unrelated;
	u64 n_drops_max_event_size;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, u32);
	__type(value, struct counts);
} counter_maps SEC(".maps");

struct ring_map {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 64 * 1024);
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__type(key, u32);
	__array(values, struct ring_map);
} ringbuf_maps SEC(".maps");

/* At the call's end, so that it runs before or after Aegis's probe, whichever attached first. */
SEC("tp_btf/sys_exit")
int BPF_PROG(standin_exit, struct pt_regs *registers)
{
	u32 cpu = bpf_get_smp_processor_id();
	struct counts *counts;
	void *ring;

	if (registers->orig_ax != recorded_call && registers->orig_ax != rejected_call)
		return 0;
	counts = bpf_map_lookup_elem(&counter_maps, &cpu);
	ring = bpf_map_lookup_elem(&ringbuf_maps, &cpu);
	if (!counts || !ring)
		return 0;
	if (registers->orig_ax == rejected_call) {
		counts->n_drops_max_event_size++;
		return 0;
	}
	bpf_repeat(events_in_call) {
		counts->n_evts++;
		if (bpf_ringbuf_output(ring, event, min(event_bytes, MAX_EVENT_BYTES), BPF_RB_NO_WAKEUP))
			counts->n_drops_buffer++;
	}
	return 0;
}
