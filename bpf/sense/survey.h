/* A look at every ring of a feed: how full, how fast it drains, and whether it has stalled. */
#pragma once

#include "feeds.h"

/* A published feed that is silent for this long holds nobody. */
#define HEARTBEAT_TIMEOUT_NS SECOND
/* A consumer that is busy and drains nothing has stalled after this many times the timeout. */
#define BUSY_TIMEOUTS 5
/*
 * A feed counts as no emptier than if all its backlog were in this many rings, up to the hold mark. A consumer takes
 * the oldest event first, so behind a longer backlog even a light producer would fill its own ring.
 */
#define BACKLOG_RINGS 4
#define DRAIN_SAMPLE_NS (32 * MSEC)
#define LEAST_FEEDBACK_SAMPLE_BYTES (64 * KIB)
/* In samples. Feedback has no feedback of its own, so the estimate must outlast whole rings of it. */
#define FEEDBACK_MEMORY 256

struct survey {
	u64 consumed_bytes;
	u64 backlog_bytes;
	u32 slot;
	u32 fill;
	struct event_header oldest;
};

/* The kernel's header on each record of a live ring. Constants of the user-space ABI. */
#define RECORD_HEADER_BYTES 8
#define RECORD_BUSY_OR_DISCARDED (3U << 30)

/* A consumer frees an event once it is through with it. So it is at the oldest of the rings' first events. */
__noinline int look_at_first_event(u32 ring, u64 offset, struct survey *survey)
{
	struct event_header event = {};
	const struct watch *watch;
	struct bpf_ringbuf *live;
	void *record;
	u32 length;

	if (!survey || !(live = live_ring_at(survey->slot * MAX_RINGS + ring)))
		return 0;
	watch = watch_at(survey->slot);
	/* The copy is a plain number to the verifier, which lets no offset so large be added to a pointer. */
	bpf_probe_read_kernel(&record, sizeof(record), &live);
	record += bpf_core_field_offset(live->data) + offset;
	if (bpf_probe_read_kernel(&length, sizeof(length), record) || (length & RECORD_BUSY_OR_DISCARDED) ||
	    length < max(watch->time_offset, watch->thread_offset) + sizeof(u64))
		return 0;
	bpf_probe_read_kernel(&event.time, sizeof(u64), record + RECORD_HEADER_BYTES + watch->time_offset);
	bpf_probe_read_kernel(&event.thread, sizeof(u64), record + RECORD_HEADER_BYTES + watch->thread_offset);
	if (!survey->oldest.time || event.time < survey->oldest.time)
		survey->oldest = event;
	return 0;
}

/* Global, so that the verifier checks it once and not for each ring. */
__noinline int survey_ring(u32 ring, struct survey *survey)
{
	struct feed_ring *numbers;
	struct feed *feed;

	if (!survey || !(feed = feed_at(survey->slot)))
		return 0;
	numbers = &feed->rings[bounded(ring, MAX_RINGS)];
	if (watch_at(survey->slot)->kind == KIND_LIVE) {
		struct bpf_ringbuf *live = live_ring_at(survey->slot * MAX_RINGS + ring);
		u64 consumed;

		if (!live)
			return 0;
		consumed = POSITION(live, consumer_pos);
		numbers->produced_bytes = POSITION(live, producer_pos);
		numbers->fill_bytes = excess(numbers->produced_bytes, consumed);
		if (numbers->fill_bytes && is_under_pressure() && watch_at(survey->slot)->has_event_headers)
			look_at_first_event(ring, consumed & (numbers->capacity_bytes - 1), survey);
	}
	survey->consumed_bytes += numbers->produced_bytes - numbers->fill_bytes;
	survey->backlog_bytes += numbers->fill_bytes;
	survey->fill = max(survey->fill, fill_of(numbers->fill_bytes, numbers->capacity_bytes));
	return 0;
}

/* The consumer's best rate shows only while it has a backlog. */
static __always_inline void measure_drain(struct watch *watch, u64 drained_bytes, u64 elapsed_ns)
{
	u64 rate, feedback;

	watch->backlog_drained_bytes += drained_bytes;
	watch->backlog_ns += elapsed_ns;
	watch->sample_bytes += drained_bytes;
	watch->sample_ns += elapsed_ns;
	if (watch->sample_ns < DRAIN_SAMPLE_NS)
		return;
	rate = watch->sample_bytes * (SECOND / USEC) / (watch->sample_ns / USEC);
	if (rate) {
		watch->drain_bytes_per_s =
			watch->drain_bytes_per_s ? (3 * watch->drain_bytes_per_s + rate) / 4 : rate;
		feedback = watch->feedback_bytes * FILL_FULL /
			   max(watch->sample_bytes, LEAST_FEEDBACK_SAMPLE_BYTES);
		watch->feedback = max(feedback,
				      ((FEEDBACK_MEMORY - 1) * watch->feedback + feedback) / FEEDBACK_MEMORY);
	}
	watch->feedback_bytes = 0;
	watch->sample_bytes = 0;
	watch->sample_ns = 0;
}

/* Any advance counts. With a least rate, a task could have its flood released by making events that are costly to parse. */
static __always_inline bool has_stalled(struct watch *watch, u64 drained_bytes, u64 now)
{
	if (drained_bytes || !watch->progress_ns || pressure_at(&watch->marks, watch->fill) < PRESSURE_PACE)
		watch->progress_ns = now;
	return excess(now, max(watch->progress_ns, READ_ONCE(watch->busy_ns))) >= host.stall_timeout_ns ||
	       excess(now, watch->progress_ns) >= BUSY_TIMEOUTS * host.stall_timeout_ns;
}

/* Reads every ring of a feed, and brings its watch up to date. Returns the bytes drained. */
__noinline u64 survey_feed(u32 slot, u64 now, u64 elapsed_ns)
{
	struct watch *watch = watch_at(slot);
	struct survey survey = { .slot = slot };
	struct feed *feed = feed_at(slot);
	enum health health = HEALTHY;
	u64 drained = 0;

	if (!feed)
		return 0;
	for (u32 ring = 0; ring < MAX_RINGS && ring < watch->ring_count; ring++)
		survey_ring(ring, &survey);

	/* The total wraps, and steps back when a publisher gives no position. */
	if (watch->progress_ns && (s64)(survey.consumed_bytes - watch->consumed_bytes) > 0)
		drained = survey.consumed_bytes - watch->consumed_bytes;
	if (pressure_at(&watch->marks, min(watch->fill, survey.fill)) >= PRESSURE_WATCH)
		measure_drain(watch, drained, elapsed_ns);
	watch->consumed_bytes = survey.consumed_bytes;
	watch->current_event = survey.oldest;
	watch->nearly_full_surveys += survey.fill >= FILL_NEARLY_FULL;
	watch->peak_fill = max(watch->peak_fill, survey.fill);
	watch->feedback_fill = fill_of(survey.backlog_bytes / FILL_FULL * watch->feedback, watch->capacity_bytes);
	watch->fill = fill_with_feedback(&watch->marks, survey.fill, watch->feedback_fill);
	watch->fill = max(watch->fill, min(fill_of(survey.backlog_bytes / BACKLOG_RINGS, watch->capacity_bytes), watch->marks.hold));
	watch->backlog_bytes = survey.backlog_bytes;
	if (pressure_at(&watch->marks, watch->fill) >= PRESSURE_PACE)
		watch->behind_ns = now;

	if (watch->kind == KIND_LIVE)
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
