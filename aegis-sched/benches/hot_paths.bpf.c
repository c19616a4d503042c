/*
 * Repeats what is done at each call, switch and turn, through BPF_PROG_TEST_RUN. It leaves
 * out sched_ext's own functions, so it loads on any kernel.
 */
#include "sched/policy/learned.h"
#include "sched/shares.h"

char LICENSE[] SEC("license") = "Dual BSD/GPL";

#define RUN_NS (100 * USEC)

/* A collector's. Nothing drains it, so it has room for every round. */
struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 64 * 1024 * 1024);
} ring SEC(".maps");

u32 repeats;
struct learner learner;
struct features features;
struct hunger hunger = {
	.elapsed_ns = { MSEC, 2 * MSEC, 5 * MSEC, 20 * MSEC },
	.wait_ns = { 2 * MSEC, MSEC, 4 * MSEC, 16 * MSEC },
	.occupied = 15,
};
struct provenance provenance = {
	.task_bytes_per_s = 65536 * KIB,
	.drain_bytes_per_s = 16384 * KIB,
	.backlog_bytes = 400 * KIB,
	.pressure = 200,
};

static __always_inline bool write_event(void)
{
	u64 event[8] = {};

	return !bpf_ringbuf_output(&ring, event, sizeof(event), BPF_RB_NO_WAKEUP);
}

/* The ring is a calm feed's, on every CPU. */
SEC("syscall")
int prepare(void *context)
{
	struct watch *watch = watch_at(0);

	watch->marks = (struct marks){ 448, 512, 640, 768 };
	watch->kind = KIND_LIVE;
	watch->capacity_bytes = 1ULL << 32;
	host.feeds = 1;
	return !!add_task(bpf_get_current_task_btf());
}

/* Each of the others returns whether every repeat has done its work. */
SEC("syscall")
int event_alone(void *context)
{
	bpf_repeat(repeats)
		if (!write_event())
			return false;
	return true;
}

SEC("syscall")
int event_and_look(void *context)
{
	bpf_repeat(repeats)
		if (!write_event() || !look_at_rings(bpf_get_smp_processor_id()))
			return false;
	return true;
}

SEC("syscall")
int look_in_vain(void *context)
{
	look_at_rings(bpf_get_smp_processor_id());
	bpf_repeat(repeats)
		if (look_at_rings(bpf_get_smp_processor_id()))
			return false;
	return true;
}

SEC("syscall")
int charge_call(void *context)
{
	struct debt *debt = NULL;

	/* As in a tracepoint's program. */
	bpf_rcu_read_lock();
	bpf_repeat(repeats)
		if (!(debt = charge(bpf_get_current_task_btf(), 0, 128)))
			break;
	bpf_rcu_read_unlock();
	return !!debt;
}

SEC("syscall")
int charge_run(void *context)
{
	struct task_struct *p = bpf_get_current_task_btf();
	struct task *task = NULL;

	/* As in a scheduler's callback. */
	bpf_rcu_read_lock();
	bpf_repeat(repeats) {
		u64 now = bpf_ktime_get_ns();

		if (!(task = task_of(p)))
			break;
		add_recent(&task->rate, KIB, RUN_NS);
		charge_cpu(task, NICE_0_WEIGHT, RUN_NS, now);
		place(task, 0);
	}
	bpf_rcu_read_unlock();
	return !!task;
}

SEC("syscall")
int pick_queue(void *context)
{
	bpf_repeat(repeats)
		if (hungriest_queue(&hunger) <= QUEUE_PRIMARY)
			return false;
	return true;
}

SEC("syscall")
int measure_features(void *context)
{
	bpf_repeat(repeats)
		measure(&learner.behaviour, &provenance, SECOND, MSEC, &features);
	return features.of[NR_EVENT] > 0;
}
