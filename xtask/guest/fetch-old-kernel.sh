#!/bin/sh
# Unpacks the cloud kernel of an earlier Debian, and makes the initramfs that it needs: its virtiofs is a
# module. Runs inside the guest's tree. Takes the kernel's folder, and the name of the release.
set -eu
folder=$1 release=$2

rm -rf /build/old-kernel
mkdir -p /build/old-kernel/lists/partial /build/old-kernel/archives/partial
cd /build/old-kernel
sed -n "s/^\(deb .*\) trixie main$/\1 $release main/p" /etc/apt/sources.list >sources.list
: >status
older() {
    tool=$1
    shift
    "$tool" -o Dir::Etc::SourceList="$PWD/sources.list" -o Dir::Etc::SourceParts=- -o Dir::Cache="$PWD" \
        -o Dir::State::Lists="$PWD/lists" -o Dir::State::Status="$PWD/status" -o APT::Sandbox::User=root "$@"
}
older apt-get update
kernel=$(older apt-cache depends linux-image-cloud-amd64 | sed -n 's/ *Depends: //p')
older apt-get download "$kernel" busybox-static
for package in ./*.deb; do
    dpkg-deb -x "$package" unpacked
done
install -D unpacked/boot/vmlinuz-* "$folder/vmlinuz"

install -D "$(find unpacked -type f -path '*bin/busybox')" initramfs/busybox
# In the order of their dependencies. Linux 5.10 has no `_dev` modules.
modules="virtio_ring virtio virtio_pci_legacy_dev virtio_pci_modern_dev virtio_pci fuse virtiofs"
for module in $modules; do
    find unpacked -name "$module.ko" -exec cp {} initramfs ';'
done
cat >initramfs/init <<END
#!/busybox sh
for module in $modules; do
    [ ! -e /\$module.ko ] || /busybox insmod /\$module.ko
done
/busybox mkdir -p /root
/busybox mount -t virtiofs root /root
exec /busybox switch_root /root /job/init
END
chmod +x initramfs/init
(cd initramfs && find . | ./busybox cpio -o -H newc) >"$folder/initramfs"
cd /
rm -rf /build/old-kernel
