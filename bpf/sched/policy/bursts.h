/* A task's burst: what it writes between two sleeps. Pure. */
#pragma once

#include "../../kernel.h"

struct bursts {
	u64 bytes;	 /* of this one, so far */
	u64 usual_bytes; /* a running mean of those before */
	u64 pause_ns;	 /* and of the sleeps between them */
	u64 demand_bytes_per_s; /* its rate over the time in which it has not been made to wait */
};

static __always_inline u64 running_mean(u64 mean, u64 value)
{
	return (3 * mean + value) / 4;
}

static __always_inline void begin_burst(struct bursts *bursts, u64 slept_ns)
{
	bursts->usual_bytes = running_mean(bursts->usual_bytes ?: bursts->bytes, bursts->bytes);
	bursts->pause_ns = running_mean(bursts->pause_ns, min(slept_ns, SECOND));
	bursts->bytes = 0;
}
