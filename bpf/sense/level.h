/* From the survey of every feed: the guard's level, and the pressure. */
#pragma once

#include "survey.h"

/* Assumed until a consumer has had a backlog. */
#define DEFAULT_DRAIN_BYTES_PER_S (4096 * KIB)

struct host_survey {
	u64 now, elapsed_ns;
	u64 drained_bytes; /* from the fullest feed */
	u32 level, pressure;
	u32 fullest_slot;
	u32 has_lag;
};

/* Global, so that the verifier checks it once and not for each slot. */
__noinline int survey_slot(u32 slot, struct host_survey *survey)
{
	struct watch *watch = watch_at(slot);
	u64 drained_bytes;
	u32 pressure;

	if (!survey || !(READ_ONCE(host.feeds) & (1 << slot)))
		return 0;
	survey->has_lag |= watch->kind != KIND_LIVE;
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

static __always_inline struct watch *fullest_watch(void)
{
	return watch_at(READ_ONCE(host.fullest_feed));
}

/* The fullest ring decides. Returns what its consumer has drained since the last survey. */
__noinline u64 survey_host(u64 now, u64 elapsed_ns)
{
	struct host_survey survey = { .now = now, .elapsed_ns = elapsed_ns };
	u32 slots = READ_ONCE(host.feeds);

	for (u32 slot = 0; slot < MAX_FEEDS && slots >> slot; slot++)
		survey_slot(slot, &survey);

	if (host.level >= LEVEL_HOLD)
		host.hold_ns += elapsed_ns;
	if (host.level == LEVEL_RED)
		host.red_ns += elapsed_ns;
	if (!survey.pressure)
		host.dry_ns += elapsed_ns;
	WRITE_ONCE(host.level, READ_ONCE(host.holds_nobody) ? LEVEL_OPEN : survey.level);
	WRITE_ONCE(host.pressure, survey.pressure);
	WRITE_ONCE(host.pacing, is_pacing_at(survey.pressure, host.pacing));
	WRITE_ONCE(host.fullest_feed, survey.fullest_slot);
	WRITE_ONCE(host.drain_bytes_per_s, fullest_watch()->drain_bytes_per_s ?: DEFAULT_DRAIN_BYTES_PER_S);
	WRITE_ONCE(host.sees_every_event, !survey.has_lag && !READ_ONCE(host.holds_nobody));
	WRITE_ONCE(host.surveys, host.surveys + 1);
	return survey.drained_bytes;
}

/* What the fullest feed can take, across its rings, before it is at the hold mark. */
static __always_inline u64 room_bytes(void)
{
	const struct watch *fullest = fullest_watch();

	return excess(fullest->capacity_bytes * fullest->marks.hold / FILL_FULL * BACKLOG_RINGS, fullest->backlog_bytes);
}

/* How long the fullest feed's consumer takes to run dry, from where pacing starts. */
static __always_inline u64 time_to_run_dry_ns(void)
{
	const struct watch *fullest = fullest_watch();
	u64 slack_bytes = fullest->capacity_bytes * fullest->marks.hold / FILL_FULL * PRESSURE_PACE /
			  PRESSURE_HOLD;

	return slack_bytes * SECOND / max(READ_ONCE(host.drain_bytes_per_s), 1);
}
