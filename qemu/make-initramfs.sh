#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
# Usage: make-initramfs.sh FILE [ROOT RELEASE TOOL_PREFIX]
# Packs init.sh with the stock modules that most guests load. Runs in the build root, or
# in the cross root for the guest at ROOT.
set -eu

root=${2:-} release=${3:-$(cat /etc/paraid-release)} objcopy=${4:-}objcopy
tree=$(mktemp -d)
trap 'rm -rf "$tree"' EXIT
cd "$tree"

# An emulated CPU takes seconds to unpack a module and check its signature and
# BTF. Prints the names of the plain copies, in the order in which they load.
unpack() {
	modprobe --dirname "$root/" --set-version "$release" --show-depends --all "$@" |
		awk '$1 == "insmod" && !seen[$2]++ { print $2 }' |
		while read -r module; do
			name=$(basename "$module" .xz)
			xz -dcf "$module" >"modules/$name"
			"$objcopy" --remove-section=.BTF "modules/$name"
			echo "$name"
		done
}

mkdir bin modules
cp "$root/usr/bin/busybox" bin/
install -m 755 /repo/qemu/init.sh init

# The guest's modprobe finds these before the packed ones.
unpack virtio_blk virtio_scsi sd_mod sg scsi_debug ahci loop raid0 raid1 raid10 raid456 \
	dm_delay dm_flakey ext4 xfs >/dev/null
plain=$root/usr/lib/modules/$release/updates
mkdir -p "$plain"
cp --update=none modules/* "$plain"
rm modules/*
depmod --basedir "$root/" "$release"

unpack 9pnet_virtio 9p overlay >order
# Renamed into place, because xtask takes the file's presence for success.
find . | cpio --quiet -o -H newc >"$1.new"
mv "$1.new" "$1"
