#!/bin/sh
# Runs once a package's files have gone, and not in an upgrade.
set -u

rmdir /etc/aegis 2>/dev/null
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload
fi
# A daemon that systemd did not start. Until its program was gone, a plugin would have started another.
for process in /proc/[0-9]*; do
    if [ "$(readlink "$process/exe")" = "/usr/bin/aegis (deleted)" ] &&
        readlink "$process"/fd/* | grep -qx /run/aegis/aegis.lock; then
        kill -INT "${process#/proc/}"
    fi
done 2>/dev/null
# The lock is free once no daemon runs. One that was killed has left its pins.
if [ -e /run/aegis/aegis.lock ]; then
    flock --wait 10 /run/aegis/aegis.lock rm -rf /sys/fs/bpf/aegis /sys/fs/bpf/aegis-guard
fi
exit 0
