/* sched_ext's types, and the others that only the scheduler touches. A build host needs no sched_ext. */
#pragma once

#include "../kernel.h"

#define BPF_MAP_TYPE_CGRP_STORAGE 32
#define BPF_TASK_ITER_ALL_THREADS 1
#define MAX_RT_PRIO 100
#define NICE_0_PRIO 120

struct bpf_iter_task {
	u64 opaque[3];
} __attribute__((aligned(8)));

struct bpf_iter_scx_dsq {
	u64 opaque[6];
} __attribute__((aligned(8)));

enum scx_dsq_id_flags { SCX_DSQ_LOCAL = 1ULL << 63, SCX_DSQ_LOCAL_ON, SCX_DSQ_GLOBAL };
enum scx_enq_flags { SCX_ENQ_WAKEUP, SCX_ENQ_LAST = 1ULL << 41 };
enum scx_ent_flags { SCX_TASK_QUEUED };
enum scx_kick_flags { SCX_KICK_IDLE, SCX_KICK_PREEMPT };
enum scx_wake_flags { SCX_WAKE_SYNC };
enum scx_exit_kind { SCX_EXIT_SYSRQ };

/* The running kernel's value of an enum above. The values written there are placeholders. */
#define SCX(type, name) bpf_core_enum_value(enum scx_##type, SCX_##name)

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)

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

struct load_weight {
	unsigned long weight;
};

struct sched_entity {
	struct load_weight load;
};

struct bpf_iter_meta {
	struct seq_file *seq;
};

struct bpf_iter__task {
	struct bpf_iter_meta *meta;
	struct task_struct *task;
};

/* More fields of the same struct: CO-RE ignores the suffix. */
struct task_struct___scx {
	int prio, static_prio;
	struct sched_entity se;
	struct sched_ext_entity scx;
	struct task_group *sched_task_group;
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

#define WITH_SCX(p) ((struct task_struct___scx *)(p))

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
