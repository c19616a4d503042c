/* Virtual time, which orders the primary queue. It runs apart in each domain. */
#pragma once

#include "state.h"

#define NICE_0_WEIGHT 100
/* How far behind the clock a task may be that has been runnable all along. */
#define LONGEST_LAG_NS (100 * MSEC)
#define LONGEST_LEAD_NS (4 * SECOND)

static __always_inline bool is_before(u64 vtime, u64 other)
{
	return (s64)(vtime - other) < 0;
}

static __always_inline u64 clamp_vtime(u64 vtime, u64 earliest, u64 latest)
{
	if (is_before(vtime, earliest))
		return earliest;
	return is_before(latest, vtime) ? latest : vtime;
}

static __always_inline u64 clock_of(u32 domain)
{
	return READ_ONCE(domain_at(domain)->vtime);
}

/* Keeps its lead, and as much of its lag as `credit_ns`. */
__noinline int rebase(struct position *at, u32 domain, u64 credit_ns)
{
	u64 clock = clock_of(domain), vtime;

	if (!at)
		return 0;
	vtime = at->vtime + (at->domain == domain ? 0 : clock - clock_of(at->domain));
	at->vtime = clamp_vtime(vtime, clock - credit_ns, clock + LONGEST_LEAD_NS);
	at->domain = domain;
	return 0;
}

static __always_inline u64 warped_vtime(const struct position *at)
{
	return at->vtime - at->warp_ns;
}

/* A position in the time of its cache domain. */
static __always_inline u64 shared_vtime(const struct position *at)
{
	return warped_vtime(at) + domain_at(at->domain)->vtime_offset;
}

/*
 * Moves the clock on to a task that has won a CPU. Bound tasks compete with the others as one, and
 * their offset is what is kept in step, so that they keep their order however busy other CPUs are.
 */
static __always_inline void advance_clock(const struct position *at, u32 cpu)
{
	struct domain *domain = domain_at(at->domain);
	u64 shared = clock_of(domain_of(cpu));

	if (is_before(domain->vtime, warped_vtime(at)))
		WRITE_ONCE(domain->vtime, warped_vtime(at));
	if (at->domain >= MAX_DOMAINS)
		domain->vtime_offset = clamp_vtime(domain->vtime + domain->vtime_offset,
						   shared - settings.slice_ns, shared + settings.slice_ns) -
				       domain->vtime;
}
