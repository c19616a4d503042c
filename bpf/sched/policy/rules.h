/*
 * The `rules` policy: a pass from a task's demand, and a queue from its event rate and the fullest ring. Pure.
 *
 * A task that makes `rate` bytes in a second on a CPU would just keep the consumer busy with
 * drain / rate of a CPU. It is allowed four times that where pacing starts, falling with the square
 * of the room left to nothing at the hold mark, and gets the fastest queue within the allowance.
 * So a flood settles midway between the two, where the consumer has work and the guard has none.
 *
 * A task stays in the primary queue if the consumer could keep up with twice its rate on every CPU.
 */
#pragma once

#include "../../sense/marks.h"
#include "../pick.h"

/* Shares of a CPU are in these units. */
#define WHOLE_CPU 1024ULL

/* `cargo xtask sim tune` searches for these. */
const volatile struct tuning {
	u32 pass_demand_percent; /* of the drain */
	u32 spare_demand_percent; /* the same, while its cgroup has most of its credit */
	u32 gain;
} tuning = { 25, 100, 4 };

/*
 * A task passes if it would take a small part of the drain, were it never slowed. The length of its burst adds nothing
 * to that. A service that has fallen behind asks for more, and may have the credit that nobody else uses.
 */
static __always_inline bool rules_pass(u64 demand_bytes_per_s, u64 drain_bytes_per_s, bool has_spare_credit)
{
	u64 percent = has_spare_credit ? tuning.spare_demand_percent : tuning.pass_demand_percent;

	return demand_bytes_per_s < drain_bytes_per_s * percent / 100;
}

struct rules_input {
	u64 task_bytes_per_s;
	u64 drain_bytes_per_s;
	u64 turn_ns;
	u64 wait_ns[BACKBONE_QUEUES];
	u32 pressure;
	u32 queue_count; /* not counting the primary */
	u32 cpu_count;
	u32 floods; /* and the rings are being paced */
};

__noinline int rules_queue(const struct rules_input *in)
{
	const u64 band = PRESSURE_HOLD - PRESSURE_PACE;
	u64 room, allowed;

	if (!in || !in->floods)
		return QUEUE_PRIMARY;

	allowed = WHOLE_CPU * in->drain_bytes_per_s / max(in->task_bytes_per_s, 1);
	if (allowed >= 2 * WHOLE_CPU * in->cpu_count)
		return QUEUE_PRIMARY;

	room = min(excess(PRESSURE_HOLD, in->pressure), band);
	allowed = tuning.gain * allowed * room * room / (band * band);
	for (u32 queue = 1; queue < BACKBONE_QUEUES && queue < in->queue_count; queue++)
		if (WHOLE_CPU * in->turn_ns <= allowed * in->wait_ns[queue])
			return queue;
	return in->queue_count;
}
