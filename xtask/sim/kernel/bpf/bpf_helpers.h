/* What the BPF programs take from libbpf's header of this name, for a native build. */
#pragma once

#define NULL ((void *)0)
#define SEC(name)
#define __always_inline inline __attribute__((always_inline))
#define __noinline
#define __ksym
#define __weak __attribute__((weak))
#define __uint(name, value) int (*name)[value]
#define __type(name, type) typeof(type) *name
#define __array(name, type) typeof(type) *name[1]
#define barrier_var(variable)
#define bpf_ksym_exists(function) (!!(function))

#define bpf_repeat(count) for (u64 ___left = (count); ___left; ___left--)
#define bpf_for(index, start, end) for (index = (start); index < (end); index++)
#define bpf_for_each(kind, item, ...)                                                          \
	for (struct bpf_iter_##kind ___it,                                                     \
	     *___walk = (bpf_iter_##kind##_new(&___it, __VA_ARGS__), &___it);                  \
	     (item = bpf_iter_##kind##_next(___walk));)

static void *map_lookup(void *map, u64 key);
static void *map_add(void *map, u64 key, u64 value_bytes);
static long map_delete(void *map, u64 key);

/* The first eight bytes tell any two keys apart. */
#define KEY(key) (sizeof(*(key)) == 4 ? *(u32 *)(key) : *(u64 *)(key))
#define bpf_map_lookup_elem(map, key) map_lookup(map, KEY(key))
#define bpf_map_delete_elem(map, key) map_delete(map, KEY(key))
#define bpf_map_update_elem(map, key, value, flags) \
	({ __builtin_memcpy(map_add(map, KEY(key), sizeof(*(value))), value, sizeof(*(value))); 0L; })
#define bpf_task_storage_get(map, owner, initial, creates) \
	(map_lookup(map, (u64)(owner)) ?: (creates) ? map_add(map, (u64)(owner), sizeof(*(map)->value)) : NULL)
#define bpf_cgrp_storage_get bpf_task_storage_get

/* Only `cpu.max` uses a queue, and no simulated cgroup has one. */
#define bpf_map_push_elem(map, value, flags) (__builtin_trap(), 0)
#define bpf_map_pop_elem(map, value) (__builtin_trap(), 0)

#define bpf_probe_read_kernel(to, bytes, from) ({ __builtin_memcpy(to, from, bytes); 0L; })
#define bpf_probe_read_kernel_str(to, bytes, from)
#define bpf_probe_read_user(to, bytes, from) (-1L)
#define bpf_seq_write(file, data, bytes)
#define bpf_timer_init(timer, map, clock) 0
#define bpf_timer_set_callback(timer, callback) 0

struct bpf_timer;
struct task_struct;

static u64 bpf_ktime_get_ns(void);
static u32 bpf_get_prandom_u32(void);
static u32 bpf_get_smp_processor_id(void);
static struct task_struct *bpf_get_current_task_btf(void);
static long bpf_task_pt_regs(struct task_struct *p);
static long bpf_timer_start(struct bpf_timer *timer, u64 delay_ns, u64 flags);
static long bpf_ringbuf_output(void *ring, void *data, u64 bytes, u64 flags);
