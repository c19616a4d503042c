/* From the survey of every feed: the guard's level, the pressure, and the reserves. */
#pragma once

#include "guard.h"
#include "survey.h"

/* Assumed until a consumer has had a backlog. */
#define DEFAULT_DRAIN_BYTES_PER_S (4096 * KIB)
/* Each reserve gets this part of what is drained, up to this part of the fullest feed's ring. */
#define RESERVE_DRAIN_DIVISOR 4
#define RESERVE_RING_DIVISOR 16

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

/* The fullest ring decides. Returns how long its consumer takes to run dry, from where pacing starts. */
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
	return slack_bytes * SECOND / drain;
}
