/* The groups that tasks are sorted into, and which of them must be held now. */
#pragma once

#include "../sense/level.h"

/* Each reserve gets this part of what is drained, up to this part of the fullest feed's ring. */
#define RESERVE_DRAIN_DIVISOR 4
#define RESERVE_RING_DIVISOR 16

enum group {
	GROUP_FLOODER,
	GROUP_IN_FLOODING_CGROUP,
	GROUP_BYSTANDER,
	/* These two are held only once their reserve of events is spent. */
	GROUP_CRITICAL, /* in a critical cgroup */
	GROUP_READER,	/* reads a consumer's output */
	GROUPS,
	GROUP_SPARED = GROUPS, /* never held */
};
#define GROUP_SLOTS 8

/* Written by any CPU, but only under pressure. */
struct groups {
	s64 reserve_bytes[GROUP_SLOTS];
} groups SHARED(groups);

/* The level from which a group is held. */
static __always_inline u32 level_of(u32 group)
{
	if (group == GROUP_SPARED)
		return LEVEL_RED + 1;
	if (group == GROUP_FLOODER || group == GROUP_READER)
		return LEVEL_HOLD;
	return group == GROUP_IN_FLOODING_CGROUP ? LEVEL_CGROUP : LEVEL_RED;
}

static __always_inline s64 *reserve_of(u32 group)
{
	return &groups.reserve_bytes[bounded(group, GROUP_SLOTS)];
}

static __always_inline bool is_held(u32 group)
{
	return READ_ONCE(host.level) >= level_of(group) && READ_ONCE(*reserve_of(group)) <= 0;
}

static __always_inline void spend_reserve(u32 group, u64 bytes)
{
	if ((group >= GROUP_CRITICAL || READ_ONCE(*reserve_of(group)) > 0) && READ_ONCE(host.level) >= level_of(group))
		__sync_fetch_and_sub(reserve_of(group), bytes);
}

/*
 * For what a spared task has written. If it keeps a ring full, events are lost whoever else is held, and the red mark
 * would stop the host for as long as it went on. So meanwhile the tasks that do not flood have reserves too.
 */
static __always_inline void fund_reserves(u64 bytes)
{
	if (READ_ONCE(fullest_watch()->fill) < FILL_NEARLY_FULL)
		return;
	__sync_fetch_and_add(reserve_of(GROUP_IN_FLOODING_CGROUP), bytes / RESERVE_DRAIN_DIVISOR);
	__sync_fetch_and_add(reserve_of(GROUP_BYSTANDER), bytes / RESERVE_DRAIN_DIVISOR);
}

static __always_inline void refill_reserves(u64 drained_bytes, u64 elapsed_ns)
{
	const struct watch *fullest = fullest_watch();
	s64 full = fullest->capacity_bytes / RESERVE_RING_DIVISOR;
	u64 income = drained_bytes / RESERVE_DRAIN_DIVISOR;

	/* A consumer that waits for its reader drains nothing, so there is a trickle until it stalls. */
	if (fullest->health == HEALTHY)
		income = max(income, full * (elapsed_ns / USEC) / (host.stall_timeout_ns / USEC));

	for (u32 group = GROUP_IN_FLOODING_CGROUP; group < GROUP_CRITICAL; group++) {
		s64 most = host.level == LEVEL_RED ? full : 0;

		if (READ_ONCE(*reserve_of(group)) > most)
			WRITE_ONCE(*reserve_of(group), most);
	}
	for (u32 group = GROUP_CRITICAL; group < GROUPS; group++) {
		s64 reserve = READ_ONCE(*reserve_of(group)) + income;

		if (host.level < level_of(group) || reserve > full)
			reserve = full;
		WRITE_ONCE(*reserve_of(group), reserve);
	}
}
