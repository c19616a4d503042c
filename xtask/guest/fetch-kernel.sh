#!/bin/sh
# Unpacks one of Debian's cloud kernels. Runs inside the guest's tree.
# Takes the path for the image, the start of the package's name, and the preferred patch level.
# The kernel's configuration goes beside the image, if the package has it.
set -eu
image=$1 series=$2 preferred=$3

offered=$(apt-cache pkgnames "$series" | grep -E '[0-9]\+deb13-cloud-amd64$' | sort -V)
package=$(echo "$offered" | grep -F "$series$preferred+" || echo "$offered" | tail -n 1)
if [ -z "$package" ]; then
    echo "Debian no longer offers $series*-cloud-amd64: choose another in xtask/src/kernel.rs" >&2
    exit 1
fi

rm -rf /build/unpacked
mkdir -p /build/unpacked
cd /build/unpacked
apt-get -o APT::Sandbox::User=root download "$package"
dpkg-deb -x ./*.deb .
install -D "$(find . -type f -name 'vmlinuz*')" "$image"
find . -type f -path './boot/config-*' -exec cp {} "${image%/*}/config" ';'
cd /
rm -rf /build/unpacked
