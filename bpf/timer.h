/*
 * The timer lowers the guard's level, notices a stall, and wakes idle CPUs for tasks whose wait is
 * over. Stopping a flood does not depend on it, so a paused CPU costs throughput and no events.
 */
#pragma once

#include "dispatch.h"
#include "stranded.h"
#include "survey.h"

#define CALM_PERIOD_NS (100 * MSEC)
#define SLOWEST_BUSY_PERIOD_NS (4 * MSEC)
/* Where no queue is served early, a late wake-up costs a queue its budget. */
#define SLOWEST_STRICT_PERIOD_NS MSEC
#define FASTEST_BUSY_PERIOD_NS (200 * USEC)
/* Assumed until a consumer has had a backlog. */
#define DEFAULT_DRAIN_BYTES_PER_S (4096 * KIB)
/* Each reserve gets this part of what is drained, up to this part of the fullest feed's ring. */
#define RESERVE_DRAIN_DIVISOR 4
#define RESERVE_RING_DIVISOR 16
/* How many tasks at the head of each queue get a CPU woken. */
#define WAKES_PER_QUEUE 4

struct timer_slot {
	struct bpf_timer timer;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, struct timer_slot);
} timer_slot SEC(".maps");

struct timer_state {
	u64 fired_ns;
	u64 waiters_seen_ns;
	u64 searched_ns;
	u64 firings;
	u32 busy;
	u32 running;
} timer_state __own_cache_line;

struct host_survey {
	u64 now, elapsed_ns;
	u64 drained_bytes;
	u32 level, pressure;
	u32 fullest_slot;
	u32 has_lag;
};

static long survey_slot(u64 slot, struct host_survey *survey)
{
	struct watch *watch = watch_at(slot);
	u64 drained_bytes;
	u32 pressure;

	if (!(READ_ONCE(host.feeds) & (1 << slot)))
		return 0;
	survey->has_lag |= watch->kind != FEED_LIVE;
	drained_bytes = survey_feed(slot, survey->now, survey->elapsed_ns);
	if (!may_hold(watch))
		return 0;
	survey->level = max(survey->level, watch->level);
	pressure = pressure_at(&watch->marks, watch->fill);
	if (pressure >= survey->pressure) {
		survey->pressure = pressure;
		survey->fullest_slot = slot;
		survey->drained_bytes = drained_bytes;
	}
	return 0;
}

static __always_inline void refill_reserves(const struct watch *fullest, u64 drained_bytes,
					    u64 elapsed_ns)
{
	s64 full = fullest->capacity_bytes / RESERVE_RING_DIVISOR;
	u64 income = drained_bytes / RESERVE_DRAIN_DIVISOR;

	/* A consumer that waits for its helper drains nothing, so there is a trickle until it stalls. */
	if (fullest->health == HEALTHY)
		income = max(income, full * (elapsed_ns / USEC) / (settings.stall_timeout_ns / USEC));

	for (u32 group = GROUP_CRITICAL; group < GROUPS; group++) {
		s64 reserve = READ_ONCE(*reserve_of(group)) + income;

		if (host.level < level_of(group) || reserve > full)
			reserve = full;
		WRITE_ONCE(*reserve_of(group), reserve);
	}
}

/* The fullest ring decides. Returns the period that wakes producers before its consumer runs dry. */
__noinline u64 update_guard(u64 now, u64 elapsed_ns)
{
	struct host_survey survey = { .now = now, .elapsed_ns = elapsed_ns };
	u64 drain, slack_bytes;
	struct watch *fullest;

	bpf_loop(MAX_FEEDS, survey_slot, &survey, 0);
	fullest = watch_at(survey.fullest_slot);
	drain = fullest->drain_bytes_per_s ?: DEFAULT_DRAIN_BYTES_PER_S;

	if (host.level >= LEVEL_HOLD)
		host.hold_ns += elapsed_ns;
	if (host.level == LEVEL_RED)
		host.red_ns += elapsed_ns;
	WRITE_ONCE(host.level, READ_ONCE(host.is_unguarded) ? LEVEL_OPEN : survey.level);
	WRITE_ONCE(host.pressure, survey.pressure);
	WRITE_ONCE(host.pacing, is_pacing_at(survey.pressure, host.pacing));
	WRITE_ONCE(host.drain_bytes_per_s, drain);
	WRITE_ONCE(host.fullest_feed, survey.fullest_slot);
	WRITE_ONCE(host.sees_every_event, !survey.has_lag && !READ_ONCE(host.is_unguarded));

	refill_reserves(fullest, survey.drained_bytes, elapsed_ns);
	if (survey.pressure < PRESSURE_WATCH)
		contended.typical_debt_bytes = faded(contended.typical_debt_bytes, elapsed_ns);

	slack_bytes = fullest->capacity_bytes * fullest->marks.hold / FILL_FULL * PRESSURE_PACE /
		      PRESSURE_HOLD;
	return min(max(slack_bytes / 4 * SECOND / drain, FASTEST_BUSY_PERIOD_NS),
		   has_strict_budgets() ? SLOWEST_STRICT_PERIOD_NS : SLOWEST_BUSY_PERIOD_NS);
}

/* Returns whether the queue has tasks. */
__noinline int wake_for_queue(u32 domain, u32 queue, u64 now)
{
	u32 length = queue_length(domain, queue), wakes = 1;
	struct task_struct *p;

	if (!length)
		return false;
	if (is_waiting_queue(queue) && !is_ready(queue, length, now)) {
		if (!sweep_is_due(domain, now))
			return true;
	} else if (queue >= QUEUE_HELD || may_serve_early()) {
		wakes = WAKES_PER_QUEUE;
	}

	bpf_rcu_read_lock();
	bpf_for_each(scx_dsq, p, dsq_of(domain, queue), 0)
		if (!wake_idle_cpu(p) || !--wakes)
			break;
	bpf_rcu_read_unlock();
	return true;
}

/* Returns whether any task waits in the domain. */
__noinline int wake_domain(u32 domain, u64 now)
{
	struct domain *state = domain_at(domain);
	bool has_waiters = false;

	for (u32 queue = 0; queue < QUEUES; queue++) {
		if (!wake_for_queue(domain, queue, now))
			continue;
		set_flag(&state->may_have_tasks);
		has_waiters |= is_waiting_queue(queue);
	}
	return has_waiters;
}

/* No other CPU would find a task that this one has missed. */
__noinline int wake_own_domains(void)
{
	u32 cpu;

	bpf_for(cpu, 0, settings.cpu_count) {
		u32 own = own_domain_of(cpu);

		if (queue_length(own, QUEUE_PRIMARY) || queue_length(own, QUEUE_OVERDUE)) {
			set_flag(&domain_at(own)->may_have_tasks);
			scx_bpf_kick_cpu(cpu, SCX(kick_flags, KICK_IDLE));
		}
	}
	return 0;
}

/*
 * A CPU cannot go off line while tasks that last ran on it are queued. It looks again only when it
 * reschedules, and the kernel does not make it when another CPU takes the last of them. It would
 * wait for ever, with the hotplug lock held. Once it has gone, the kernel ignores the kick.
 */
__noinline int wake_departing_cpus(void)
{
	u32 cpu;

	bpf_for(cpu, 0, settings.cpu_count)
		if (READ_ONCE(cpu_at(cpu)->is_offline))
			scx_bpf_kick_cpu(cpu, 0);
	return 0;
}

static int on_timer(void *map, u32 *key, struct timer_slot *slot)
{
	u64 now = bpf_ktime_get_ns(), period_ns;
	bool search_all, is_crowded;
	u32 offset;

	/* A restart from another CPU can overlap a firing. */
	if (!READ_ONCE(host.is_attached) || __sync_lock_test_and_set(&timer_state.running, true))
		return 0;
	period_ns = update_guard(now, excess(now, timer_state.fired_ns));
	timer_state.fired_ns = now;
	timer_state.firings++;

	/* Now and then, trust no flag: one may have been cleared just as a task was queued. */
	search_all = excess(now, timer_state.searched_ns) >= CALM_PERIOD_NS;
	if (search_all) {
		timer_state.searched_ns = now;
		wake_departing_cpus();
		name_stranded_tasks(now);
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
	timer_state.busy = excess(now, READ_ONCE(timer_state.waiters_seen_ns)) < CALM_PERIOD_NS;
	__sync_lock_test_and_set(&timer_state.running, false);
	if (!timer_state.busy)
		period_ns = CALM_PERIOD_NS;
	if (READ_ONCE(throttling.listed))
		period_ns = min(period_ns, RELEASE_PERIOD_NS);
	bpf_timer_start(&slot->timer, period_ns, 0);
	return 0;
}

static __always_inline struct bpf_timer *the_timer(void)
{
	u32 zero = 0;

	return bpf_map_lookup_elem(&timer_slot, &zero);
}

/* A task has begun to wait: leave the calm period. */
static __always_inline void hurry_timer(u64 now)
{
	struct bpf_timer *timer;

	if (READ_ONCE(timer_state.busy) || !(timer = the_timer()))
		return;
	WRITE_ONCE(timer_state.busy, true);
	WRITE_ONCE(timer_state.waiters_seen_ns, now);
	bpf_timer_start(timer, FASTEST_BUSY_PERIOD_NS, 0);
}

/* The timer, with no callback yet. */
static __always_inline struct bpf_timer *ready_timer(void)
{
	struct bpf_timer *timer = the_timer();
	long error;

	if (!timer)
		return NULL;
	timer_state.fired_ns = bpf_ktime_get_ns();
	/* It is busy if it has been started before. */
	error = bpf_timer_init(timer, &timer_slot, CLOCK_MONOTONIC);
	return error && error != -EBUSY ? NULL : timer;
}

static __always_inline s32 start_timer(void)
{
	struct bpf_timer *timer = ready_timer();

	if (!timer || bpf_timer_set_callback(timer, on_timer))
		return -ENOMEM;
	return bpf_timer_start(timer, 0, 0);
}
