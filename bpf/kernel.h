/*
 * The few kernel types that the scheduler touches. CO-RE resolves each field and enum by name at
 * load time, so the build needs no kernel headers, and a build host needs no sched_ext.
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

/* Constants of the user-space ABI, which never change. */
enum {
	BPF_MAP_TYPE_HASH = 1,
	BPF_MAP_TYPE_ARRAY = 2,
	BPF_MAP_TYPE_PERCPU_ARRAY = 6,
	BPF_MAP_TYPE_LRU_HASH = 9,
	BPF_MAP_TYPE_ARRAY_OF_MAPS = 12,
	BPF_MAP_TYPE_QUEUE = 22,
	BPF_MAP_TYPE_RINGBUF = 27,
	BPF_MAP_TYPE_TASK_STORAGE = 29,
	BPF_MAP_TYPE_CGRP_STORAGE = 32,
};
#define BPF_ANY 0
#define BPF_NOEXIST 1
#define BPF_F_NO_PREALLOC 1
#define BPF_F_MMAPABLE (1 << 10)
#define BPF_LOCAL_STORAGE_GET_F_CREATE 1
#define BPF_RB_NO_WAKEUP 1
#define BPF_TASK_ITER_ALL_THREADS 1
#define CLOCK_MONOTONIC 1
#define ENOMEM 12
#define EBUSY 16

/* Not ABI, but the same from Linux 6.12 to 7.3. */
#define PF_KTHREAD 0x00200000

#define USEC 1000ULL
#define MSEC 1000000ULL
#define SECOND 1000000000ULL
#define KIB 1024ULL

#define READ_ONCE(x) (*(volatile typeof(x) *)&(x))
#define WRITE_ONCE(x, value) (*(volatile typeof(x) *)&(x) = (value))
#define __own_cache_line __attribute__((aligned(64)))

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

struct bpf_iter_task {
	u64 opaque[3];
} __attribute__((aligned(8)));

struct bpf_iter_scx_dsq {
	u64 opaque[6];
} __attribute__((aligned(8)));

enum scx_dsq_id_flags { SCX_DSQ_LOCAL = 1ULL << 63, SCX_DSQ_LOCAL_ON };
enum scx_enq_flags { SCX_ENQ_WAKEUP, SCX_ENQ_HEAD, SCX_ENQ_LAST = 1ULL << 41 };
enum scx_ent_flags { SCX_TASK_QUEUED };
enum scx_kick_flags { SCX_KICK_IDLE, SCX_KICK_PREEMPT };
enum scx_wake_flags { SCX_WAKE_SYNC };
enum scx_exit_kind { SCX_EXIT_NONE, SCX_EXIT_SYSRQ };

/* The running kernel's value of an enum above. The values written there are placeholders. */
#define SCX(type, name) bpf_core_enum_value(enum scx_##type, SCX_##name)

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
};

struct cfs_bandwidth {
	s64 period;
	u64 quota;
	u64 burst;
};

struct scx_task_group {
	u32 weight;
	u64 bw_period_us, bw_quota_us, bw_burst_us;
};

/* A cgroup's CPU controller. */
struct task_group {
	struct cgroup_subsys_state css;
	struct task_group *parent;
	unsigned long shares;
	struct cfs_bandwidth cfs_bandwidth;
	struct scx_task_group scx;
};

/* One field is x86's, and the other Arm's. */
struct pt_regs {
	unsigned long orig_ax;
	s32 syscallno;
};

struct bpf_array {
	u32 elem_size;
	char value[0];
};

struct bpf_ringbuf {
	unsigned long consumer_pos, producer_pos;
};

struct bpf_ringbuf_map {
	struct bpf_ringbuf *rb;
};

struct css_set {
	struct cgroup *dfl_cgrp;
};

struct scx_dispatch_q {
	u64 id;
};

struct sched_ext_entity {
	struct scx_dispatch_q *dsq;
	u32 flags;
	u32 weight;
	u64 slice;
	u64 dsq_vtime;
};

union rcu_special {
	struct {
		u8 blocked;
	} b;
};

struct inode {
	unsigned long i_ino;
};

struct file {
	struct inode *f_inode;
	void *private_data;
};

struct fdtable {
	struct file **fd;
};

struct files_struct {
	struct fdtable *fdt;
};

struct mm_struct {
	struct file *exe_file;
};

struct task_struct {
	unsigned int flags;
	struct sched_ext_entity scx;
	int nr_cpus_allowed;
	const struct cpumask *cpus_ptr;
	unsigned short migration_disabled;
	int pid;
	int tgid;
	u64 utime;
	u64 stime;
	struct task_struct *group_leader;
	struct css_set *cgroups;
	struct task_group *sched_task_group;
	struct files_struct *files;
	char comm[16];
	struct mm_struct *mm;
	union rcu_special rcu_read_unlock_special;
};

struct scx_init_task_args {
	bool fork;
};

struct scx_exit_info {
	enum scx_exit_kind kind;
	const char *reason;
	char *msg;
	char *dump;
};

#pragma clang attribute pop

struct scx_cpu_release_args;
struct scx_cgroup_init_args;
struct scx_exit_task_args;

/* libbpf matches these members to the kernel's by name. */
struct sched_ext_ops {
	s32 (*select_cpu)(struct task_struct *, s32, u64);
	void (*enqueue)(struct task_struct *, u64);
	void (*dispatch)(s32, struct task_struct *);
	void (*tick)(struct task_struct *);
	void (*running)(struct task_struct *);
	void (*stopping)(struct task_struct *, bool);
	void (*quiescent)(struct task_struct *, u64);
	s32 (*cgroup_init)(struct cgroup *, struct scx_cgroup_init_args *);
	void (*cgroup_exit)(struct cgroup *);
	void (*cpu_release)(s32, struct scx_cpu_release_args *);
	void (*cpu_online)(s32);
	void (*cpu_offline)(s32);
	s32 (*init_task)(struct task_struct *, struct scx_init_task_args *);
	void (*exit_task)(struct task_struct *, struct scx_exit_task_args *);
	s32 (*init)(void);
	void (*exit)(struct scx_exit_info *);
	u64 flags;
	u32 timeout_ms;
	char name[128];
};
