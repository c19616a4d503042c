/* The paper's backbone: which queue runs next. Pure, so that it is tested without sched_ext. */
#pragma once

#include "kernel.h"

/* The primary queue, and at most four others. */
enum backbone { BACKBONE_QUEUES = 5 };
#define QUEUE_PRIMARY 0
#define QUEUE_NONE (-1)

/* Keeps elapsed * wait within 64 bits. Waiting times are at most a second. */
#define LONGEST_ELAPSED_NS (8 * SECOND)

struct hunger {
	/* Since each queue was last picked. */
	u64 elapsed_ns[BACKBONE_QUEUES];
	/* Each queue's waiting time. The primary's is its bound, and 0 turns that off. */
	u64 wait_ns[BACKBONE_QUEUES];
	/* A bit for each queue that has a task. */
	u32 occupied;
};

/*
 * A queue is eligible once elapsed / wait reaches 1, and the highest ratio wins. A tie goes to the
 * shorter wait. With none eligible the primary runs, if it has a task.
 */
__noinline int hungriest_queue(const struct hunger *hunger)
{
	u64 best_elapsed = 0, best_wait = 1;
	int best;

	if (!hunger)
		return QUEUE_NONE;

	best = hunger->occupied & (1 << QUEUE_PRIMARY) ? QUEUE_PRIMARY : QUEUE_NONE;
	for (int queue = 0; queue < BACKBONE_QUEUES; queue++) {
		u64 elapsed = min(hunger->elapsed_ns[queue], LONGEST_ELAPSED_NS);
		u64 wait = hunger->wait_ns[queue];
		u64 ours = elapsed * best_wait, theirs = best_elapsed * wait;

		if (!(hunger->occupied & (1 << queue)) || !wait || elapsed < wait)
			continue;
		if (ours > theirs || (ours == theirs && wait < best_wait)) {
			best = queue;
			best_elapsed = elapsed;
			best_wait = wait;
		}
	}
	return best;
}
