#!/bin/sh
# Usage: provision.sh FOLDER [ROLE...]
# FOLDER holds handoff.deb, cluster.toml and cluster.key. Files go under $ROOT, if that is set.
set -eu
upload=$1
shift
root=${ROOT:-}

export DEBIAN_FRONTEND=noninteractive
apt-get update -q
apt-get install -qy --reinstall curl "$upload/handoff.deb"

install -D -m 644 "$upload/cluster.toml" "$root/etc/handoff/cluster.toml"
install -m 640 "$upload/cluster.key" "$root/etc/handoff/cluster.key"
chgrp handoff "$root/etc/handoff/cluster.key"
[ $# -gt 0 ] || exit 0

units=
for role; do
    units="$units handoff-$role"
    [ "$role" = distributor ] || continue
    # Each page names the address of the back-end that serves it.
    address=$(ip -o -4 address show to 192.168.56.0/26 | awk '{ sub("/.*", "", $4); print $4 }')
    install -d "$root/srv/handoff"
    for page in $(seq 100); do
        echo "page $page from $address" >"$root/srv/handoff/$page.txt"
    done
done
# shellcheck disable=SC2086
systemctl enable $units && systemctl restart $units
