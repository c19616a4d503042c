/*
 * Publishes the kernel's audit backlog.
 *
 * AUDIT_GET would not do. The kernel starts a thread for each answer, puts the asker to sleep while
 * the backlog is over its limit, and leaves out the records that it is trying to send again.
 */
#include "publish.h"

struct sk_buff_head {
	u32 qlen;
} __attribute__((preserve_access_index));

/*
 * libbpf takes these addresses from /proc/kallsyms. Each is 0 if it is hidden or not there. A function
 * is always there, so the first tells which.
 */
extern const void audit_log_end __ksym __weak;
extern const void audit_queue __ksym __weak, audit_retry_queue __ksym __weak, audit_hold_queue __ksym __weak;
extern const void audit_lost __ksym __weak, audit_backlog_limit __ksym __weak, audit_rate_limit __ksym __weak;
#define address_of(symbol) ((u64)&(symbol))

/* From the adapter: what a record counts for in the feed. */
u64 record_bytes;
/* From 1, since a position of 0 means that it is unknown. */
u64 records = 1;

/* The kernel's count of lost records when it was last read, and the two parts of that. */
u64 seen_lost;
u64 lost_when_full, lost_otherwise;

struct cpu_records {
	u64 count;
	u64 padding[7];
};

/* Tells the guard whose call has made a record. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, MAX_RINGS);
	__type(key, u32);
	__type(value, struct cpu_records);
} records_by_cpu SEC(".maps");

static __always_inline u32 number_at(u64 address)
{
	u32 number;

	bpf_probe_read_kernel(&number, sizeof(number), (void *)address);
	return number;
}

static __always_inline u64 length_of(u64 queue)
{
	return number_at(queue + bpf_core_field_offset(struct sk_buff_head, qlen));
}

/*
 * The kernel has one count, for a full backlog, its rate limit and a lack of memory. A backlog that loses a
 * record has been published as full by the record before it.
 */
static __always_inline void count_losses(bool was_full)
{
	u64 seen = READ_ONCE(seen_lost), lost = number_at(address_of(audit_lost));

	if (lost == seen || __sync_val_compare_and_swap(&seen_lost, seen, lost) != seen)
		return;
	if (lost < seen) {
		/* `auditctl --reset-lost`. */
		WRITE_ONCE(lost_when_full, 0);
		WRITE_ONCE(lost_otherwise, 0);
		seen = 0;
	}
	if (was_full)
		__sync_fetch_and_add(&lost_when_full, lost - seen);
	else
		__sync_fetch_and_add(&lost_otherwise, lost - seen);
}

static bool publish_rings(void)
{
	struct feed *feed = the_feed();
	struct feed_ring *ring;
	u64 last_fill_bytes;

	if (!feed)
		return false;
	ring = &feed->rings[0];
	last_fill_bytes = ring->fill_bytes;
	ring->fill_bytes = record_bytes * (length_of(address_of(audit_queue)) + length_of(address_of(audit_retry_queue)) +
					   length_of(address_of(audit_hold_queue)));
	ring->produced_bytes = READ_ONCE(records) * record_bytes;
	count_losses(max(last_fill_bytes, ring->fill_bytes) >= ring->capacity_bytes - ring->capacity_bytes / 16);
	ring->drops = READ_ONCE(lost_when_full);
	ring->other_drops = READ_ONCE(lost_otherwise);
	return is_busy(ring);
}

/* Every record is queued here. A call that is not audited costs nothing. */
SEC("fexit/audit_log_end")
int BPF_PROG(aegis_audit_end, void *record)
{
	u32 cpu = bpf_get_smp_processor_id();
	struct cpu_records *own = bpf_map_lookup_elem(&records_by_cpu, &cpu);

	if (record && own) {
		own->count++;
		__sync_fetch_and_add(&records, 1);
		publish_rings();
	}
	return 0;
}

/* Returns 0, or a negative error number. */
SEC("syscall")
int aegis_audit_open(void *context)
{
	if (!address_of(audit_log_end))
		return -EPERM;
	if (!address_of(audit_queue) || !address_of(audit_retry_queue) || !address_of(audit_hold_queue) ||
	    !address_of(audit_lost) || !address_of(audit_backlog_limit) || !address_of(audit_rate_limit))
		return -ENOENT;
	/* Nothing tells the cause of earlier losses. */
	count_losses(!number_at(address_of(audit_rate_limit)));
	return start_timer();
}

SEC("syscall")
int aegis_audit_limit(void *context)
{
	return number_at(address_of(audit_backlog_limit));
}
