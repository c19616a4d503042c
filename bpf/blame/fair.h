/*
 * Max-min fair shares of a consumer's drain, among siblings. Pure.
 *
 * This is fair queueing's virtual clock. The siblings that are over their shares move it, by what they write
 * over their total weight. Each sibling is repaid its weight times that, and is over its share once it has
 * written a burst more than it was repaid. So one that asks for less than those get is never over.
 */
#pragma once

#include "../kernel.h"

/* The kernel's unit, for a `cpu.weight` of 100. */
#define DEFAULT_WEIGHT 1024
#define CLOCK_SHIFT 20
/* Keeps an advance times a weight within 64 bits. */
#define LONGEST_ADVANCE (1ULL << 44)
/* Nothing can list the siblings, so each adds its own weight to the total, once in 268 ms. */
#define EPOCH_SHIFT 28

/* A parent's side. */
struct pool {
	u64 clock; /* bytes for each unit of weight */
	u64 weight, last_weight; /* of those that are over, in this epoch and in the one before */
	u64 epoch;
};

/* A sibling's side. */
struct account {
	u64 clock;	  /* up to which it has been repaid */
	u64 excess_bytes; /* written, and not yet repaid */
	u32 epoch;	  /* in which its weight was last counted */
	u32 is_over;
};

/* Of siblings that are over, how far one is behind the others. */
enum lag { LAG_NONE, LAG_SOME, LAG_A_BURST };

struct entry {
	u64 bytes;
	u64 burst_bytes;
	u32 epoch;
	u32 weight;
	/* Of its due, for one that is over. With all of it, one that floods alone would be cleared by its own writes. */
	u16 repaid_eighths;
	u16 moves_clock;
};

static __always_inline u64 weight_over(const struct pool *pool)
{
	return max(READ_ONCE(pool->weight), READ_ONCE(pool->last_weight));
}

/* Whether its weight is part of that. */
static __always_inline bool is_counted(const struct account *account, u32 epoch)
{
	return account->epoch && account->epoch + 1 >= epoch;
}

static __always_inline void begin_epoch(struct pool *pool, u32 epoch)
{
	u64 last = READ_ONCE(pool->epoch), weight;

	if (epoch <= last || __sync_val_compare_and_swap(&pool->epoch, last, epoch) != last)
		return;
	weight = __sync_lock_test_and_set(&pool->weight, 0);
	pool->last_weight = epoch == last + 1 ? weight : 0;
}

/* Adds an entry to an account, less what the clock has repaid. One that is over stays so until all is repaid. */
static __always_inline void settle(struct account *account, u64 clock, u64 weight, const struct entry *entry)
{
	/* Another CPU may have settled it at a later clock. */
	s64 advance = clock - account->clock;
	u64 repaid = advance > 0 ? min(advance, LONGEST_ADVANCE) * min(weight, 1 << 19) >> CLOCK_SHIFT : 0;
	u64 bytes = excess(account->excess_bytes + entry->bytes,
			   account->is_over ? repaid * entry->repaid_eighths / 8 : repaid);

	account->clock = clock;
	account->excess_bytes = min(bytes, 2 * entry->burst_bytes);
	account->is_over = bytes >= entry->burst_bytes || (bytes && account->is_over);
}

/* Returns whether the sibling is over its share. CPUs race here, and at worst lose an entry. */
__noinline int enter(struct account *account, struct pool *pool, const struct entry *entry)
{
	if (!account || !pool || !entry)
		return false;
	begin_epoch(pool, entry->epoch);
	if (account->is_over && account->epoch != entry->epoch &&
	    __sync_lock_test_and_set(&account->epoch, entry->epoch) != entry->epoch)
		__sync_fetch_and_add(&pool->weight, entry->weight);
	/* Also once it is no longer over. With its weight and not its bytes, the clock would run slow. */
	if (is_counted(account, entry->epoch) && entry->moves_clock)
		__sync_fetch_and_add(&pool->clock, (entry->bytes << CLOCK_SHIFT) / max(weight_over(pool), entry->weight));
	settle(account, READ_ONCE(pool->clock), entry->weight, entry);
	return account->is_over;
}

/* One that gets all that is due to it drifts up to two bursts, and stays there. */
static __always_inline enum lag lag_of(const struct account *account, u64 burst_bytes)
{
	if (account->excess_bytes < burst_bytes)
		return LAG_A_BURST;
	return account->excess_bytes < 2 * burst_bytes - burst_bytes / 4 ? LAG_SOME : LAG_NONE;
}

/* For an account whose turns are so far apart that its weight has not been counted, so that the clock has run fast. */
static __always_inline void forfeit_if_uncounted(struct account *account, const struct pool *pool, u32 epoch)
{
	if (account->is_over && account->epoch && !is_counted(account, epoch))
		account->clock = READ_ONCE(pool->clock);
}
