/* The `learned` policy: asks the network whether a task passes, and reports what came of that. */
#pragma once

#include "learned.h"
#include "passes.h"

/* The other actions are to wait. */
#define ACTION_PASS 0
#define ACTION_WAIT 1
/* While it explores, one decision in so many is the toss of a coin. */
#define DECISIONS_FOR_A_TOSS 8

/* Reports the transition that a decision ends, and starts the totals afresh. */
static __always_inline void close_transition(struct learner *learner, u64 now)
{
	struct pass_transition *pass = &learner->pass;
	struct outcome *outcome = &learner->outcome;

	if (outcome->decided_ns && READ_ONCE(learning.is_recording)) {
		pass->elapsed = scaled_time(excess(now, outcome->decided_ns));
		pass->delay = scaled_time(outcome->delay_ns);
		pass->work = scaled_time(min(outcome->bytes, MOST_RECENT_BYTES) * SECOND / max(READ_ONCE(host.drain_bytes_per_s), 1));
		pass->red = scaled_time(excess(READ_ONCE(host.red_ns), outcome->red_ns));
		pass->dry = scaled_time(excess(READ_ONCE(host.dry_ns), outcome->dry_ns));
		bpf_ringbuf_output(&transitions, pass, sizeof(*pass), BPF_RB_NO_WAKEUP);
	}
	*outcome = (struct outcome){ now, READ_ONCE(host.red_ns), READ_ONCE(host.dry_ns) };
	pass->before = pass->after;
}

/* A run can be ended more than once, and is decided once. A model that picks queues leaves passes to the rules. */
__noinline int learned_pass(struct task *task, u64 credit_bytes, bool rules_pass, u64 now)
{
	u32 dice = bpf_get_prandom_u32();
	struct provenance rings;
	struct learner *learner;
	bool passes = rules_pass;

	if (!task || !(learner = learner_of(task)) || learner->has_decided)
		return false;
	learner->has_decided = true;
	rings = provenance_of(bytes_per_second(&task->rate), false);
	measure(&learner->behaviour, &rings, now, settings.turn_ns, &learner->pass.after);
	measure_bursts(&task->bursts, rings.drain_bytes_per_s, FEATURE_MAX * credit_bytes / max(most_credit_bytes(), 1),
		       pass_size_bytes(), &learner->pass.after);
	close_transition(learner, now);

	if (model_decides_passes()) {
		const struct features *features = &learner->pass.before;

		infer(learner, features, rings.task_bytes_per_s, features->of[DEMAND] / 4);
		passes = learner->answer == ACTION_PASS;
	}
	if (READ_ONCE(learning.explores) && dice % DECISIONS_FOR_A_TOSS == 0)
		passes = dice / DECISIONS_FOR_A_TOSS % 2;
	learner->pass.action = passes ? ACTION_PASS : ACTION_WAIT;
	return passes;
}
