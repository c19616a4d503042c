/* The learned policies: follows each task's behaviour, asks the network, and reports what came of it. */
#pragma once

#include "../state.h"
#include "network.h"

enum model_limits { MAX_MODELS = 16 };
/* A phase of exploration is 2^28 ns: about a quarter of a second. */
#define PHASE_SHIFT 28

struct model_map {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__uint(key_size, sizeof(u32));
	__uint(value_size, sizeof(struct network));
};

/* A model is a whole map, and an inference looks it up once. So none sees half of a swap. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__uint(max_entries, MAX_MODELS);
	__type(key, u32);
	__array(values, struct model_map);
} models SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1024 * 1024);
} transitions SEC(".maps");

/* From the daemon. */
struct learning {
	u32 models_epoch; /* never 0 */
	u32 is_recording;
	u32 explores;
	u8 model_of_feed[MAX_FEEDS];
} learning __own_cache_line;

/* NULL under another policy, and then the verifier removes all that follows. */
static __always_inline struct learner *learner_of(struct task *task)
{
	return settings.learns ? &task->learner : NULL;
}

static __always_inline void follow_wake(struct task *waker)
{
	struct learner *learner = learner_of(waker);

	if (learner)
		mark(&learner->behaviour.wakes, bpf_ktime_get_ns());
}

/* Before the CPU's run is started afresh. */
static __always_inline void follow_start(struct task *task, const struct run *last, u64 now)
{
	struct learner *learner = learner_of(task);

	if (!learner)
		return;
	learner->has_queue = false;
	learner->has_decided = false;
	learner->behaviour.idle_ns = excess(now, last->started_ns);
	if (task->slept_ns)
		mark(&learner->behaviour.waits, now);
}

static __always_inline void follow_wait(struct task *task, u64 waited_ns)
{
	struct learner *learner = learner_of(task);

	if (learner)
		learner->outcome.delay_ns += waited_ns;
}

static __always_inline void follow_run(struct task *task, u64 ran_ns, u64 bytes)
{
	struct learner *learner = learner_of(task);

	if (!learner)
		return;
	learner->behaviour.runtime_ns += ran_ns;
	learner->outcome.bytes += bytes;
}

static __always_inline void follow_stop(struct task *task, bool sleeps)
{
	struct learner *learner = learner_of(task);

	if (learner)
		count_stop(&learner->behaviour, sleeps, settings.slice_ns);
}

static __always_inline const struct network *network_at(u32 model)
{
	void *map = bpf_map_lookup_elem(&models, &model);
	u32 zero = 0;

	return map ? bpf_map_lookup_elem(map, &zero) : NULL;
}

static __always_inline u32 fullest_model(void)
{
	return learning.model_of_feed[bounded(READ_ONCE(host.fullest_feed), MAX_FEEDS)];
}

static __always_inline bool model_decides_passes(void)
{
	const struct network *network = network_at(fullest_model());

	return network && network->decides_passes;
}

/* Puts the network's action for these features in `answer`. */
__noinline int infer(struct learner *learner, const struct features *features, u64 task_bytes_per_s, u64 demand)
{
	u32 model = fullest_model();
	struct cpu *cpu = cpu_at(bpf_get_smp_processor_id());
	struct likeness likeness;
	struct scores scores;

	if (!learner || !features)
		return 0;
	likeness = (struct likeness){
		.sleeps_per_s = per_second(&learner->behaviour.sleeps, learner->behaviour.runtime_ns),
		.bytes_per_s = task_bytes_per_s,
		.availability = features->of[AVAILABILITY],
		.model = READ_ONCE(learning.models_epoch) * MAX_MODELS + model,
		.demand = demand,
	};
	if (settings.has_delta && is_alike(&learner->asked, &likeness)) {
		cpu->inferences_saved++;
		return 0;
	}
	cpu->inferences++;
	learner->asked = likeness;
	learner->answer = evaluate(network_at(model), features, &scores);
	return 0;
}

/*
 * One task's pick barely moves a ring, and tasks that pick at random all collect in the slowest
 * queue. So they explore together. Three phases in the primary queue fill the rings, and a fourth
 * tries another queue, each in turn. Then the network has four phases. A rare pick is random.
 */
static __always_inline u32 explore(u32 action, u64 now)
{
	u32 phase = (now >> PHASE_SHIFT) % 16, dice = bpf_get_prandom_u32();

	if (dice % 256 == 0)
		return dice / 256 % ACTIONS;
	if (phase < 4)
		return action;
	return phase % 4 == 3 ? phase / 4 : QUEUE_PRIMARY;
}

static __always_inline struct provenance provenance_of(u64 task_bytes_per_s, bool is_held)
{
	struct watch *fullest = fullest_watch();

	return (struct provenance){
		.task_bytes_per_s = task_bytes_per_s,
		.drain_bytes_per_s = READ_ONCE(host.drain_bytes_per_s),
		.backlog_bytes = fullest->capacity_bytes / FILL_FULL * fullest->fill,
		.pressure = READ_ONCE(host.pressure),
		.is_held = is_held,
	};
}

/* For a task that has been stopped at a boundary. One that the guard holds gets no action. Only `paper` trains on these. */
__noinline int end_turn(struct learner *learner, u64 task_bytes_per_s, bool is_held, u64 now)
{
	struct provenance rings = provenance_of(task_bytes_per_s, is_held);
	bool explores = settings.paces_every_task && READ_ONCE(learning.explores);
	struct transition *transition;

	if (!learner)
		return 0;
	transition = &learner->transition;
	measure(&learner->behaviour, &rings, now, settings.turn_ns, &transition->after);
	transition->was_held = is_held;
	if (learner->is_open && settings.paces_every_task && READ_ONCE(learning.is_recording))
		bpf_ringbuf_output(&transitions, transition, sizeof(*transition), BPF_RB_NO_WAKEUP);

	learner->is_open = !is_held;
	if (is_held)
		return 0;
	transition->before = transition->after;
	infer(learner, &transition->before, task_bytes_per_s, 0);
	transition->action = explores ? explore(learner->answer, now) : learner->answer;
	learner->behaviour.action = transition->action;
	return 0;
}

/* A run can be ended more than once, and decided once. The last action is the slowest queue there is. */
static __always_inline u32 learned_queue(struct learner *learner, struct task *task, bool is_held, u64 now)
{
	u32 action;

	if (!learner->has_queue)
		end_turn(learner, bytes_per_second(&task->rate), is_held, now);
	learner->has_queue = true;
	action = learner->behaviour.action;
	return action == ACTIONS - 1 ? settings.queue_count : min(action, settings.queue_count);
}
