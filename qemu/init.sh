#!/bin/busybox sh
# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=dash
# The guest's first process: mounts the host's folders and leaves the initramfs.
set -eu
/bin/busybox --install -s /bin

mkdir /proc
mount -t proc proc /proc
has_flag() { grep -qw "paraid_$1" /proc/cmdline; }

# The debug kernel has these built in.
if ! has_flag debug; then
	while read -r module; do
		insmod "/modules/$module"
	done </order
fi

# Usage: host_folder TAG MOUNTPOINT OPTIONS
host_folder() {
	mkdir -p "$2"
	mount -t 9p -o "trans=virtio,version=9p2000.L,msize=512000,$3" "$1" "$2"
}

# Guests share one build root, so each keeps its changes in its own memory.
host_folder root /lower ro,cache=loose
mkdir /memory /new
mount -t tmpfs tmpfs /memory
mkdir /memory/upper /memory/work
mount -t overlay -o lowerdir=/lower,upperdir=/memory/upper,workdir=/memory/work overlay /new

mount -t devtmpfs devtmpfs /new/dev
mount -t proc proc /new/proc
mount -t sysfs sysfs /new/sys
for folder in tmp run mnt; do
	mount -t tmpfs tmpfs "/new/$folder"
done
host_folder repo /new/repo ro,cache=loose
host_folder job /new/run/job rw
if has_flag products; then
	host_folder products /new/run/products ro,cache=loose
fi
if has_flag share; then
	host_folder share /new/share rw,cache=mmap
fi
if has_flag debug; then
	host_folder modules /new/usr/lib/modules ro,cache=loose
fi

exec switch_root /new /bin/bash /repo/qemu/guest.sh
