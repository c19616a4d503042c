/* What is behind a task's descriptors. */
#pragma once

#include "kernel.h"

/* NULL if it is not open. */
static __always_inline struct file *file_behind(struct task_struct *p, u32 descriptor)
{
	struct fdtable *table = BPF_CORE_READ(p, files, fdt);
	struct file *file = NULL;

	if (descriptor < BPF_CORE_READ(table, max_fds))
		bpf_probe_read_kernel(&file, sizeof(file), BPF_CORE_READ(table, fd) + descriptor);
	return file;
}

/* For a `syscall` program. Its caller's descriptor must be of one of the kinds of BPF array. */
static __always_inline struct bpf_array *array_behind(u32 descriptor)
{
	struct file *file = file_behind((void *)bpf_get_current_task(), descriptor);

	return BPF_CORE_READ(file, private_data);
}

static __always_inline u64 address_of_values(struct bpf_array *array)
{
	return (u64)array + bpf_core_field_offset(struct bpf_array, value);
}
