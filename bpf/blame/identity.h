/* What an operator asks of a process that floods. It may have ended before anybody could look in /proc. */
#pragma once

#include "../kernel.h"

#define PATH_NAMES 12
#define PATH_NAME_BYTES 48
#define COMMAND_BYTES 128

struct identity {
	u32 uid;
	u32 name_count;
	u32 is_whole_path; /* the names reach the root of its mounts */
	u32 command_bytes;
	u8 names[PATH_NAMES][PATH_NAME_BYTES]; /* of its executable's path, the last first */
	u8 command[COMMAND_BYTES];
};

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)

struct qstr {
	const unsigned char *name;
};

struct dentry {
	struct dentry *d_parent;
	struct qstr d_name;
};

struct vfsmount {
	struct dentry *mnt_root;
};

struct mount {
	struct mount *mnt_parent;
	struct dentry *mnt_mountpoint;
	struct vfsmount mnt;
};

#pragma clang attribute pop

/* Takes the file's address. */
__noinline int read_path(struct identity *identity, u64 address)
{
	struct file *file = (void *)address;
	struct dentry *entry = BPF_CORE_READ(file, f_path.dentry);
	struct mount *mount = (void *)BPF_CORE_READ(file, f_path.mnt) - bpf_core_field_offset(struct mount, mnt);

	if (!identity)
		return 0;
	for (u32 count = 0; count < PATH_NAMES; count++) {
		identity->name_count = count;
		if (entry == BPF_CORE_READ(mount, mnt.mnt_root)) {
			identity->is_whole_path = mount == BPF_CORE_READ(mount, mnt_parent);
			if (identity->is_whole_path)
				return 0;
			identity->names[count][0] = 0;
			entry = BPF_CORE_READ(mount, mnt_mountpoint);
			mount = BPF_CORE_READ(mount, mnt_parent);
			continue;
		}
		bpf_probe_read_kernel_str(identity->names[count], PATH_NAME_BYTES, BPF_CORE_READ(entry, d_name.name));
		identity->name_count = count + 1;
		/* A file in memory is in no folder. */
		if (entry == BPF_CORE_READ(entry, d_parent))
			return 0;
		entry = BPF_CORE_READ(entry, d_parent);
	}
	return 0;
}

/* Only the current task's memory can be read. */
static __always_inline void identify(struct identity *identity, struct task_struct *p)
{
	struct mm_struct *memory = BPF_CORE_READ(p, mm);
	u64 start = BPF_CORE_READ(memory, arg_start), bytes = excess(BPF_CORE_READ(memory, arg_end), start);

	identity->uid = BPF_CORE_READ(p, cred, uid.val);
	identity->name_count = 0;
	identity->is_whole_path = false;
	identity->command_bytes = 0;
	if (!memory)
		return;
	read_path(identity, (u64)BPF_CORE_READ(memory, exe_file));
	bytes = bounded(min(bytes, COMMAND_BYTES - 1), COMMAND_BYTES);
	if (p->pid == bpf_get_current_task_btf()->pid && !bpf_probe_read_user(identity->command, bytes, (void *)start))
		identity->command_bytes = bytes;
}
