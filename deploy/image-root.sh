#!/bin/sh
# Usage: image-root.sh STATIC_BINARY OUT [NOTICE...]
# Gathers the container image's files, with Debian's roots.
# OUT/root is the file system, and OUT/state the directory that the relay owns.
set -eu
umask 022

root=$2/root
mkdir -p "$2/state" "$root/etc/oblivious-relay" "$root/var/lib"
install -D "$1" "$root/usr/local/bin/oblivious-relay"

# Not the system's bundle, which also has any CA that this machine's owner added.
mkdir -p "$root/etc/ssl/certs"
awk 1 /usr/share/ca-certificates/mozilla/*.crt >"$root/etc/ssl/certs/ca-certificates.crt"

echo 'relay:x:65532:65532::/var/lib/oblivious-relay:/sbin/nologin' >"$root/etc/passwd"
echo 'relay:x:65532:' >"$root/etc/group"

shift 2
for notice; do
    install -D -m 644 -t "$root/usr/share/doc/oblivious-relay" "$notice"
done
