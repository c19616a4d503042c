/*
 * The kernel types that several parts touch, but for sched_ext's. CO-RE resolves each field by name at
 * load time, so the build needs no kernel headers.
 */
#pragma once

typedef unsigned char __u8, u8;
typedef unsigned short __u16, __be16, u16;
typedef unsigned int __u32, __be32, __wsum, u32;
typedef unsigned long long __u64, u64;
typedef int __s32, s32;
typedef long long __s64, s64;
typedef _Bool bool;
enum { false, true };

#include <bpf/bpf_helpers.h>
#include <bpf/bpf_core_read.h>
#include <bpf/bpf_tracing.h>

/* Constants of the user-space ABI, which never change. Linux 5.15 has each of these types of map. */
enum {
	BPF_MAP_TYPE_HASH = 1,
	BPF_MAP_TYPE_ARRAY = 2,
	BPF_MAP_TYPE_PERCPU_ARRAY = 6,
	BPF_MAP_TYPE_LRU_HASH = 9,
	BPF_MAP_TYPE_ARRAY_OF_MAPS = 12,
	BPF_MAP_TYPE_QUEUE = 22,
	BPF_MAP_TYPE_RINGBUF = 27,
	BPF_MAP_TYPE_TASK_STORAGE = 29,
};
#define BPF_ANY 0
#define BPF_NOEXIST 1
#define BPF_F_NO_PREALLOC 1
#define BPF_F_MMAPABLE (1 << 10)
#define BPF_LOCAL_STORAGE_GET_F_CREATE 1
#define BPF_RB_NO_WAKEUP 1
#define CLOCK_MONOTONIC 1
#define SCHED_FIFO 1
#define SCHED_RR 2
#define SCHED_DEADLINE 6
#define EPERM 1
#define ENOENT 2
#define ENOMEM 12
#define EBUSY 16

/* Not ABI, but the same from Linux 5.15 to 7.3. */
#define TASK_INTERRUPTIBLE 1
#define TASK_UNINTERRUPTIBLE 2
#define PF_IO_WORKER 0x00000010
#define PF_KTHREAD 0x00200000

#define USEC 1000ULL
#define MSEC 1000000ULL
#define SECOND 1000000000ULL
#define KIB 1024ULL

#define READ_ONCE(x) (*(volatile typeof(x) *)&(x))
#define WRITE_ONCE(x, value) (*(volatile typeof(x) *)&(x) = (value))
#define __own_cache_line __attribute__((aligned(64)))

/*
 * A variable that the guard shares with the scheduler's object. It is a map of its own, so its
 * address does not depend on what else either object has. The name has at most ten characters.
 */
#define SHARED(name) SEC(".bss." #name) __own_cache_line

/* Puts an enum in an object's BTF, from which its constants are generated for Rust. */
#define EXPORT_ENUM(name) enum name name##_for_rust

static __always_inline u64 min(u64 a, u64 b)
{
	return a < b ? a : b;
}

static __always_inline u64 max(u64 a, u64 b)
{
	return a > b ? a : b;
}

/* a - b, or 0 where another CPU has moved b past a. */
static __always_inline u64 excess(u64 a, u64 b)
{
	return a > b ? a - b : 0;
}

/* An index that the verifier can bound. `size` is a power of two. */
static __always_inline u64 bounded(u64 index, u64 size)
{
	barrier_var(index);
	return index & (size - 1);
}

struct bpf_timer {
	u64 opaque[2];
} __attribute__((aligned(8)));

struct bpf_iter_num {
	u64 opaque[1];
} __attribute__((aligned(8)));

enum cgroup_subsys_id { cpu_cgrp_id, pids_cgrp_id };

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)

struct cpumask {
	unsigned long bits[1];
};

struct kernfs_node {
	u64 id;
};

struct cgroup_subsys_state {
	struct cgroup_subsys_state *parent;
	struct cgroup *cgroup;
};

struct cgroup {
	struct cgroup_subsys_state self;
	struct kernfs_node *kn;
	int level;
	struct cgroup_subsys_state *subsys[1];
};

struct bpf_array {
	u32 elem_size;
	char value[0];
};

struct bpf_ringbuf {
	unsigned long consumer_pos, producer_pos;
	char data[0];
};

struct bpf_ringbuf_map {
	struct bpf_ringbuf *rb;
};

struct css_set {
	struct cgroup_subsys_state *subsys[1];
	struct cgroup *dfl_cgrp;
};

union rcu_special {
	struct {
		u8 blocked;
	} b;
};

struct inode {
	unsigned short i_mode;
	unsigned long i_ino;
};

struct path {
	struct vfsmount *mnt;
	struct dentry *dentry;
};

struct file {
	struct path f_path;
	struct inode *f_inode;
	void *private_data;
};

struct fdtable {
	unsigned int max_fds;
	struct file **fd;
};

struct files_struct {
	struct fdtable *fdt;
};

struct mm_struct {
	struct file *exe_file;
	unsigned long arg_start, arg_end;
};

typedef struct {
	u32 val;
} kuid_t;

struct cred {
	kuid_t uid;
};

/* The first two fields are x86's, and the others Arm's. */
struct pt_regs {
	unsigned long orig_ax, di;
	s32 syscallno;
	u64 orig_x0;
};

struct thread_info {
	unsigned long flags;
};

struct sched_info {
	unsigned long long run_delay;
};

struct task_struct {
	struct thread_info thread_info;
	unsigned int __state;
	void *stack;
	unsigned int flags;
	unsigned int policy;
	int pid;
	int tgid;
	unsigned long nvcsw, nivcsw;
	u64 start_time;
	u64 utime;
	u64 stime;
	struct sched_info sched_info;
	int nr_cpus_allowed;
	const struct cpumask *cpus_ptr;
	unsigned short migration_disabled;
	struct task_struct *group_leader;
	struct css_set *cgroups;
	struct files_struct *files;
	char comm[16];
	struct mm_struct *mm;
	const struct cred *cred;
	union rcu_special rcu_read_unlock_special;
};

#pragma clang attribute pop

/* The system call that a task is in, or was switched out in. Negative for an interrupt from user mode. */
static __always_inline long call_of(struct task_struct *p)
{
	struct pt_regs *registers = (struct pt_regs *)bpf_task_pt_regs(p);

	if (bpf_core_field_exists(registers->orig_ax))
		return registers->orig_ax;
	return bpf_core_field_exists(registers->syscallno) ? registers->syscallno : 0;
}
