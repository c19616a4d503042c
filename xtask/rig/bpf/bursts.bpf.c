/* Reports each burst of one user's tasks: its CPU time, calls and wake-ups, and the sleep before it. */
#include "kernel.h"

char LICENSE[] SEC("license") = "Dual BSD/GPL";

u32 user;

struct burst {
	u64 task;
	u64 slept_ns, cpu_ns, calls, wakes;
};

struct follower {
	struct burst burst;
	u64 switched_ns; /* in or out */
	u64 is_asleep;
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 16384);
	__type(key, int);
	__type(value, struct follower);
} followers SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 16 << 20);
} bursts SEC(".maps");

static __always_inline struct follower *follower_of(struct task_struct *p)
{
	int id = p->pid;

	return bpf_map_lookup_elem(&followers, &id);
}

SEC("tp_btf/sys_exit")
int BPF_PROG(count_call)
{
	struct task_struct *p = bpf_get_current_task_btf();
	struct follower *follower = follower_of(p);
	int id = p->pid;

	if (follower)
		follower->burst.calls++;
	else if ((u32)bpf_get_current_uid_gid() == user)
		bpf_map_update_elem(&followers, &id, &(struct follower){ { id }, bpf_ktime_get_ns() }, BPF_NOEXIST);
	return 0;
}

SEC("tp_btf/sched_waking")
int BPF_PROG(note_waking, struct task_struct *woken)
{
	struct follower *follower = follower_of(bpf_get_current_task_btf());

	if (follower && !(woken->flags & PF_KTHREAD))
		follower->burst.wakes++;
	if ((follower = follower_of(woken)) && follower->is_asleep)
		follower->burst.slept_ns = bpf_ktime_get_ns() - follower->switched_ns;
	return 0;
}

SEC("tp_btf/sched_switch")
int BPF_PROG(note_switch, bool is_preempted, struct task_struct *prev, struct task_struct *next)
{
	struct follower *follower = follower_of(prev);
	u64 now = bpf_ktime_get_ns();

	if (follower) {
		follower->burst.cpu_ns += now - follower->switched_ns;
		follower->switched_ns = now;
		follower->is_asleep = !is_preempted && prev->__state;
		if (follower->is_asleep && (u32)bpf_get_current_uid_gid() == user) {
			bpf_ringbuf_output(&bursts, &follower->burst, sizeof(follower->burst), BPF_RB_NO_WAKEUP);
			follower->burst = (struct burst){ follower->burst.task };
		}
	}
	if ((follower = follower_of(next))) {
		follower->switched_ns = now;
		follower->is_asleep = false;
	}
	return 0;
}
