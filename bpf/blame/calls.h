/* Which system calls have filled the rings while floods were paced. Only the daemon reads this. */
#pragma once

#include "../kernel.h"

#define MAX_CALLS 512

struct call_bytes {
	u64 of_number[MAX_CALLS][2]; /* of the other tasks, and of a flood's */
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, struct call_bytes);
} call_bytes SEC(".maps");

/* For the current task. */
static __always_inline void count_call(struct task_struct *p, u64 bytes, bool is_of_flood)
{
	u32 zero = 0;
	struct call_bytes *own = bpf_map_lookup_elem(&call_bytes, &zero);
	u64 number = call_of(p);

	if (own && number < MAX_CALLS)
		own->of_number[bounded(number, MAX_CALLS)][is_of_flood] += bytes;
}
