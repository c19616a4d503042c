/* An object's one timer. */
#pragma once

#include "kernel.h"

struct timer_slot {
	struct bpf_timer timer;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, struct timer_slot);
} timer_slot SEC(".maps");

/* The object defines it. It starts the timer again, or lets it stop. */
static int on_timer(void *map, u32 *key, struct timer_slot *slot);

static __always_inline struct bpf_timer *the_timer(void)
{
	u32 zero = 0;

	return bpf_map_lookup_elem(&timer_slot, &zero);
}

/* Fires it at once. Returns 0, or a negative error number. */
static __always_inline long start_timer(void)
{
	struct bpf_timer *timer = the_timer();
	long error;

	if (!timer)
		return -ENOMEM;
	/* It is busy if it has been started before. */
	error = bpf_timer_init(timer, &timer_slot, CLOCK_MONOTONIC);
	if (error && error != -EBUSY)
		return error;
	return bpf_timer_set_callback(timer, on_timer) ?: bpf_timer_start(timer, 0, 0);
}
