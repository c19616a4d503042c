#!/bin/sh
# Unpacks a small arm64 root, with a kernel, in /arm64. None of it runs here. Runs inside the guest's tree,
# and takes Debian's mirror.
set -eu
packages=base-files,dash,coreutils,grep,sed,mount,util-linux,iproute2,bpftool,libbpf-tools,libelf1t64,libgcc-s1

rm -rf /arm64
mmdebstrap --variant=extract --mode=chrootless --skip=check/qemu,check/chrootless --architectures=arm64 \
    --aptopt='Acquire::Check-Valid-Until "false"' --include="$packages" \
    --include='?name(^linux-image-6\.18\.15.deb13-cloud-arm64$)' \
    trixie /arm64 "deb $1 trixie main" "deb $1 trixie-backports main"
mkdir -p /arm64/job
