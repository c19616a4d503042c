/*
 * The guard: knows how full a collector's rings are, and who has filled them, and has them wait.
 *
 * At the end of each system call, a CPU looks at the rings that it writes to (sense/rings.h). While
 * they are calm that is all. Under pressure it charges its task for what they grew, which sorts the
 * task into a group (blame/charge.h). The fullest ring sets a level (sense/level.h), and that says
 * which groups must be held (blame/groups.h). A timer lowers the level as the rings drain, and
 * notices a consumer that has stalled (sense/survey.h).
 *
 * A task that has written past its group's mark then waits for the consumer (brake/brake.h). With that
 * brake off, the guard is the observer. The scheduler shares its maps, and stops tasks before they wait.
 * The guard needs nothing newer than Linux 5.15, which its build checks.
 */
#include "blame/calls.h"
#include "blame/charge.h"
#include "blame/producers.h"
#include "blame/readers.h"
#include "blame/update.h"
#include "brake/brake.h"
#include "timer.h"

char LICENSE[] SEC("license") = "Dual BSD/GPL";

#define CALM_PERIOD_NS (100 * MSEC)
#define BUSY_PERIOD_NS (10 * MSEC)
/* With nobody held, a crowd shares what is drained, so each of its tasks owes little. */
#define LEAST_NAMED_DEBT_BYTES (8 * KIB)

EXPORT_ENUM(cgroup_limits);
EXPORT_ENUM(delay_count);
EXPORT_ENUM(fill);
EXPORT_ENUM(group);
EXPORT_ENUM(ring);
EXPORT_ENUM(role);
EXPORT_ENUM(spared_limits);

/* From the daemon. */
u32 is_attached;
u32 names_producers; /* it only observes, so no wait names the tasks that flood */

/* For `aegis_locate`: the daemon's descriptor of a BPF array, and where that has its values. */
struct location {
	u64 descriptor;
	u64 address, stride;
} location;

/* Looks at the rings, charges the current task, and has it wait if it must. */
static __always_inline int at_safe_point(enum place place)
{
	u32 cpu = bpf_get_smp_processor_id();
	u64 bytes = bytes_to_charge(cpu);
	struct task_struct *p;
	struct debt *debt;

	if (!bytes && READ_ONCE(host.level) < LEVEL_RED)
		return 0;
	p = bpf_get_current_task_btf();
	debt = bytes ? charge(p, cpu, bytes) : debt_if_due(p, place == DYING);
	if (!debt || !READ_ONCE(host.pacing))
		return 0;
	if (bytes > UNSEEN_BYTES)
		count_call(p, bytes, blamed_group_of(debt) <= GROUP_IN_FLOODING_CGROUP);
	if (names_producers && owed_bytes(debt) >= LEAST_NAMED_DEBT_BYTES && !is_never_slowed(debt))
		name_by_clock(p, debt, cpu);
	brake_task(p, debt, cpu, bytes, place);
	return 0;
}

static __always_inline u64 *has_hook_run(void)
{
	return &cpu_waits[bounded(bpf_get_smp_processor_id(), MAX_CPUS)].has_hook_run;
}

static __always_inline int run_hook(void)
{
	if (probes_can_be_preempted)
		WRITE_ONCE(*has_hook_run(), true);
	return at_safe_point(END_OF_CALL);
}

/* Probes run in the order of attaching. To get behind a new one with no gap, each of these replaces the other. */
SEC("tp_btf/sys_exit")
int BPF_PROG(aegis_call_exit)
{
	return run_hook();
}

SEC("tp_btf/sys_exit")
int BPF_PROG(aegis_call_end)
{
	return run_hook();
}

/*
 * Stands in while the kernel skips those, because a task is switched out in one. A hook through perf has
 * preemption off. But it costs more, and cannot be kept behind a collector's probe.
 */
SEC("tracepoint/raw_syscalls/sys_exit")
int aegis_standby(void *context)
{
	if (!__sync_lock_test_and_set(has_hook_run(), false))
		at_safe_point(END_OF_CALL);
	return 1; /* 0 would hide the event from perf's other users */
}

/*
 * The next five are for events that come with no call, whose own tracepoints have interrupts off.
 * The daemon attaches each only for a collector that records such events. A fault waits before it takes a lock.
 */
SEC("fentry/lock_mm_and_find_vma")
int BPF_PROG(aegis_fault, struct mm_struct *mm, unsigned long address, struct pt_regs *registers)
{
	bool is_from_user = (u64)registers == (u64)bpf_task_pt_regs(bpf_get_current_task_btf());

	return at_safe_point(is_from_user ? BETWEEN_CALLS : INSIDE_CALL);
}

/* From Linux 6.4, a fault in user mode tries this lock first. Some calls take it too. */
SEC("fentry/lock_vma_under_rcu")
int BPF_PROG(aegis_fault_vma)
{
	struct task_struct *p = bpf_get_current_task_btf();

	return call_of(p) < 0 && !(p->flags & (PF_KTHREAD | PF_IO_WORKER)) ? at_safe_point(BETWEEN_CALLS) : 0;
}

SEC("fexit/arch_do_signal_or_restart")
int BPF_PROG(aegis_signal_end)
{
	return at_safe_point(BETWEEN_CALLS);
}

/* A signal that kills never returns. The scheduler cannot stop a task that makes no more calls, so none is left to it. */
SEC("fentry/do_exit")
int BPF_PROG(aegis_dying)
{
	verdict_at(bpf_get_smp_processor_id())->calls_before_stop = 0;
	return at_safe_point(DYING);
}

SEC("fexit/io_issue_sqe")
int BPF_PROG(aegis_uring_end)
{
	return at_safe_point(INSIDE_CALL);
}

/* For a kernel that lacks one of those. Nobody can wait here, but the events are charged to their own task. */
SEC("tp_btf/sched_switch")
int BPF_PROG(aegis_switch_out)
{
	struct task_struct *p = bpf_get_current_task_btf();
	u32 cpu = bpf_get_smp_processor_id();
	u64 bytes = bytes_to_charge(cpu);
	struct debt *debt;

	if (!bytes || !(debt_of(p) ?: add_spare_debt(p)) || !(debt = charge(p, cpu, bytes)))
		return 0;
	if (READ_ONCE(host.pacing) && group_of(debt) == GROUP_FLOODER)
		name_by_clock(p, debt, cpu);
	return 0;
}

SEC("tp_btf/task_newtask")
int BPF_PROG(aegis_new_task, struct task_struct *child)
{
	struct task_struct *parent = bpf_get_current_task_btf();

	inherit_debt(parent, child);
	note_child(parent, child);
	note_fork(parent, bpf_get_smp_processor_id());
	return 0;
}

SEC("tp_btf/sched_process_exit")
int BPF_PROG(aegis_task_exit, struct task_struct *p)
{
	note_exit(p);
	return 0;
}

SEC("tp_btf/sched_waking")
int BPF_PROG(aegis_waking, struct task_struct *woken)
{
	look_for_reader(woken, ctx);
	return 0;
}

static int on_timer(void *map, u32 *key, struct timer_slot *slot)
{
	u64 now = bpf_ktime_get_ns();
	/* While someone else keeps the guard up to date, this only stands by. */
	bool is_due = excess(now, READ_ONCE(update.done_ns)) >= BUSY_PERIOD_NS / 2;

	if (!READ_ONCE(is_attached))
		return 0;
	if (is_due)
		update_guard(now);
	bpf_timer_start(&slot->timer, is_due && READ_ONCE(host.pacing) ? BUSY_PERIOD_NS : CALM_PERIOD_NS, 0);
	return 0;
}

/* The daemon runs this before it attaches the hooks. Returns 0, or a negative error number. */
SEC("syscall")
int aegis_start(void *context)
{
	/* The time for which it was detached is no time at any level. */
	WRITE_ONCE(update.done_ns, bpf_ktime_get_ns() - BUSY_PERIOD_NS);
	return start_timer();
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
