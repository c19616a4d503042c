#!/bin/sh
# Builds the Containerfile's image with no registry, on a base that is unpacked from Debian's packages.
# Takes the Containerfile, the packages' folder, a folder for the archives, Debian's mirror, and the machine.
set -eu
containerfile=$1 packages=$2 images=$3 mirror=$4 target=$5
store=$(mktemp -d)
trap 'rm -rf "$store"' EXIT
buildah() {
    command buildah --root "$store/root" --runroot "$store/run" --storage-driver vfs "$@"
}

# Takes the image's name, its machine, a file to add, and its command.
image_of() {
    container=$(buildah from scratch)
    buildah add "$container" "$3" /
    buildah config --arch "$2" --cmd "$4" --env PATH=/usr/local/bin:/usr/sbin:/usr/bin "$container"
    buildah commit --rm "$container" "$1"
}

mkdir -p "$images"
buildah manifest create localhost/base
for arch in $(printf '%s\n' amd64 "$target" | sort -u); do
    # Only this machine's own packages can be configured.
    case $arch in
    amd64) how=--variant=apt ;;
    *) how='--variant=extract --mode=chrootless --skip=check/qemu,check/chrootless --include=libgcc-s1,zlib1g,libzstd1' ;;
    esac
    mmdebstrap $how --architectures="$arch" --keyring=/usr/share/keyrings/debian-archive-keyring.gpg \
        --aptopt='Acquire::Check-Valid-Until "false"' --dpkgopt='path-exclude=/usr/share/locale/*' \
        trixie "$store/base.tar" "deb $mirror trixie main"
    image_of "localhost/base-$arch" "$arch" "$store/base.tar" sh
    buildah manifest add localhost/base "containers-storage:localhost/base-$arch"
done

buildah build --isolation chroot --pull-never --build-arg BASE=localhost/base --platform "linux/$target" \
    --build-arg BUILDPLATFORM=linux/amd64 --tag localhost/aegis:test --file "$containerfile" "$packages"
buildah push localhost/aegis:test "oci-archive:$images/aegis-$target.tar:localhost/aegis:test"
# What keeps a pod's namespaces open.
image_of localhost/pause:test amd64 /usr/bin/catatonit '/catatonit -P'
buildah push localhost/pause:test "oci-archive:$images/pause.tar:localhost/pause:test"
