#!/bin/sh
# Unpacks sysdig from Debian testing, with its own libraries, and builds its kernel module. Runs inside
# the guest's tree. Takes the folder of the kernel, which has its headers in `build`.
set -eu
kernel=$1

apt-get install -y --no-install-recommends kmod
rm -rf /build/sysdig /opt/sysdig
mkdir -p /build/sysdig/lists/partial /build/sysdig/archives/partial /opt/sysdig
cd /build/sysdig
sed -n 's/^\(deb .*\) trixie main$/\1 forky main/p' /etc/apt/sources.list >sources.list
: >status
forky() {
    apt-get -o Dir::Etc::SourceList="$PWD/sources.list" -o Dir::Etc::SourceParts=- -o Dir::Cache="$PWD" \
        -o Dir::State::Lists="$PWD/lists" -o Dir::State::Status="$PWD/status" -o APT::Sandbox::User=root "$@"
}
forky update
forky install -y --download-only --no-install-recommends sysdig
forky download falcosecurity-scap-dkms
for package in archives/*.deb ./*.deb; do
    dpkg-deb -x "$package" /opt/sysdig
done

# It needs a newer C library than the tree has. The link gives the loader's process the right name.
libraries=/opt/sysdig/usr/lib/x86_64-linux-gnu
ln -s $libraries/ld-linux-x86-64.so.2 /opt/sysdig/sysdig
cat >/usr/local/bin/sysdig <<END
#!/bin/sh
exec /opt/sysdig/sysdig --library-path $libraries /opt/sysdig/usr/bin/sysdig "\$@"
END
chmod +x /usr/local/bin/sysdig

cd /opt/sysdig/usr/src/scap-*/
make -j"$(nproc)" -C "$kernel/build" M="$PWD" KERNELDIR="$kernel/build" modules
install scap.ko "$kernel/"
cd /
rm -rf /build/sysdig
