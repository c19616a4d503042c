/* A collector that records one user's calls to write, and nothing else on the machine. */
#include "kernel.h"

char LICENSE[] SEC("license") = "Dual BSD/GPL";

const volatile u32 recorded_user;
const volatile long recorded_call;
/* With the kernel's header, 1,024 of these fill the ring. */
struct {
	u64 time, thread;
	char rest[KIB - 24];
} event;

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, KIB * KIB);
} ring SEC(".maps");

SEC("tp_btf/sys_exit")
int BPF_PROG(record)
{
	if ((u32)bpf_get_current_uid_gid() != recorded_user || call_of(bpf_get_current_task_btf()) != recorded_call)
		return 0;
	event.time = bpf_ktime_get_ns();
	event.thread = (u32)bpf_get_current_pid_tgid();
	bpf_ringbuf_output(&ring, &event, sizeof(event), BPF_RB_NO_WAKEUP);
	return 0;
}
