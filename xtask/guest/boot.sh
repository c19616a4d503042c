#!/bin/sh
# Serves the tree to a guest, and boots it with the arguments given. Runs inside the tree, as the
# first process of a PID namespace, so virtiofsd ends with QEMU.
set -eu
socket=/job/virtiofs.sock
rm -f "$socket" "$socket.pid"

/usr/libexec/virtiofsd --socket-path "$socket" --shared-dir /mnt --sandbox none \
    --cache always --inode-file-handles=never --log-level error &
until [ -S "$socket" ]; do
    kill -0 $!
    sleep 0.05
done

qemu-system-x86_64 -nodefaults -no-user-config -display none -nic none -no-reboot \
    -chardev stdio,id=console,logfile=/job/console.log -serial chardev:console \
    -m 4G -object memory-backend-memfd,id=memory,size=4G,share=on -machine q35,memory-backend=memory \
    -chardev socket,id=root,path="$socket" -device vhost-user-fs-pci,chardev=root,tag=root "$@"
