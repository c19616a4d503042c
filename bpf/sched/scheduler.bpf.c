/*
 * The scheduler: slows the tasks that the guard blames, to a collector's pace. It shares the guard's maps.
 *
 * While the rings are calm, tasks share the primary queue by virtual time (vtime.h), weighted by nice
 * and by cgroup (shares.h). A cgroup that is over its limit waits (throttle.h).
 *
 * Past half of the hold mark, a task that floods is stopped after each turn (stop.h). The policy
 * (policy/choice.h) gives it a non-primary queue, whose waiting time is a budget for the whole host,
 * and CPUs serve the hungriest queue (pick.h). If a ring reaches the hold mark all the same, the tasks
 * that filled it are held, and at the red mark every task that makes events.
 *
 * The consumer goes first, and a task that has waited too long gets a turn whatever the rings say
 * (progress.h).
 */
#include "timer.h"

char LICENSE[] SEC("license") = "Dual BSD/GPL";

/* Why the kernel detached the scheduler. `kind` is written last. */
struct exit_report {
	u32 kind;
	u32 is_sysrq;
	char reason[128];
	char message[1024];
	char dump[32 * 1024];
} exit_report;

EXPORT_ENUM(backbone);
EXPORT_ENUM(model_limits);
EXPORT_ENUM(queue);
EXPORT_ENUM(topology);

/* Set if a tracepoint's program can be preempted. The daemon then attaches the other program. */
u32 probes_are_preemptible;
/* Set if it cannot. The first call tells. */
u32 probes_are_atomic;

SEC("struct_ops/select_cpu")
s32 BPF_PROG(aegis_select_cpu, struct task_struct *p, s32 prev_cpu, u64 wake_flags)
{
	struct task *task = task_of(p), *waker;
	u64 sync = SCX(wake_flags, WAKE_SYNC);
	bool is_idle = false;
	s32 cpu;

	if (!task)
		return prev_cpu;
	if (settings.learns && (waker = task_of(bpf_get_current_task_btf())))
		follow_wake(waker);
	/*
	 * Told that the waker will sleep, the kernel calls the waker's CPU idle. A task put there
	 * would pass every queue, or wait behind a consumer or a real-time task.
	 */
	cpu = scx_bpf_select_cpu_dfl(p, prev_cpu, wake_flags & ~sync, &is_idle);
	if (is_idle && !is_resting(cpu))
		dsq_insert(p, SCX(dsq_id_flags, DSQ_LOCAL), settings.slice_ns, 0);
	return cpu;
}

SEC("struct_ops/enqueue")
void BPF_PROG(aegis_enqueue, struct task_struct *p, u64 flags)
{
	u32 cpu = scx_bpf_task_cpu(p), domain = domain_of(cpu);
	struct task *task = task_of(p);
	u64 now = bpf_ktime_get_ns();

	if (!task && !(task = start_task(p, now))) {
		insert_unknown(p, flags);
		if (!wake_idle_cpu(p) || (flags & SCX(enq_flags, ENQ_LAST)))
			scx_bpf_kick_cpu(cpu, 0);
		return;
	}
	follow_cgroup(p, task);
	/* A task that is only being moved keeps its age. */
	task->queued_ns = task->queued_ns ?: now;
	if (task->queue == QUEUE_THROTTLED) {
		if (!READ_ONCE(throttling.listed))
			hurry_timer(now);
		if (throttle(p, task, flags, now)) {
			task->delay = DELAY_THROTTLED;
			return;
		}
	}
	if (!is_waiting_queue(task->queue) || is_exempt(p, &task->role) ||
	    is_crowded_for(p, domain, task->queue, WAITING_CROWD_TASKS)) {
		task->queue = prompt_queue(p, task);
	} else {
		cpu_at(cpu)->holds += is_held_queue(task->queue);
		task->delay = DELAY_HELD;
		note_waiter(p, task->debt_bytes);
		hurry_timer(now);
	}
	insert(p, task, flags);
	find_cpu(p, task, domain, flags, now);
}

SEC("struct_ops/dispatch")
void BPF_PROG(aegis_dispatch, s32 cpu, struct task_struct *prev)
{
	dispatch(cpu, prev);
	if (cpu_at(cpu)->preempt_at_ns)
		hurry_timer(bpf_ktime_get_ns());
}

SEC("struct_ops/running")
void BPF_PROG(aegis_running, struct task_struct *p)
{
	struct task *task = task_of(p);
	u32 cpu = scx_bpf_task_cpu(p);
	u64 now = bpf_ktime_get_ns();

	follow_load(cpu, false, now);
	if (!task)
		return;
	if (task->queued_ns && excess(now, task->queued_ns) >= LAST_RESORT_NS)
		scx_bpf_kick_cpu(cpu, SCX(kick_flags, KICK_PREEMPT));
	/* The kernel lets some tasks past the queues, such as one that is exiting. They may be far ahead of those that wait. */
	if (!task->queued_ns && !task->slept_ns)
		cpu_at(cpu)->is_out_of_turn = true;
	if (task->delay)
		count_delay(p, task, cpu, now);
	end_wait(p, task, now);
	start_run(p, task, cpu, now);
}

SEC("struct_ops/stopping")
void BPF_PROG(aegis_stopping, struct task_struct *p, bool runnable)
{
	u32 cpu = scx_bpf_task_cpu(p);
	struct run *run = &cpu_at(cpu)->run;
	struct task *task = task_of(p);
	u64 now = bpf_ktime_get_ns();

	run->active = false;
	verdict_at(cpu)->calls_before_stop = 0;
	follow_load(cpu, true, now);
	if (!task)
		return;
	/* A task that blocks is inside the kernel. */
	if (!runnable) {
		run->at_boundary = false;
		task->slept_ns = now;
	}
	task->is_in_kernel = !run->at_boundary && !(p->flags & PF_KTHREAD) && (!runnable || call_of(p) >= 0);
	end_run(p, task, cpu, now);
	follow_stop(task, !runnable);
}

SEC("struct_ops/quiescent")
void BPF_PROG(aegis_quiescent, struct task_struct *p, u64 flags)
{
	struct task *task = task_of(p);

	if (task)
		count_weight(task, 0);
}

SEC("struct_ops.s/cgroup_init")
s32 BPF_PROG(aegis_cgroup_init, struct cgroup *cgroup, struct scx_cgroup_init_args *args)
{
	add_share(cgroup);
	return 0;
}

SEC("struct_ops.s/cgroup_exit")
void BPF_PROG(aegis_cgroup_exit, struct cgroup *cgroup)
{
	remove_share(cgroup);
}

SEC("struct_ops/tick")
void BPF_PROG(aegis_tick, struct task_struct *p)
{
	follow_load(scx_bpf_task_cpu(p), true, bpf_ktime_get_ns());
	stop_at_tick(p);
}

/*
 * A real-time task has taken the CPU: let the tasks that waited for it run elsewhere. The daemon leaves this out
 * from Linux 6.19, where the next hook does it.
 */
SEC("struct_ops/cpu_release")
void BPF_PROG(aegis_cpu_release, s32 cpu, struct scx_cpu_release_args *args)
{
	scx_bpf_reenqueue_local();
}

SEC("tp_btf/sched_switch")
int BPF_PROG(aegis_switch, bool is_preempted, struct task_struct *prev, struct task_struct *next)
{
	struct task *task;

	if (was_in_user_mode(prev, is_preempted) && (task = task_of(prev)))
		task->may_be_throttled = true;
	if (WITH_SCX(next)->prio < MAX_RT_PRIO && READ_ONCE(timer_state.is_attached) &&
	    scx_bpf_dsq_nr_queued(SCX(dsq_id_flags, DSQ_LOCAL)) > 0)
		requeue_local_tasks();
	return 0;
}

SEC("struct_ops/cpu_online")
void BPF_PROG(aegis_cpu_online, s32 cpu)
{
	cpu_at(cpu)->is_offline = false;
}

SEC("struct_ops/cpu_offline")
void BPF_PROG(aegis_cpu_offline, s32 cpu)
{
	take_offline(cpu);
}

/* Sleepable, so that a kernel that can reclaims memory for the record. An error here would fail the fork. */
SEC("struct_ops.s/init_task")
s32 BPF_PROG(aegis_init_task, struct task_struct *p, struct scx_init_task_args *args)
{
	struct task *task = start_task(p, bpf_ktime_get_ns()), *parent;

	if (task && args->fork && (parent = task_of(bpf_get_current_task_btf())))
		task->rate = parent->rate;
	return 0;
}

SEC("struct_ops/exit_task")
void BPF_PROG(aegis_exit_task, struct task_struct *p, struct scx_exit_task_args *args)
{
	remove_task(p);
}

SEC("struct_ops.s/init")
s32 BPF_PROG(aegis_init)
{
	u32 index;

	bpf_for(index, 0, settings.domain_count * QUEUES) {
		s32 error = scx_bpf_create_dsq(dsq_of(index / QUEUES, index % QUEUES), -1);

		if (error)
			return error;
	}
	bpf_for(index, 0, settings.cpu_count) {
		s32 error = scx_bpf_create_dsq(dsq_of(own_domain_of(index), QUEUE_PRIMARY), -1) ?:
				    scx_bpf_create_dsq(dsq_of(own_domain_of(index), QUEUE_OVERDUE), -1);

		if (error)
			return error;
		cpu_at(index)->run.active = false;
		cpu_at(index)->is_offline = false;
		cpu_loads[bounded(index, MAX_CPUS)].level = 0;
	}
	timer_state.is_attached = true;
	return start_timer();
}

SEC("struct_ops/exit")
void BPF_PROG(aegis_exit, struct scx_exit_info *info)
{
	bpf_probe_read_kernel_str(exit_report.reason, sizeof(exit_report.reason), info->reason);
	bpf_probe_read_kernel_str(exit_report.message, sizeof(exit_report.message), info->msg);
	bpf_probe_read_kernel_str(exit_report.dump, sizeof(exit_report.dump), info->dump);
	exit_report.is_sysrq = info->kind == SCX(exit_kind, EXIT_SYSRQ);
	WRITE_ONCE(timer_state.is_attached, false);
	__sync_lock_test_and_set(&exit_report.kind, info->kind);
}

/*
 * The end of a system call, where tracepoint programs run with preemption off: before Linux 7.0.
 * The guard's own hook was attached first, so it has just looked.
 */
static __always_inline int run_hook(void)
{
	if (!probes_are_atomic) {
		if (bpf_get_current_task_btf()->migration_disabled) {
			probes_are_preemptible = true;
			return 0;
		}
		probes_are_atomic = true;
	}
	stop_after_call(bpf_get_smp_processor_id());
	return 0;
}

/* To get behind a new probe with no gap, each of these replaces the other. */
SEC("tp_btf/sys_exit")
int BPF_PROG(aegis_stop_call)
{
	return run_hook();
}

SEC("tp_btf/sys_exit")
int BPF_PROG(aegis_stop_end)
{
	return run_hook();
}

/*
 * The same point through perf, which costs a little more and always has preemption off. The guard's
 * hook may come later than perf's, or be skipped while another task is switched out in it.
 */
SEC("tracepoint/raw_syscalls/sys_exit")
int aegis_stop_perf(void *context)
{
	u32 cpu = bpf_get_smp_processor_id();

	/* What a real-time task has written is left for the guard's hook to find. */
	if (cpu_at(cpu)->run.active && growth_at(cpu)->bytes == cpu_at(cpu)->run.counted_bytes)
		look_now(bpf_get_current_task_btf(), cpu);
	stop_after_call(cpu);
	return 1; /* 0 would hide the event from perf's other users */
}

/* For the daemon, once the scheduler has gone: each task whose nice value or weight is not the usual one. */
SEC("iter/task")
int aegis_weights(struct bpf_iter__task *context)
{
	struct task_struct *p = context->task;
	s32 words[4];

	if (!p)
		return 0;
	words[0] = p->pid;
	words[1] = p->policy;
	words[2] = WITH_SCX(p)->static_prio - NICE_0_PRIO;
	/* The kernel keeps ten more bits. */
	words[3] = WITH_SCX(p)->se.load.weight >> 10;
	if (words[1] || words[2] || words[3] != DEFAULT_WEIGHT)
		bpf_seq_write(context->meta->seq, words, sizeof(words));
	return 0;
}

/* The daemon adds the flags, whose values it reads from the kernel's BTF. */
SEC(".struct_ops.link")
struct sched_ext_ops aegis = {
	.select_cpu = (void *)aegis_select_cpu,
	.enqueue = (void *)aegis_enqueue,
	.dispatch = (void *)aegis_dispatch,
	.running = (void *)aegis_running,
	.stopping = (void *)aegis_stopping,
	.quiescent = (void *)aegis_quiescent,
	.cgroup_init = (void *)aegis_cgroup_init,
	.cgroup_exit = (void *)aegis_cgroup_exit,
	.tick = (void *)aegis_tick,
	.cpu_release = (void *)aegis_cpu_release,
	.cpu_online = (void *)aegis_cpu_online,
	.cpu_offline = (void *)aegis_cpu_offline,
	.init_task = (void *)aegis_init_task,
	.exit_task = (void *)aegis_exit_task,
	.init = (void *)aegis_init,
	.exit = (void *)aegis_exit,
	.timeout_ms = WATCHDOG_NS / MSEC,
	.name = "aegis",
};
