/* Runs the features and the network through BPF_PROG_TEST_RUN, on a kernel with or without sched_ext. */
#include "sched/policy/network.h"

char LICENSE[] SEC("license") = "Dual BSD/GPL";

struct network network;
struct features features;
struct scores scores;
struct behaviour behaviour;
struct provenance rings;
struct likeness likenesses[2];
u64 now, value;
u32 sleeps, wakes, repeats;

SEC("syscall")
int infer(void *context)
{
	return evaluate(&network, &features, &scores);
}

SEC("syscall")
int scale(void *context)
{
	return log_scaled(value);
}

SEC("syscall")
int alike(void *context)
{
	return is_alike(&likenesses[0], &likenesses[1]);
}

/* A run of `value` ns that has just ended, with a slice of 3 ms and a turn of 1 ms. */
SEC("syscall")
int stop(void *context)
{
	behaviour.runtime_ns += value;
	if (sleeps)
		mark(&behaviour.waits, now);
	if (wakes)
		mark(&behaviour.wakes, now);
	count_stop(&behaviour, sleeps, 3 * MSEC);
	return measure(&behaviour, &rings, now, MSEC, &features);
}

/* The same network as a plain loop with a byte for each weight, to compare the cost with. */
struct plain_neuron {
	signed char inputs[FEATURES], outputs[ACTIONS];
	short bias;
} plain_neurons[HIDDEN];

__noinline int evaluate_plainly(void)
{
	s64 totals[ACTIONS] = {};

#pragma nounroll
	for (int index = 0; index < HIDDEN; index++) {
		const struct plain_neuron *neuron = &plain_neurons[index];
		s64 sum = neuron->bias, sign;

		for (int feature = 0; feature < FEATURES; feature++)
			sum += neuron->inputs[feature] * features.of[feature];
		sign = sum >> 63;
		barrier_var(sign);
		for (int action = 0; action < ACTIONS; action++)
			totals[action] += (sum & ~sign) * neuron->outputs[action];
	}
	for (int action = 0; action < ACTIONS; action++)
		scores.of[action] = totals[action];
	return 0;
}

SEC("syscall")
int repeat_packed(void *context)
{
	bpf_repeat(repeats)
		evaluate(&network, &features, &scores);
	return 0;
}

SEC("syscall")
int repeat_plain(void *context)
{
	bpf_repeat(repeats)
		evaluate_plainly();
	return 0;
}
