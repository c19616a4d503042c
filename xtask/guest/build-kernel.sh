#!/bin/sh
# Builds a small Linux 6.12 with sched_ext, which Debian's own 6.12 leaves out, from Debian's
# linux-source. Runs inside the guest's tree, and writes the image to the path given. The headers
# for modules go beside it, in `build`.
set -eu
image=$1

apt-get install -y --no-install-recommends \
    linux-source-6.12 bc bison flex libssl-dev pahole python3-minimal xz-utils
rm -rf /build/kernel
mkdir -p /build/kernel
cd /build/kernel
tar --strip-components=1 -xf /usr/src/linux-source-6.12.tar.xz

make tinyconfig
for option in \
    64BIT SMP HOTPLUG_CPU SCHED_MC X86_X2APIC HYPERVISOR_GUEST PARAVIRT KVM_GUEST ACPI PCI PCI_MSI \
    CC_OPTIMIZE_FOR_PERFORMANCE KERNEL_GZIP PREEMPT_VOLUNTARY HZ_100 HIGH_RES_TIMERS NO_HZ_IDLE JUMP_LABEL \
    PRINTK BUG KALLSYMS KALLSYMS_ALL MAGIC_SYSRQ TTY SERIAL_8250 SERIAL_8250_CONSOLE UNIX98_PTYS \
    BINFMT_ELF BINFMT_SCRIPT MULTIUSER POSIX_TIMERS FUTEX EPOLL SIGNALFD TIMERFD EVENTFD SHMEM \
    FILE_LOCKING ADVISE_SYSCALLS MEMBARRIER RSEQ FHANDLE SECCOMP AUDIT SECURITY \
    PROC_FS PROC_SYSCTL SYSFS TMPFS DEVTMPFS FUSE_FS VIRTIO_FS VIRTIO_MENU VIRTIO_PCI \
    NET UNIX INET IPV6 NAMESPACES USER_NS PID_NS NET_NS UTS_NS \
    CGROUPS CGROUP_SCHED CGROUP_CPUACCT CGROUP_PIDS CPUSETS MEMCG CFS_BANDWIDTH CPU_ISOLATION \
    BPF_SYSCALL BPF_JIT BPF_JIT_ALWAYS_ON PERF_EVENTS FTRACE FTRACE_SYSCALLS KPROBES MODULES MODULE_UNLOAD \
    DEBUG_KERNEL DEBUG_INFO_DWARF5 DEBUG_INFO_BTF SCHED_CLASS_EXT
do
    scripts/config --enable "$option"
done
for option in CC_OPTIMIZE_FOR_SIZE KERNEL_XZ PREEMPT_NONE HZ_250 HZ_PERIODIC SLUB_TINY \
    DEBUG_INFO_NONE WIRELESS ETHTOOL_NETLINK INPUT VT
do
    scripts/config --disable "$option"
done
# tinyconfig's 1 would become 2, the least that SMP allows.
scripts/config --set-val NR_CPUS 64
make olddefconfig
grep -qx CONFIG_SCHED_CLASS_EXT=y .config

make -j"$(nproc)" bzImage modules
install -D arch/x86/boot/bzImage "$image"
make run-command KBUILD_RUN_COMMAND="scripts/package/install-extmod-build ${image%/*}/build"
cd /
rm -rf /build/kernel
