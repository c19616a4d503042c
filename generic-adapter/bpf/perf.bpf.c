/*
 * Publishes the rings of a perf event array.
 *
 * User space cannot look the array up, and so cannot tell which of a collector's descriptors are
 * its rings, or whose CPU's. From here they are read in place: nothing of the collector's is mapped.
 */
#include "descriptors.h"
#include "publish.h"

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)

struct perf_event_mmap_page {
	u64 data_head, data_tail, data_size;
};

struct perf_buffer {
	int overwrite;
	struct perf_event_mmap_page *user_page;
};

typedef struct {
	s64 counter;
} atomic64_t;

struct perf_event {
	struct perf_buffer *rb;
	atomic64_t lost_samples;
};

struct bpf_event_entry {
	struct perf_event *event;
};

#pragma clang attribute pop

/* From the adapter, which keeps the descriptor open. `cpu_count` is within the array. */
u32 descriptor, cpu_count;
/* From the adapter: a CPU's ring in the feed, or a number past the last for none. */
u16 ring_of_cpu[MAX_RINGS];
/* For the adapter: the size of a CPU's ring, or 0 for none. */
u64 capacities_bytes[MAX_RINGS];
/* From the adapter: the ring after the CPUs', and how far it takes the consumer to have read in theirs. */
u32 progress_ring;
u64 read_bytes;
/* For the adapter: the sums of those rings' heads, and of their tails. */
u64 heads_bytes, tails_bytes;

u64 entries_address;

static __always_inline struct perf_event *event_at(u64 cpu)
{
	struct bpf_event_entry *entry;

	bpf_probe_read_kernel(&entry, sizeof(entry), (void *)(entries_address + cpu * sizeof(entry)));
	return entry ? BPF_CORE_READ(entry, event) : NULL;
}

struct totals {
	u64 heads_bytes, tails_bytes;
	u64 any_is_busy;
};

static __always_inline void publish_ring(u64 cpu, struct perf_event *event, struct totals *totals)
{
	struct perf_event_mmap_page *page = BPF_CORE_READ(event, rb, user_page);
	u32 index = ring_of_cpu[bounded(cpu, MAX_RINGS)];
	struct feed *feed = the_feed();
	struct feed_ring *ring;
	u64 head, tail;

	if (!feed || !page || index >= MAX_RINGS)
		return;
	ring = &feed->rings[bounded(index, MAX_RINGS)];
	tail = BPF_CORE_READ(page, data_tail);
	head = BPF_CORE_READ(page, data_head);
	ring->fill_bytes = excess(head, tail);
	ring->produced_bytes = head;
	/* The kernel keeps this count from Linux 6.0. Without it, the drops stay unknown. */
	if (bpf_core_field_exists(event->lost_samples))
		ring->drops = BPF_CORE_READ(event, lost_samples.counter);
	totals->heads_bytes += head;
	totals->tails_bytes += tail;
	totals->any_is_busy |= is_busy(ring);
}

/* Global, so that the verifier checks it once and not for each CPU. */
__noinline int publish_cpu(u32 cpu, struct totals *totals)
{
	if (totals)
		publish_ring(cpu, event_at(cpu), totals);
	return 0;
}

/* libbpf moves a tail only after a whole batch. The estimate shows that the consumer works meanwhile. */
static bool publish_rings(void)
{
	struct feed *feed = the_feed();
	struct totals totals = {};

	for (u32 cpu = 0; cpu < MAX_RINGS && cpu < cpu_count; cpu++)
		publish_cpu(cpu, &totals);
	heads_bytes = totals.heads_bytes;
	tails_bytes = totals.tails_bytes;
	if (feed && progress_ring < MAX_RINGS) {
		struct feed_ring *ring = &feed->rings[bounded(progress_ring, MAX_RINGS)];

		ring->produced_bytes = excess(READ_ONCE(read_bytes), totals.tails_bytes);
		ring->drops = 0;
	}
	return totals.any_is_busy;
}

/* Every BPF program's write to a perf ring ends here, on the ring's own CPU. */
SEC("fexit/perf_event_output")
int BPF_PROG(aegis_perf_output, void *written)
{
	u32 cpu = bpf_get_smp_processor_id();
	struct perf_event *event = cpu < cpu_count ? event_at(cpu) : NULL;

	if (event == written)
		publish_ring(cpu, event, &(struct totals){});
	return 0;
}

/* Returns 0, or a negative error number. */
SEC("syscall")
int aegis_perf_open(void *context)
{
	entries_address = address_of_values(array_behind(descriptor));
	return start_timer();
}

/* A ring that overwrites its oldest records has no reader's position, and so no fill. */
__noinline int measure_cpu(u32 cpu)
{
	struct perf_event *event = event_at(cpu);

	capacities_bytes[bounded(cpu, MAX_RINGS)] =
		BPF_CORE_READ(event, rb, overwrite) ? 0 : BPF_CORE_READ(event, rb, user_page, data_size);
	return 0;
}

SEC("syscall")
int aegis_perf_measure(void *context)
{
	for (u32 cpu = 0; cpu < MAX_RINGS && cpu < cpu_count; cpu++)
		measure_cpu(cpu);
	return 0;
}
