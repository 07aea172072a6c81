#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
# Gives the guest scsi_debug, which Debian leaves out of its arm64 kernels, and the sources
# that scenarios use as sample files. Runs in the cross root.
set -eu

stem=$(cat /etc/paraid-release)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
tar -xf /usr/src/linux-source-*.tar.xz -C "$work" --strip-components=1 --wildcards \
	--no-wildcards-match-slash '*/drivers/scsi/scsi_debug.c' '*/drivers/scsi/*.h' '*/block' '*/fs/ext2'
mkdir -p /guest/usr/src/linux
cp -r "$work/block" "$work/fs" /guest/usr/src/linux
cd "$work/drivers/scsi"
echo 'obj-m := scsi_debug.o' >Kbuild
for release in "$stem-arm64" "$stem-arm64-16k"; do
	make -s -C "/usr/src/linux-headers-$release" M="$PWD" ARCH=arm64 \
		CROSS_COMPILE=aarch64-linux-gnu- CONFIG_DEBUG_INFO_BTF_MODULES= CONFIG_DEBUG_INFO= modules
	install -D -m 644 -t "/guest/usr/lib/modules/$release/extra" scsi_debug.ko
	depmod -b /guest "$release"
done
