/*
 * The timer wakes idle CPUs for tasks whose wait is over. While any task waits, it first brings the
 * guard up to date. Stopping a flood does not depend on it, so a paused CPU costs throughput and no
 * events.
 */
#pragma once

#include "../blame/update.h"
#include "../timer.h"
#include "dispatch.h"
#include "hotplug.h"
#include "stuck.h"
#include "wake.h"

#define CALM_PERIOD_NS (100 * MSEC)
#define SLOWEST_BUSY_PERIOD_NS (4 * MSEC)
/* Where no queue is served early, a late wake-up costs a queue its budget. */
#define SLOWEST_STRICT_PERIOD_NS MSEC
#define FASTEST_BUSY_PERIOD_NS (200 * USEC)

struct timer_state {
	u32 is_attached;
	u32 padding;
	u64 waiters_seen_ns;
	u64 searched_ns;
	u64 firings;
	u32 busy;
	u32 running;
} timer_state __own_cache_line;

/* Soon enough to wake producers before the consumer runs dry. */
static __always_inline u64 busy_period_ns(u64 until_dry_ns)
{
	return min(max(until_dry_ns / 4, FASTEST_BUSY_PERIOD_NS),
		   has_strict_budgets() ? SLOWEST_STRICT_PERIOD_NS : SLOWEST_BUSY_PERIOD_NS);
}

static int on_timer(void *map, u32 *key, struct timer_slot *slot)
{
	u64 now = bpf_ktime_get_ns(), period_ns;
	bool search_all, is_crowded, is_busy;
	u32 offset;

	/* A restart from another CPU can overlap a firing. */
	if (!READ_ONCE(timer_state.is_attached) || __sync_lock_test_and_set(&timer_state.running, true))
		return 0;
	if (timer_state.busy || READ_ONCE(host.pacing))
		update_guard(now);
	WRITE_ONCE(budgets.room_bytes, room_bytes());
	period_ns = busy_period_ns(time_to_run_dry_ns());
	timer_state.firings++;

	/* Now and then, trust no flag: one may have been cleared just as a task was queued. */
	search_all = excess(now, timer_state.searched_ns) >= CALM_PERIOD_NS;
	if (search_all) {
		timer_state.searched_ns = now;
		wake_departing_cpus();
		name_stuck_tasks(now);
	}

	/* Start at a different domain each time: they compete for one budget. */
	bpf_for(offset, 0, settings.domain_count) {
		u32 domain = (timer_state.firings + offset) % settings.domain_count;
		struct domain *state = domain_at(domain);

		/* At the red mark, a CPU may be resting beside tasks in any queue. */
		if (!search_all && host.level < LEVEL_RED && !READ_ONCE(state->may_have_waiters))
			continue;
		if (wake_domain(domain, now)) {
			set_flag(&state->may_have_waiters);
			WRITE_ONCE(timer_state.waiters_seen_ns, now);
		} else if (search_all && !timer_state.busy) {
			WRITE_ONCE(state->may_have_waiters, false);
		}
	}
	if (search_all || host.level == LEVEL_RED)
		wake_own_domains();
	wake_for_release(now, timer_state.firings);
	is_crowded = end_overdue_turns(now);
	if (is_crowded)
		period_ns = FASTEST_BUSY_PERIOD_NS;
	if (is_crowded || READ_ONCE(host.pacing))
		WRITE_ONCE(timer_state.waiters_seen_ns, now);
	is_busy = excess(now, READ_ONCE(timer_state.waiters_seen_ns)) < CALM_PERIOD_NS;
	WRITE_ONCE(timer_state.busy, is_busy);
	__sync_lock_test_and_set(&timer_state.running, false);
	if (!is_busy)
		period_ns = CALM_PERIOD_NS;
	if (READ_ONCE(throttling.listed))
		period_ns = min(period_ns, RELEASE_PERIOD_NS);
	bpf_timer_start(&slot->timer, period_ns, 0);
	/* Another CPU may have hurried the timer just before that. */
	if (!is_busy && READ_ONCE(timer_state.busy))
		bpf_timer_start(&slot->timer, FASTEST_BUSY_PERIOD_NS, 0);
	return 0;
}

/* A task has begun to wait: leave the calm period. Of the CPUs that find it calm, one arms the timer. */
static __always_inline void hurry_timer(u64 now)
{
	struct bpf_timer *timer;

	if (READ_ONCE(timer_state.busy) || !(timer = the_timer()))
		return;
	WRITE_ONCE(timer_state.waiters_seen_ns, now);
	if (!__sync_lock_test_and_set(&timer_state.busy, true))
		bpf_timer_start(timer, FASTEST_BUSY_PERIOD_NS, 0);
}
