#!/bin/sh
# Unpacks a small arm64 root, with a kernel, in /arm64. None of it runs here. Runs inside the guest's tree,
# and takes Debian's mirror.
set -eu
packages=base-files,dash,coreutils,grep,sed,mount,util-linux,iproute2,bpftool,libbpf-tools,libelf1t64,libgcc-s1

rm -rf /arm64
mmdebstrap --variant=extract --mode=chrootless --skip=check/qemu,check/chrootless --architectures=arm64 \
    --aptopt='Acquire::Check-Valid-Until "false"' --include="$packages" trixie /arm64 "deb $1 trixie main"
mkdir -p /arm64/job /arm64/lists/partial

# The kernel is taken by itself, since Debian drops what an old one depends on.
cd /arm64/lists
options='-o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Dir::State::Lists=/arm64/lists
    -o Dir::Cache=/arm64/lists -o APT::Sandbox::User=root'
apt-get $options update
apt-get $options download linux-image-6.18.15+deb13-cloud-arm64
dpkg-deb --fsys-tarfile ./*.deb | tar -x -C /arm64 ./boot
rm -rf /arm64/lists
