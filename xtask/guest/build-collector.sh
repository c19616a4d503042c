#!/bin/sh
# Builds sinsp-example from Debian's falcosecurity-libs. Runs inside the guest's tree.
set -eu

apt-get install -y --no-install-recommends dpkg-dev g++ make cmake clang pkgconf libbpf-dev \
    libelf-dev zlib1g-dev libvalijson-dev libb64-dev libjsoncpp-dev libtbb-dev libre2-dev \
    uthash-dev libcap-dev
rm -rf /build/collector
mkdir -p /build/collector
cd /build/collector
apt-get -o APT::Sandbox::User=root source falcosecurity-libs
cd falcosecurity-libs-*/
version=${PWD##*-}

# Debian links libsinsp against protobuf, grpc and absl. A minimal build uses none of them.
sed -i -E '/^[[:space:]]*-l(protobuf|grpc\+\+|absl_synchronization)$/d' userspace/libsinsp/CMakeLists.txt

# Linux 6.15 renamed kernfs_node.parent. Let CO-RE pick the name that the kernel has.
params=driver/modern_bpf/helpers/store/auxmap_store_params.h
sed -i -e '/^#pragma once/a struct kernfs_node___renamed { struct kernfs_node *__parent; } __attribute__((preserve_access_index));' \
    -e 's/BPF_CORE_READ_INTO(&kn, kn, parent);/kn = bpf_core_field_exists(kn->parent) ? BPF_CORE_READ(kn, parent) : BPF_CORE_READ((struct kernfs_node___renamed *)kn, __parent);/' \
    "$params"

# The verifier of Linux 7.3 refuses direct reads of `info`. Read it through the helper.
sed -i -E 's/= info->([a-z_.]+);/= BPF_CORE_READ(info, \1);/' \
    driver/modern_bpf/programs/attached/events/signal_deliver.bpf.c

cmake -S . -B out -DCMAKE_BUILD_TYPE=Release \
    -DUSE_BUNDLED_DEPS=OFF -DUSE_BUNDLED_VALIJSON=OFF -DVALIJSON_INCLUDE=/usr/include/valijson \
    -DBUILD_LIBSCAP_MODERN_BPF=ON -DMINIMAL_BUILD=ON -DBUILD_DRIVER=OFF -DBUILD_LIBSCAP_GVISOR=OFF \
    -DCREATE_TEST_TARGETS=OFF -DFALCOSECURITY_LIBS_VERSION="$version"
cmake --build out --target sinsp-example --parallel "$(nproc)"
install -s out/libsinsp/examples/sinsp-example /usr/local/bin/
cd /
rm -rf /build/collector
