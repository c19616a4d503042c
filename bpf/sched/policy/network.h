/*
 * The 11x256x4 network with ReLU, in integers. Pure. aegis-learn has the reference, and lays out
 * the weights.
 *
 * BPF has no vectors, so one 64-bit multiply serves four neurons, or two actions. A word holds
 * signed lanes, and a negative one borrows from the next. Sums of words stay exact all the same,
 * as long as each lane's total fits.
 */
#pragma once

#include "features.h"

#define EACH_LANE 0x0001000100010001ULL

/* Four neurons. Every weight is an INT4. */
struct neurons {
	u64 inputs[FEATURES];		   /* 16 bits for each neuron */
	u64 biases;			   /* each plus 0x8000, so that no total is negative */
	u64 outputs[LANES][ACTIONS / 2];   /* 32 bits for each action */
};

struct network {
	struct neurons groups[HIDDEN / LANES];
	s64 output_biases[ACTIONS];
	u64 decides_passes; /* and not queues */
};

struct scores {
	s64 of[ACTIONS];
};

/* Returns the first of the actions that score highest. */
__noinline int evaluate(const struct network *network, const struct features *features,
			struct scores *scores)
{
	u64 pairs[ACTIONS / 2] = {};
	int best = 0;

	if (!network || !features || !scores)
		return 0;
#pragma nounroll
	for (int index = 0; index < HIDDEN / LANES; index++) {
		const struct neurons *group = &network->groups[index];
		u64 sums = group->biases;

#pragma unroll
		for (int feature = 0; feature < FEATURES; feature++)
			sums += group->inputs[feature] * READ_ONCE(features->of[feature]);
		/* ReLU: a lane's top bit is set if its sum is not negative, and the rest is that sum. */
		sums &= (sums >> 15 & EACH_LANE) * 0x7fff;
#pragma unroll
		for (int lane = 0; lane < LANES; lane++) {
			u64 activation = sums >> 16 * lane & 0xffff;

			pairs[0] += activation * group->outputs[lane][0];
			pairs[1] += activation * group->outputs[lane][1];
		}
	}
#pragma unroll
	for (int pair = 0; pair < ACTIONS / 2; pair++) {
		s64 low = (s32)pairs[pair], high = ((s64)pairs[pair] - low) >> 32;

		scores->of[2 * pair] = low + network->output_biases[2 * pair];
		scores->of[2 * pair + 1] = high + network->output_biases[2 * pair + 1];
	}
#pragma unroll
	for (int action = 1; action < ACTIONS; action++)
		if (scores->of[action] > scores->of[bounded(best, ACTIONS)])
			best = action;
	return best;
}
