/*
 * What each task's events cost the consumer, for tasks that make few bytes and much work.
 *
 * It is found as a profiler would: the time between two surveys goes to the task whose event the
 * consumer is at. A task that has come and gone passes its cost to the one that started it.
 */
#pragma once

#include "../sense/level.h"
#include "fade.h"

#define MAX_COSTLY_TASKS 4096
#define MAX_CHILDREN 16384
/* A task that ends within this was doing the work of the one that started it. */
#define SHORT_LIFE_NS (2 * SECOND)
#define MAX_GENERATIONS 4
/* Samples are few, so costs fade this many times as slowly as debts. */
#define COST_MEMORY 4
/* A twenty-fifth of the consumer's recent time, from several events. One event may only have met a pause. */
#define LEAST_COST_NS (250 * MSEC)
#define LEAST_COSTLY_EVENTS 3
/* A task is costly if its part of the consumer's time is this many times its part of the bytes. */
#define COSTLY_RATIO 2
/* The unit of a count that fades. */
#define ONE_EVENT 1024
/* Surveys are no further apart, unless the host has stood still. */
#define LONGEST_SAMPLE_NS (100 * MSEC)

struct cost {
	u64 time_ns;
	u64 events; /* that have been sampled */
	u64 latest_event_time;
	u64 faded_ns;
};

/* By thread id. */
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, MAX_COSTLY_TASKS);
	__type(key, u32);
	__type(value, struct cost);
} costs SEC(".maps");

/* All tasks together. */
struct sampled {
	u64 time_ns;
	u64 drained_bytes;
} sampled SHARED(sampled);

struct child {
	u32 parent;
	u32 was_short_lived;
};

/* By thread id. It is filled on a calm host too, since a backlog can begin with costly events. */
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, MAX_CHILDREN);
	__type(key, u32);
	__type(value, struct child);
} children SEC(".maps");

static __always_inline void note_child(struct task_struct *parent, struct task_struct *p)
{
	struct child child = { .parent = parent->pid };
	u32 id = p->pid;

	bpf_map_update_elem(&children, &id, &child, BPF_ANY);
	bpf_map_delete_elem(&costs, &id);
}

static __always_inline void note_exit(struct task_struct *p)
{
	u32 id = p->pid;
	struct child *child = bpf_map_lookup_elem(&children, &id);

	if (child)
		child->was_short_lived = excess(bpf_ktime_get_ns(), p->start_time) < SHORT_LIFE_NS;
}

static __always_inline u32 payer_for(u32 id)
{
	for (u32 generation = 0; generation < MAX_GENERATIONS; generation++) {
		struct child *child = bpf_map_lookup_elem(&children, &id);

		if (!child || !child->was_short_lived)
			break;
		id = child->parent;
	}
	return id;
}

/* For the end of a survey. With no backlog, the consumer may be asleep. */
__noinline int sample_cost(u64 now, u64 elapsed_ns, u64 drained_bytes)
{
	const struct event_header *event = &fullest_watch()->current_event;
	struct cost *cost, none = { .faded_ns = now };
	u32 id = event->thread;
	u64 age_ns;

	if (!id || !is_under_pressure())
		return 0;
	elapsed_ns = min(elapsed_ns, LONGEST_SAMPLE_NS);
	sampled.time_ns = faded(sampled.time_ns, elapsed_ns / COST_MEMORY) + elapsed_ns;
	sampled.drained_bytes = faded(sampled.drained_bytes, elapsed_ns / COST_MEMORY) + drained_bytes;
	id = payer_for(id);
	if (!(cost = bpf_map_lookup_elem(&costs, &id))) {
		bpf_map_update_elem(&costs, &id, &none, BPF_NOEXIST);
		if (!(cost = bpf_map_lookup_elem(&costs, &id)))
			return 0;
	}
	age_ns = excess(now, cost->faded_ns) / COST_MEMORY;
	cost->time_ns = faded(cost->time_ns, age_ns) + elapsed_ns;
	cost->events = faded(cost->events, age_ns) + (event->time != cost->latest_event_time) * ONE_EVENT;
	cost->latest_event_time = event->time;
	cost->faded_ns = now;
	return 0;
}

/*
 * A task's cost as a debt, for which a second of the consumer's time counts as a ring. It is 0 unless that time is
 * out of proportion to the bytes that the task has lately made, and there are samples enough to tell.
 */
__noinline u64 cost_in_bytes(u32 id, u64 made_bytes, u64 now)
{
	struct cost *cost = bpf_map_lookup_elem(&costs, &id);
	u64 age_ns, time_ns;

	if (!cost)
		return 0;
	age_ns = excess(now, cost->faded_ns) / COST_MEMORY;
	time_ns = faded(cost->time_ns, age_ns);
	if (time_ns < LEAST_COST_NS || faded(cost->events, age_ns) < LEAST_COSTLY_EVENTS * ONE_EVENT ||
	    sampled.drained_bytes * (time_ns / MSEC) < COSTLY_RATIO * made_bytes * (sampled.time_ns / MSEC))
		return 0;
	return min(time_ns, SECOND) / MSEC * fullest_watch()->capacity_bytes / (SECOND / MSEC);
}
