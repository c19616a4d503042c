#!/bin/sh
# Runs before a package's files go, and not in an upgrade.
set -u

/usr/lib/aegis/unlink-falco || exit
if command -v systemctl >/dev/null; then
    systemctl --quiet disable aegis.socket aegis.service
fi
if [ -d /run/systemd/system ]; then
    systemctl stop aegis.socket aegis.service
fi
# A daemon that was killed has left a consumer raised.
aegis restore
exit 0
