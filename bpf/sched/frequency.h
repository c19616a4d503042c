/* Under sched_ext, `schedutil` knows a CPU's load only as the performance level that the scheduler sets. Pure. */
#pragma once

#include "../blame/fade.h"

#define FULL_LOAD 1024
/* A load's half-life is 34 ms, about that of the kernel's own. */
#define LOAD_FADE_FACTOR 32
/* Loads are kept this much finer, or a short run would round to nothing. */
#define LOAD_SHIFT 10

/* A CPU's load after a time for which it was busy, or was not. */
static __always_inline u64 load_after(u64 load, u64 elapsed_ns, bool was_busy)
{
	u64 full = FULL_LOAD << LOAD_SHIFT, fading_ns = min(elapsed_ns, SECOND) * LOAD_FADE_FACTOR;

	return was_busy ? full - faded(excess(full, load), fading_ns) : faded(load, fading_ns);
}

/* Rounded up to a sixteenth, so that it seldom changes. */
static __always_inline u32 performance_level(u64 load)
{
	return min(((load >> LOAD_SHIFT) | (FULL_LOAD / 16 - 1)) + 1, FULL_LOAD);
}
