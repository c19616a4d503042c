/* The timer's look at every ring of a feed: how full, how fast it drains, and whether it has stalled. */
#pragma once

#include "rings.h"

/* A published feed that is silent for this long holds nobody. */
#define HEARTBEAT_TIMEOUT_NS SECOND
/* A consumer has stalled if it drains less than this part of a ring in stall_timeout. */
#define STALL_FLOOR_DIVISOR 64
#define DRAIN_SAMPLE_NS (32 * MSEC)
#define LEAST_ECHO_SAMPLE_BYTES (64 * KIB)
/* In samples. An echo has none of its own, so the estimate must outlast whole rings of it. */
#define ECHO_MEMORY 256

struct survey {
	u64 consumed_bytes;
	u64 backlog_bytes;
	u32 slot;
	u32 fill;
};

static long survey_ring(u64 ring, struct survey *survey)
{
	struct feed *feed = feed_at(survey->slot);
	u32 key = survey->slot * MAX_RINGS + ring;
	struct feed_ring *numbers;

	if (!feed)
		return 1;
	numbers = &feed->rings[bounded(ring, MAX_RINGS)];
	if (watch_at(survey->slot)->kind == FEED_LIVE) {
		struct bpf_ringbuf *live = live_ring_at(key);
		u64 consumed;

		if (!live)
			return 0;
		consumed = POSITION(live, consumer_pos);
		numbers->produced_bytes = POSITION(live, producer_pos);
		numbers->fill_bytes = excess(numbers->produced_bytes, consumed);
	}
	survey->consumed_bytes += numbers->produced_bytes - numbers->fill_bytes;
	survey->backlog_bytes += numbers->fill_bytes;
	survey->fill = max(survey->fill, fill_of(numbers->fill_bytes, numbers->capacity_bytes));
	return 0;
}

/* The consumer's best rate shows only while it has a backlog. */
static __always_inline void measure_drain(struct watch *watch, u64 drained_bytes, u64 elapsed_ns)
{
	u64 rate, echo;

	watch->sample_bytes += drained_bytes;
	watch->sample_ns += elapsed_ns;
	if (watch->sample_ns < DRAIN_SAMPLE_NS)
		return;
	rate = watch->sample_bytes * (SECOND / USEC) / (watch->sample_ns / USEC);
	if (rate) {
		watch->drain_bytes_per_s =
			watch->drain_bytes_per_s ? (3 * watch->drain_bytes_per_s + rate) / 4 : rate;
		echo = watch->echo_bytes * FILL_FULL / max(watch->sample_bytes, LEAST_ECHO_SAMPLE_BYTES);
		watch->echo = max(echo, ((ECHO_MEMORY - 1) * watch->echo + echo) / ECHO_MEMORY);
	}
	watch->echo_bytes = 0;
	watch->sample_bytes = 0;
	watch->sample_ns = 0;
}

static __always_inline bool has_stalled(struct watch *watch, u64 drained_bytes, u64 now)
{
	watch->progress_bytes += drained_bytes;
	if (!watch->progress_ns || pressure_at(&watch->marks, watch->fill) < PRESSURE_PACE ||
	    watch->progress_bytes >= watch->capacity_bytes / STALL_FLOOR_DIVISOR) {
		watch->progress_bytes = 0;
		watch->progress_ns = now;
	}
	return now - watch->progress_ns >= settings.stall_timeout_ns;
}

/* Reads every ring of a feed, and brings its watch up to date. Returns the bytes drained. */
__noinline u64 survey_feed(u32 slot, u64 now, u64 elapsed_ns)
{
	struct watch *watch = watch_at(slot);
	struct survey survey = { .slot = slot };
	struct feed *feed = feed_at(slot);
	u32 health = HEALTHY;
	u64 drained = 0;

	if (!feed)
		return 0;
	bpf_loop(watch->ring_count, survey_ring, &survey, 0);

	/* The total wraps, and steps back when a publisher gives no position. */
	if (watch->progress_ns && (s64)(survey.consumed_bytes - watch->consumed_bytes) > 0)
		drained = survey.consumed_bytes - watch->consumed_bytes;
	if (pressure_at(&watch->marks, min(watch->fill, survey.fill)) >= PRESSURE_WATCH)
		measure_drain(watch, drained, elapsed_ns);
	watch->consumed_bytes = survey.consumed_bytes;
	watch->brimmings += survey.fill >= FILL_BRIMMING;
	watch->peak_fill = max(watch->peak_fill, survey.fill);
	watch->fill = fill_with_echo(&watch->marks, survey.fill,
				     fill_of(survey.backlog_bytes / FILL_FULL * watch->echo,
					     watch->capacity_bytes));

	if (watch->kind == FEED_LIVE)
		feed->header.heartbeat_ns = now;
	if (has_stalled(watch, drained, now))
		health = STALLED;
	if (excess(now, feed->header.heartbeat_ns) > HEARTBEAT_TIMEOUT_NS)
		health = SILENT;
	if (health != watch->health) {
		watch->stalls += health == STALLED;
		watch->health = health;
	}
	/* A CPU may have seen a peak that is already past: its level lasts all the same. */
	watch->level = level_at(&watch->marks, watch->fill, READ_ONCE(host.level));
	return drained;
}
