/* What is behind a descriptor of the process that runs a `syscall` program. */
#pragma once

#include "kernel.h"

/* The descriptor must be of one of the kinds of BPF array. */
static __always_inline struct bpf_array *array_behind(u64 descriptor)
{
	struct task_struct *caller = (void *)bpf_get_current_task();
	struct file **files = BPF_CORE_READ(caller, files, fdt, fd), *file;

	if (bpf_probe_read_kernel(&file, sizeof(file), files + descriptor))
		return NULL;
	return BPF_CORE_READ(file, private_data);
}

static __always_inline u64 address_of_values(struct bpf_array *array)
{
	return (u64)array + bpf_core_field_offset(struct bpf_array, value);
}
