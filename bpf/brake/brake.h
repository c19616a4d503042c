/* Whether a task must wait at the end of its call. */
#pragma once

#include "../blame/producers.h"
#include "defer.h"

/* The daemon is woken for a feed that no task has waited for in this time. */
#define ALARM_PAUSE_NS SECOND
/* CPUs share a feed's record, so they write it no more often than this. */
#define RECORD_PERIOD_NS (10 * MSEC)

/* Where a task is, when it may wait. All but the first are safe points. */
enum place { END_OF_CALL, BETWEEN_CALLS, INSIDE_CALL, DYING };

/* The time at which the brake goes inert. Each daemon renews it, and the next one shares it. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, u64);
} aegis_lease SEC(".maps");

/* Wakes the daemon, to raise a consumer. */
struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 4 * KIB);
} alarms SEC(".maps");

/* For the daemon: the calls that have waited for a feed. */
struct feed_waits {
	u64 last_ns;
	u64 call_bytes; /* a moving average */
} feed_waits[MAX_FEEDS] __own_cache_line;

static __always_inline bool has_lease(u64 now)
{
	u32 zero = 0;
	u64 *until_ns = bpf_map_lookup_elem(&aegis_lease, &zero);

	return until_ns && now < READ_ONCE(*until_ns);
}

static __always_inline u32 last_bytes(u32 cpu, u32 slot)
{
	return growth_at(cpu)->last_bytes_in_feed[bounded(slot, MAX_FEEDS)];
}

/* A drain depends on the tasks that are exempt, so they do not wait for every call that may have written. */
static __always_inline bool may_wait_for(u32 slot, const struct wait *wait)
{
	if (wait->is_exempt)
		return last_bytes(wait->cpu, slot) > UNSEEN_BYTES && !(wait->own_feeds & (1 << slot));
	return !wait->has_written || last_bytes(wait->cpu, slot);
}

/* Adds a feed to a wait, if it is past the mark, unless the call has written only to others. */
__noinline int consider_feed(u32 slot, struct wait *wait)
{
	if (!wait || !may_wait_for(slot, wait) || !is_past_mark(slot, wait))
		return 0;
	wait->feeds |= 1 << slot;
	wait->owed_ns = max(wait->owed_ns,
			    price_ns(last_bytes(wait->cpu, slot), brake.cpus,
				     watch_at(slot)->drain_bytes_per_s ?: DEFAULT_DRAIN_BYTES_PER_S, brake.cap_ns));
	return 0;
}

__noinline int record_wait(u32 slot, u32 cpu, u64 now)
{
	struct feed_waits *record = &feed_waits[bounded(slot, MAX_FEEDS)];
	u64 pause_ns = excess(now, record->last_ns), bytes = last_bytes(cpu, slot);

	if (!bytes || pause_ns < RECORD_PERIOD_NS)
		return 0;
	record->last_ns = now;
	if (bytes > UNSEEN_BYTES)
		record->call_bytes = record->call_bytes ? (7 * record->call_bytes + bytes) / 8 : bytes;
	if (pause_ns >= ALARM_PAUSE_NS)
		bpf_ringbuf_output(&alarms, &slot, sizeof(slot), 0);
	return 0;
}

/* Returns whether the call that this CPU has just charged must wait. */
__noinline int plan_wait(struct wait *wait)
{
	u32 slots = READ_ONCE(host.feeds);
	u64 now;

	for (u32 slot = 0; slot < MAX_FEEDS && slots >> slot; slot++)
		consider_feed(slot, wait);
	if (!wait || !wait->feeds)
		return false;
	if (verdict_at(wait->cpu)->calls_before_stop) {
		verdict_at(wait->cpu)->calls_before_stop--;
		return false;
	}
	now = bpf_ktime_get_ns();
	if (!has_lease(now))
		return false;
	for (u32 slot = 0; slot < MAX_FEEDS && wait->feeds >> slot; slot++)
		if (wait->feeds & (1 << slot))
			record_wait(slot, wait->cpu, now);
	return true;
}

/*
 * For a task that has just been charged, while floods are to be slowed. At the red mark that has not been
 * enough, so a task that floods waits there after its other calls too. A full ring may have refused their events.
 */
static __noinline void brake_task(struct task_struct *p, struct debt *debt, u32 cpu, bool has_written,
				  enum place place)
{
	struct wait wait = {
		.cpu = cpu,
		.group = has_written ? blamed_group_of(debt) : GROUP_BYSTANDER,
		.goes_first = blamed_group_of(debt) != GROUP_FLOODER || debt->lag == LAG_A_BURST,
		.has_written = has_written,
		.is_inside_call = place >= INSIDE_CALL,
		.is_preemptible = place != END_OF_CALL,
	};

	/* A cap is kept here alone: a wait in a queue can be far longer than any credit. */
	if (debt->is_spared && debt->wait_credit_ns <= 0)
		return;
	if (is_exempt(p, &debt->role)) {
		wait.is_exempt = true;
		wait.own_feeds = given_role_of(p).feeds;
	}
	/* Its bytes say nothing of its price. */
	if (debt->cost_bytes && wait.group == GROUP_FLOODER) {
		wait.is_costly = true;
		wait.owed_ns = brake.cap_ns;
	}
	if (!READ_ONCE(brake.is_on) || !plan_wait(&wait))
		return;
	/* In a great crowd, each task gets so little of the drain that none floods by itself. */
	if (wait.group <= GROUP_IN_FLOODING_CGROUP) {
		note_waiter(p, owed_bytes(debt));
		name_by_clock(p, debt, cpu);
	} else if (is_flooding_reader(debt)) {
		name_by_clock(p, debt, cpu);
	}
	wait_before_return(p, &wait);
}
