#!/bin/sh
# As boot.sh, for the arm64 root.
set -eu
socket=/job/virtiofs.sock
mount --bind /job /mnt/arm64/job

/usr/libexec/virtiofsd --socket-path "$socket" --shared-dir /mnt/arm64 --sandbox none \
    --cache always --inode-file-handles=never --log-level error &
until [ -S "$socket" ]; do
    kill -0 $!
    sleep 0.05
done

qemu-system-aarch64 -nodefaults -no-user-config -display none -nic none -no-reboot -serial stdio \
    -accel tcg,thread=multi -cpu neoverse-n1 -smp 4 \
    -m 4G -object memory-backend-memfd,id=memory,size=4G,share=on -machine virt,memory-backend=memory \
    -chardev socket,id=root,path="$socket" -device vhost-user-fs-pci,chardev=root,tag=root \
    -kernel /arm64/boot/vmlinuz-* \
    -append 'console=ttyAMA0 quiet loglevel=4 panic=-1 init_on_alloc=1 root=root rootfstype=virtiofs rw init=/job/init'
