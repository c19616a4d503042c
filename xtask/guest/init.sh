#!/bin/sh
# The guest's first process: runs /job/command, and leaves its exit status in /job/status.
export PATH=/job/bin:/usr/local/bin:/usr/sbin:/usr/bin HOME=/tmp AEGIS_GUEST=1 RUST_BACKTRACE=0

mount -t proc proc /proc
mount -t sysfs sysfs /sys
mountpoint -q /dev || mount -t devtmpfs devtmpfs /dev
mount -t bpf bpf /sys/fs/bpf
mount -t tracefs tracefs /sys/kernel/tracing
mount -t cgroup2 cgroup2 /sys/fs/cgroup
mount -t tmpfs tmpfs /run
mount -t tmpfs tmpfs /tmp
mount -t tmpfs -o X-mount.mkdir tmpfs /var/lib/aegis
ln -s /proc/self/fd /dev/fd
ip link set lo up
stty -onlcr

cd /tmp || exit
sh /job/command </dev/null
status=$?
# stty waits for the console to drain.
stty -onlcr
echo $status >/job/status
exec sleep infinity
