/* How a ring's fill maps to the guard's level and the policy's pressure. Pure. */
#pragma once

#include "../kernel.h"

/* Fills and marks are fractions of a ring's capacity, in these units. */
enum fill { FILL_FULL = 1024 };

/*
 * Each level lasts from one mark until a lower one, and holds more tasks than the one below:
 * the most to blame stop first and start last.
 */
enum level {
	LEVEL_OPEN,
	LEVEL_HOLD,   /* tasks that flood */
	LEVEL_CGROUP, /* and those that make events in a cgroup that floods */
	LEVEL_RED,    /* and every task that makes events */
};

struct marks {
	u32 release;
	u32 hold;
	u32 cgroup;
	u32 red;
};

/* Pressure is fill relative to the hold mark, so that one policy suits rings of any size. */
#define PRESSURE_HOLD 256
/* Pacing starts here. Below this the consumer may run dry, so no CPU idles while a task waits. */
#define PRESSURE_PACE 128
/* Pacing ends here. Below this nothing that CPUs share is written. */
#define PRESSURE_WATCH 32

static __always_inline u32 pressure_at(const struct marks *marks, u32 fill)
{
	return fill * PRESSURE_HOLD / max(marks->hold, 1);
}

static __always_inline bool is_pacing_at(u32 pressure, bool was_pacing)
{
	return pressure >= (was_pacing ? PRESSURE_WATCH : PRESSURE_PACE);
}

/*
 * Feedback is the events that draining makes: those of a consumer that prints what it reads, and of
 * whoever reads that. To hold either would stop the drain. So one ring must have room for the
 * feedback of the backlog in all of them. A consumer that reads in batches frees nothing meanwhile,
 * and then the feedback lands on top of the fill. That is the worst case, so it holds only the tasks
 * that flood.
 */
static __always_inline u32 fill_with_feedback(const struct marks *marks, u32 fill, u32 feedback)
{
	return max(max(fill, feedback), min(fill + feedback, marks->hold));
}

/* Each level starts at one mark, and lasts until the fill is down to the mark below it. */
static __always_inline u32 level_at(const struct marks *marks, u32 fill, u32 level)
{
	if (fill >= marks->red || (level >= LEVEL_RED && fill > marks->cgroup))
		return LEVEL_RED;
	if (fill >= marks->cgroup || (level >= LEVEL_CGROUP && fill > marks->hold))
		return LEVEL_CGROUP;
	if (fill >= marks->hold || (level >= LEVEL_HOLD && fill > marks->release))
		return LEVEL_HOLD;
	return LEVEL_OPEN;
}
