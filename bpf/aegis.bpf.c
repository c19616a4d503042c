/*
 * Aegis: a scheduler that slows a flood of system calls to a collector's pace.
 *
 * At the end of each system call, a CPU looks at the rings that it writes to (rings.h) and charges
 * its task for what they grew (blame.h). While they are calm that is all, and tasks share the
 * primary queue by virtual time (vtime.h), weighted by nice and by cgroup (shares.h). A cgroup that is
 * over its limit waits (throttle.h).
 *
 * Past half of the hold mark, a task that floods is stopped after each turn. The policy (rules.h,
 * or learned.h with its features.h and network.h) gives it a non-primary queue, whose waiting time
 * is a budget for the whole host, and CPUs serve the hungriest queue (pick.h). If a ring reaches
 * the hold mark all the same, the guard (guard.h) holds the tasks that filled it, and at the red
 * mark every task that makes events.
 *
 * The consumer goes first (roles.h). A task that has waited too long gets a turn whatever the rings
 * say (progress.h), and a consumer that stalls holds nobody (survey.h).
 *
 * In observe mode only the looking and the charging are loaded (observe.h).
 */
#include "delays.h"
#include "descriptors.h"
#include "observe.h"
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

/* For `aegis_locate`: the daemon's descriptor of a BPF array, and where that has its values. */
struct location {
	u64 descriptor;
	u64 address, stride;
} location;

/* Puts the numbers of the queues in the BTF, where the daemon finds them. */
enum queue queue_numbers;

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
	if ((settings.learns || (wake_flags & sync)) && (waker = task_of(bpf_get_current_task_btf()))) {
		if (wake_flags & sync)
			notice_helper(p, task, waker);
		follow_wake(waker);
	}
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

	if (!task) {
		dsq_insert(p, SCX(dsq_id_flags, DSQ_LOCAL), settings.slice_ns, flags);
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
	if (!is_waiting_queue(task->queue) || is_exempt(p, task)) {
		task->queue = prompt_queue(p, task);
	} else {
		cpu_at(cpu)->holds += is_held_queue(task->queue);
		task->delay = DELAY_HELD;
		note_waiter(task);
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

	if (!task)
		return;
	if (task->delay)
		count_delay(p, task, cpu, now);
	task->queued_ns = 0;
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
	if (!task)
		return;
	/* A task that blocks is inside the kernel. */
	if (!runnable) {
		run->at_boundary = false;
		task->slept_ns = now;
	}
	task->is_in_kernel = !run->at_boundary && !(p->flags & PF_KTHREAD) && (!runnable || is_in_call(p));
	settle_run(p, task, cpu, now);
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
	guard_tick(p);
}

/* A real-time task has taken the CPU: let the tasks that waited for it run elsewhere. */
SEC("struct_ops/cpu_release")
void BPF_PROG(aegis_cpu_release, s32 cpu, struct scx_cpu_release_args *args)
{
	scx_bpf_reenqueue_local();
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

/* Sleepable, so that a kernel that can reclaims memory for the record. An error here fails the fork. */
SEC("struct_ops.s/init_task")
s32 BPF_PROG(aegis_init_task, struct task_struct *p, struct scx_init_task_args *args)
{
	struct task *task = add_task(p);

	if (!task)
		return -ENOMEM;
	/* It may be left from an earlier attachment. */
	__builtin_memset(task, 0, sizeof(*task));
	task->slept_ns = bpf_ktime_get_ns();
	task->at.domain = domain_of(bpf_get_smp_processor_id());
	task->at.vtime = clock_of(task->at.domain);
	if (args->fork)
		inherit_debt(task);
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
	}
	host.is_attached = true;
	return start_timer();
}

SEC("struct_ops/exit")
void BPF_PROG(aegis_exit, struct scx_exit_info *info)
{
	bpf_probe_read_kernel_str(exit_report.reason, sizeof(exit_report.reason), info->reason);
	bpf_probe_read_kernel_str(exit_report.message, sizeof(exit_report.message), info->msg);
	bpf_probe_read_kernel_str(exit_report.dump, sizeof(exit_report.dump), info->dump);
	exit_report.is_sysrq = info->kind == SCX(exit_kind, EXIT_SYSRQ);
	WRITE_ONCE(host.is_attached, false);
	WRITE_ONCE(host.level, LEVEL_OPEN);
	__sync_lock_test_and_set(&exit_report.kind, info->kind);
}

/* The end of a system call, where tracepoint programs run with preemption off: before Linux 7.0. */
SEC("tp_btf/sys_exit")
int BPF_PROG(aegis_call_exit)
{
	if (!probes_are_atomic) {
		if (bpf_get_current_task_btf()->migration_disabled) {
			probes_are_preemptible = true;
			return 0;
		}
		probes_are_atomic = true;
	}
	guard_call_exit();
	return 0;
}

/* The same point through perf, which costs a little more and always has preemption off. */
SEC("tracepoint/raw_syscalls/sys_exit")
int aegis_call_perf(void *context)
{
	guard_call_exit();
	return 1; /* 0 would hide the event from perf's other users */
}

SEC("tp_btf/sys_exit")
int BPF_PROG(aegis_observe_call)
{
	observe_call_exit();
	return 0;
}

SEC("syscall")
int aegis_observe_start(void *context)
{
	return start_observing();
}

/* Collectors' arrays differ in shape, so no map of maps could hold them. The daemon runs this. */
SEC("syscall")
int aegis_locate(void *context)
{
	struct bpf_array *array = array_behind(location.descriptor);

	if (!array)
		return false;
	location.address = address_of_values(array);
	location.stride = BPF_CORE_READ(array, elem_size);
	return true;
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
	.timeout_ms = 30000,
	.name = "aegis",
};
