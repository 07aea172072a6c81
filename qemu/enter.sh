#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
# Usage: enter.sh ROOT CHECKOUT OUTPUT UID:GID COMMAND...
# Runs COMMAND in ROOT, with CHECKOUT read-only at /repo and OUTPUT at /out.
set -eu

# The mounts must die with the command: deleting a root that still has /dev
# bound inside it would delete the host's device nodes.
if [ "$1" != --unshared ]; then
	exec unshare --mount --propagation private sh "$0" --unshared "$@"
fi
root=$2 checkout=$3 output=$4 user=$5
shift 5

mkdir -p "$root/repo" "$root/out"
mount --rbind /dev "$root/dev"
mount -t proc proc "$root/proc"
mount --bind -o ro "$checkout" "$root/repo"
mount --bind "$output" "$root/out"
if [ -d "$root/../debug-kernel" ]; then
	mkdir -p "$root/debug-kernel"
	mount --bind "$root/../debug-kernel" "$root/debug-kernel"
fi
exec chroot --userspec="$user" "$root" env -i -C /repo \
	PATH=/usr/sbin:/usr/bin LC_ALL=C.UTF-8 \
	http_proxy="${http_proxy:-}" https_proxy="${https_proxy:-}" "$@"
