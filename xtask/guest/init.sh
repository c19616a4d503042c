#!/bin/sh
# The guest's first process: runs /job/command, and leaves its exit status in /job/status.
# With systemd it becomes that, and runs again as a service.
export PATH=/job/bin:/usr/local/bin:/usr/sbin:/usr/bin HOME=/tmp AEGIS_GUEST=1 RUST_BACKTRACE=0

# A native run has no console.
set_console() {
    [ ! -t 0 ] || stty -onlcr
}

run_job() {
    : >/job/booted
    set_console
    cd /tmp || exit
    sh /job/command </dev/null
    status=$?
    # stty waits for the console to drain.
    set_console
    echo $status >/job/status
    exec sleep infinity
}
[ $$ = 1 ] || run_job

mount -t proc proc /proc
mount -t sysfs sysfs /sys
mountpoint -q /dev || mount -t devtmpfs devtmpfs /dev
mount -t devpts -o X-mount.mkdir devpts /dev/pts
mount -t tmpfs -o X-mount.mkdir tmpfs /dev/shm
mount -t bpf bpf /sys/fs/bpf
mount -t tracefs tracefs /sys/kernel/tracing
mount -t cgroup2 cgroup2 /sys/fs/cgroup
mount -t tmpfs tmpfs /run
mount -t tmpfs tmpfs /tmp
mount -t tmpfs -o X-mount.mkdir tmpfs /var/lib/aegis
[ -e /dev/fd ] || ln -s /proc/self/fd /dev/fd
ip link set lo up
[ "$AEGIS_SYSTEMD" = true ] || run_job

mkdir -p /run/systemd/system
cat >/run/systemd/system/job.service <<END
[Unit]
Wants=basic.target
[Service]
ExecStart=/job/init
StandardInput=tty
TasksMax=infinity
END
# Nothing of a test's is kept in the tree's own /var/log.
mount -t tmpfs tmpfs /var/log
exec /usr/lib/systemd/systemd --unit=job.service --show-status=no
