/* A collector that starts in a moment, with the maps of Falco's. It records one system call. */
#include "kernel.h"

char LICENSE[] SEC("license") = "Dual BSD/GPL";

#define MAX_EVENT_BYTES (64 * 1024)

const volatile long recorded_call;
const volatile long rejected_call;
const volatile u32 only_user; /* or 0, to record everyone */
const volatile u32 ignores_root;
const volatile u32 records_every_call;
const volatile u32 event_bytes, events_in_call;
char event[MAX_EVENT_BYTES];

struct counts {
	u64 n_evts;
	u64 n_drops_buffer;
	u64 n_drops_buffer_open_exit;
	u64 n_drops_max_event_size;
	u64 unrelated;
	u64 n_drops_of_a_later_release;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, u32);
	__type(value, struct counts);
} counter_maps SEC(".maps");

/* The drops again, as Tetragon counts them. */
struct failures {
	u64 table[2][2];
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, struct failures);
} failures_by_kind_and_error SEC(".maps");

struct ring_map {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 64 * 1024);
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__type(key, u32);
	__array(values, struct ring_map);
} ringbuf_maps SEC(".maps");

static __always_inline int record(bool is_rejected)
{
	u32 cpu = bpf_get_smp_processor_id(), user = bpf_get_current_uid_gid(), zero = 0;
	struct failures *failures;
	struct counts *counts;
	void *ring;

	if ((only_user && user != only_user) || (ignores_root && !user))
		return 0;
	counts = bpf_map_lookup_elem(&counter_maps, &cpu);
	ring = bpf_map_lookup_elem(&ringbuf_maps, &cpu);
	if (!counts || !ring)
		return 0;
	if (is_rejected) {
		if (counts->unrelated++ & 1)
			counts->n_drops_of_a_later_release++;
		else
			counts->n_drops_max_event_size++;
		return 0;
	}
	for (u32 made = 0; made < events_in_call; made++) {
		counts->n_evts++;
		if (!bpf_ringbuf_output(ring, event, min(event_bytes, MAX_EVENT_BYTES), BPF_RB_NO_WAKEUP))
			continue;
		counts->n_drops_buffer++;
		counts->n_drops_buffer_open_exit++;
		if ((failures = bpf_map_lookup_elem(&failures_by_kind_and_error, &zero)))
			failures->table[1][bounded(counts->n_evts, 2)]++;
	}
	return 0;
}

/* At the call's end, so that it runs before or after Aegis's probe, whichever attached first. */
SEC("tp_btf/sys_exit")
int BPF_PROG(standin_exit, struct pt_regs *registers)
{
	long call = bpf_core_field_exists(registers->orig_ax) ? registers->orig_ax : registers->syscallno;

	if (!records_every_call && call != recorded_call && call != rejected_call)
		return 0;
	return record(call == rejected_call);
}

/* For any other tracepoint. */
SEC("raw_tp")
int standin_other(void *context)
{
	return record(false);
}
