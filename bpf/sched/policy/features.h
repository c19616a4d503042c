/* The networks' eleven features: what is kept of a task, and how it is scaled to 0..128. Pure. */
#pragma once

#include "../../sense/marks.h"
#include "bursts.h"
#include "network_shape.h"

/* The runtime that is one step of its feature. */
#define RUNTIME_STEP_NS (8 * MSEC)

enum feature {
	RUNTIME,
	NVCSW,
	WAIT_FREQ,
	WAKE_FREQ,
	NR_STOP,
	NR_IDLE,
	PRIO,
	NR_EVENT,
	NR_DROP,
	LATENCY,
	AVAILABILITY,
	/* A model that decides on passes has these in place of four of the paper's. */
	USUAL_BURST = NR_STOP,
	DEMAND = NR_IDLE,
	PAUSE = PRIO,
	CREDIT = NR_DROP,
};
_Static_assert(AVAILABILITY + 1 == FEATURES, "the network takes every feature");

struct features {
	u8 of[FEATURES];
};

/* How often something happens, by some clock. */
struct pace {
	u64 last_ns;
	u64 interval_ns;
};

struct behaviour {
	u64 runtime_ns;
	u64 slice_began_ns; /* in its runtime */
	u64 idle_ns;	    /* of its CPU, before its last run */
	u64 backlog_us;	    /* a running mean */
	struct pace sleeps; /* by its runtime */
	struct pace waits, wakes;
	u32 stops;     /* in this slice */
	u32 held_part; /* of its recent turns, in 1024ths */
	u32 action;    /* the last that was picked for it */
	u32 padding;
};

/* The task's side of the rings, and the fullest one's state. */
struct provenance {
	u64 task_bytes_per_s;
	u64 drain_bytes_per_s;
	u64 backlog_bytes;
	u32 pressure;
	u32 is_held;
};

/* Eight steps for each doubling, linear in between. 0 and 1 are both 0. */
__noinline int log_scaled(u64 value)
{
	u64 steps = 0;

	value = min(max(value, 1), 1 << FEATURE_MAX / 8) << 3;
#pragma unroll
	for (u32 shift = 16; shift; shift /= 2) {
		/* Without a branch, which the verifier would follow both ways. */
		u64 is_above = -(value >> (shift + 3)) >> 63;

		barrier_var(is_above);
		value >>= is_above * shift;
		steps += is_above * shift * 8;
	}
	return steps + value - 8;
}

static __always_inline void mark(struct pace *pace, u64 clock_ns)
{
	u64 interval_ns = excess(clock_ns, pace->last_ns);

	if (pace->last_ns)
		pace->interval_ns = running_mean(pace->interval_ns ?: interval_ns, interval_ns);
	pace->last_ns = clock_ns;
}

/* Falls while nothing happens. */
static __always_inline u64 per_second(const struct pace *pace, u64 clock_ns)
{
	return pace->interval_ns ? SECOND / max(pace->interval_ns, excess(clock_ns, pace->last_ns)) : 0;
}

static __always_inline void count_stop(struct behaviour *task, bool sleeps, u64 slice_ns)
{
	if (task->runtime_ns - task->slice_began_ns >= slice_ns) {
		task->slice_began_ns = task->runtime_ns;
		task->stops = 0;
	}
	task->stops++;
	if (sleeps)
		mark(&task->sleeps, task->runtime_ns);
}

/* Takes in the end of a turn, and gives the features. Those of the rings are relative to the drain. */
__noinline int measure(struct behaviour *task, const struct provenance *rings, u64 now, u64 turn_ns,
		       struct features *features)
{
	u64 drain, backlog_us;

	if (!task || !rings || !features)
		return 0;
	drain = max(rings->drain_bytes_per_s, 1);
	backlog_us = rings->backlog_bytes * (SECOND / USEC) / drain;
	task->backlog_us = running_mean(task->backlog_us ?: backlog_us, backlog_us);
	task->held_part = running_mean(task->held_part, (rings->is_held & 1) * 1024);

	features->of[RUNTIME] = min(task->runtime_ns / RUNTIME_STEP_NS, FEATURE_MAX);
	features->of[NVCSW] = log_scaled(per_second(&task->sleeps, task->runtime_ns));
	features->of[WAIT_FREQ] = log_scaled(per_second(&task->waits, now));
	features->of[WAKE_FREQ] = log_scaled(per_second(&task->wakes, now));
	features->of[NR_STOP] = log_scaled(task->stops);
	features->of[NR_IDLE] = min(8 * task->idle_ns / max(turn_ns, 1), FEATURE_MAX);
	features->of[PRIO] = 32 * task->action;
	features->of[NR_EVENT] = log_scaled(256 * rings->task_bytes_per_s / drain);
	features->of[NR_DROP] = task->held_part / 8;
	features->of[LATENCY] = log_scaled(task->backlog_us / 100);
	features->of[AVAILABILITY] = excess(PRESSURE_HOLD, rings->pressure) * FEATURE_MAX / PRESSURE_HOLD;
	return 0;
}

/* Times in features and outcomes are on a log scale, from this to a second. */
#define TIME_STEP_NS (16 * USEC)

static __always_inline u8 scaled_time(u64 time_ns)
{
	return log_scaled(time_ns / TIME_STEP_NS);
}

/* Turns the paper's features into those for a pass. Sizes are relative to that of a pass, which is in the middle of the scale. */
static __always_inline void measure_bursts(const struct bursts *bursts, u64 drain_bytes_per_s, u64 credit_part,
					   u64 pass_bytes, struct features *features)
{
	u64 unit_bytes = max(pass_bytes, 1);

	features->of[USUAL_BURST] = log_scaled(256 * bursts->usual_bytes / unit_bytes);
	features->of[DEMAND] = log_scaled(256 * bursts->demand_bytes_per_s / max(drain_bytes_per_s, 1));
	features->of[PAUSE] = scaled_time(bursts->pause_ns);
	features->of[CREDIT] = min(credit_part, FEATURE_MAX);
}

/* What the network was last asked about. */
struct likeness {
	u64 sleeps_per_s;
	u64 bytes_per_s;
	u32 availability;
	u32 model;
	u64 demand; /* for a pass, in half doublings */
};

struct transition {
	struct features before, after;
	u8 action;
	u8 was_held;
};

/* From one decision on a pass to the next. The times are scaled. */
struct pass_transition {
	struct features before, after;
	u8 action;
	u8 elapsed;
	u8 delay; /* that the task has waited for a CPU */
	u8 work;  /* that it has given the consumer */
	u8 red;	  /* that the host has been at the red mark */
	u8 dry;	  /* that the consumer has had nothing to do */
};

/* Totals, from which that is taken. */
struct outcome {
	u64 decided_ns; /* or 0, before the first decision */
	u64 red_ns, dry_ns; /* the host's, then */
	u64 delay_ns, bytes; /* the task's, since */
};

/* All that the learned policies keep of a task. */
struct learner {
	struct behaviour behaviour;
	struct likeness asked;
	struct transition transition;
	struct pass_transition pass;
	struct outcome outcome;
	bool has_decided; /* on a pass, for the run that has just ended */
	u8 answer;     /* the network's, when it was asked */
	bool is_open;  /* the transition waits for the end of the next turn */
	bool has_queue; /* for the run that has just ended */
};

/* The paper's delta of 0.25. */
static __always_inline bool is_near(u64 before, u64 now)
{
	return before == now || excess(before, now) + excess(now, before) < now / 4;
}

/* The delta function. A change in the rings, or of the model, must reach even a steady task. */
static __always_inline bool is_alike(const struct likeness *before, const struct likeness *now)
{
	return is_near(before->sleeps_per_s, now->sleeps_per_s) &&
	       is_near(before->bytes_per_s, now->bytes_per_s) &&
	       before->availability / 8 == now->availability / 8 && before->model == now->model &&
	       before->demand == now->demand;
}
