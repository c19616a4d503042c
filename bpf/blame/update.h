/* Brings the level and the reserves up to date. The guard's timer does it, and anyone may do it sooner. */
#pragma once

#include "costs.h"
#include "groups.h"

struct update {
	u64 done_ns;
	u32 is_running;
} update SHARED(update);

/* Does nothing while another CPU is at it. */
__noinline int update_guard(u64 now)
{
	u64 elapsed_ns, drained_bytes;

	if (__sync_lock_test_and_set(&update.is_running, true))
		return 0;
	elapsed_ns = excess(now, update.done_ns);
	WRITE_ONCE(update.done_ns, update.done_ns + elapsed_ns);
	drained_bytes = survey_host(now, elapsed_ns);
	refill_reserves(drained_bytes, elapsed_ns);
	sample_cost(now, elapsed_ns, drained_bytes);
	__sync_lock_test_and_set(&update.is_running, false);
	return 0;
}
