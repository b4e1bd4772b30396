#!/bin/sh
# Usage: image-root.sh BINARY OUT
# Gathers the container image's files from the Debian system that built BINARY.
# OUT/root is the file system, and OUT/state the directory that the relay owns.
set -eu
umask 022

binary=$1
root=$2/root
mkdir -p "$2/state" "$root/etc/oblivious-relay" "$root/var/lib"

install -D "$binary" "$root/usr/local/bin/oblivious-relay"

# Since glibc 2.34 the hosts-file and DNS resolvers are in libc itself, so the
# linked libraries are all that getaddrinfo needs.
libraries=$(ldd "$binary" | grep -o '/[^ ]*')
for library in $libraries; do
    install -D "$library" "$root$library"
done

bundle=/etc/ssl/certs/ca-certificates.crt
install -D -m 644 "$bundle" "$root$bundle"

echo 'hosts: files dns' >"$root/etc/nsswitch.conf"
echo 'relay:x:65532:65532::/var/lib/oblivious-relay:/sbin/nologin' >"$root/etc/passwd"
echo 'relay:x:65532:' >"$root/etc/group"
