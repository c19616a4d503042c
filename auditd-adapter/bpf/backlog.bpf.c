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

/* From the adapter: what a record counts for in the feed. */
u64 record_bytes;
/* The addresses of the kernel's variables. */
u64 main_queue, retry_queue, hold_queue, lost_count, backlog_limit;
/* From 1, since a position of 0 means that it is unknown. */
u64 records = 1;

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

static bool publish_rings(void)
{
	struct feed *feed = the_feed();
	struct feed_ring *ring;

	if (!feed)
		return false;
	ring = &feed->rings[0];
	ring->fill_bytes = (length_of(main_queue) + length_of(retry_queue) + length_of(hold_queue)) * record_bytes;
	ring->produced_bytes = READ_ONCE(records) * record_bytes;
	ring->drops = number_at(lost_count);
	return is_busy(ring);
}

/* Every record is queued here. A call that is not audited costs nothing. */
SEC("fexit/audit_log_end")
int BPF_PROG(aegis_audit_end, void *record)
{
	if (record) {
		__sync_fetch_and_add(&records, 1);
		publish_rings();
	}
	return 0;
}

#define FIND(symbol, address)                                            \
	({                                                               \
		char name[] = #symbol;                                   \
		bpf_kallsyms_lookup_name(name, sizeof(name), 0, address); \
	})

/* Returns 0, or a negative error number. */
SEC("syscall")
int aegis_audit_open(void *context)
{
	return FIND(audit_queue, &main_queue) ?: FIND(audit_retry_queue, &retry_queue) ?:
	       FIND(audit_hold_queue, &hold_queue) ?: FIND(audit_lost, &lost_count) ?:
	       FIND(audit_backlog_limit, &backlog_limit) ?: start_pulse();
}

SEC("syscall")
int aegis_audit_limit(void *context)
{
	return number_at(backlog_limit);
}
