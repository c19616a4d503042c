/* Every BPF map, in one hash table. Nothing is freed: each simulation loads the library afresh. */
#pragma once

#include "programs.h"

#define TABLE_BITS 17

static struct slot {
	void *map;
	u64 key;
	void *value;
	bool is_present;
} table[1 << TABLE_BITS];

static u64 arena[16 << 20];
static u64 arena_words;

static void *allocate(u64 bytes)
{
	void *memory = &arena[arena_words];

	arena_words += (bytes + 63) / 64 * 8;
	if (arena_words * sizeof(u64) > sizeof(arena))
		__builtin_trap();
	return memory;
}

static struct slot *slot_for(void *map, u64 key)
{
	u64 at = ((u64)map * 31 + key) * 0x9e3779b97f4a7c15ULL >> (64 - TABLE_BITS);

	while (table[at].map && (table[at].map != map || table[at].key != key))
		at = bounded(at + 1, 1 << TABLE_BITS);
	return &table[at];
}

static void *map_lookup(void *map, u64 key)
{
	struct slot *slot = slot_for(map, key);

	return slot->is_present ? slot->value : NULL;
}

/* Returns a value that is all zero. */
static void *map_add(void *map, u64 key, u64 value_bytes)
{
	struct slot *slot = slot_for(map, key);

	*slot = (struct slot){ map, key, slot->value ?: allocate(value_bytes), true };
	return __builtin_memset(slot->value, 0, value_bytes);
}

static long map_delete(void *map, u64 key)
{
	slot_for(map, key)->is_present = false;
	return 0;
}

/* Adds an array of one value to a map of maps. */
static void *add_inner_map(void *outer, u64 key, u64 value_bytes)
{
	return map_add(map_add(outer, key, 1), 0, value_bytes);
}
