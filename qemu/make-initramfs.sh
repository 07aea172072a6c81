#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
# Packs init.sh with the modules that it needs. Runs in the build root.
set -eu

release=$(cat /etc/paraid-release)
tree=$(mktemp -d)
trap 'rm -rf "$tree"' EXIT
cd "$tree"

mkdir bin modules
cp /usr/bin/busybox bin/
install -m 755 /repo/qemu/init.sh init
modprobe --set-version "$release" --show-depends --all 9pnet_virtio 9p overlay |
	awk '$1 == "insmod" && !seen[$2]++ { print $2 }' |
	while read -r module; do
		name=$(basename "$module" .xz)
		xz -dcf "$module" >"modules/$name"
		echo "$name" >>modules/order
	done

# Renamed into place, because another guest may be booting from it.
find . | cpio --quiet -o -H newc >/boot/initramfs.new
mv /boot/initramfs.new /boot/initramfs
