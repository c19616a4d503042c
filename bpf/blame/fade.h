/* Amounts that halve with each second. Pure. */
#pragma once

#include "../kernel.h"

#define HALF_LIFE_SHIFT 30 /* 1.07 s */
/* Fading in smaller steps would round to nothing. */
#define FADE_STEP_NS (4 * MSEC)
/* Keeps a number of bytes times a second within 64 bits. */
#define MOST_RECENT_BYTES (1ULL << 32)

/* Exact at whole half-lives, and linear between them. */
static __always_inline u64 faded(u64 value, u64 elapsed_ns)
{
	u64 rest_ns = elapsed_ns & ((1ULL << HALF_LIFE_SHIFT) - 1);

	value >>= min(elapsed_ns >> HALF_LIFE_SHIFT, 63);
	return value - ((value * (rest_ns >> 10)) >> (HALF_LIFE_SHIFT - 10 + 1));
}

/* What a task has lately put in the rings, and the time that it took over that. Both fade alike. */
struct recent {
	u64 bytes;
	u64 time_ns;
	u64 unfaded_ns;
};

static __always_inline void fade_recent(struct recent *recent, u64 elapsed_ns)
{
	recent->unfaded_ns += elapsed_ns;
	if (recent->unfaded_ns < FADE_STEP_NS)
		return;
	recent->bytes = faded(recent->bytes, recent->unfaded_ns);
	recent->time_ns = faded(recent->time_ns, recent->unfaded_ns);
	recent->unfaded_ns = 0;
}

static __always_inline void add_recent(struct recent *recent, u64 bytes, u64 time_ns)
{
	fade_recent(recent, time_ns);
	recent->bytes = min(recent->bytes + bytes, MOST_RECENT_BYTES);
	recent->time_ns += time_ns;
}

static __always_inline u64 bytes_per_second(const struct recent *recent)
{
	return recent->bytes * SECOND / max(recent->time_ns, USEC);
}
