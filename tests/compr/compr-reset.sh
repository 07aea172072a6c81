#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --disks 2 --size 64M
# timeout: 900
# boots: 3
# ext4 and xfs keep every fsynced file through resets that fall in the middle of writing.
# shellcheck source=tests/compr/lib.sh
. /repo/tests/compr/lib.sh
hush_udev

if [ "${BOOT:?}" = 1 ]; then
	pdadm compr create ext4 "${disks[0]}" --set ccache_bytes=1M
	# xfs wants 300 MB, and ublocks this large make each of its writes a partial one.
	pdadm compr create xfs "${disks[1]}" --size 320M --ublock 128K --algorithm lz4
	mkfs.ext4 -q /dev/compr/ext4
	mkfs.xfs -q /dev/compr/xfs
else
	pdadm compr open ext4 "${disks[0]}"
	pdadm compr open xfs "${disks[1]}"
fi

for fs in ext4 xfs; do
	mkdir /mnt/$fs
	mount -o discard /dev/compr/$fs /mnt/$fs
	for ((boot = 1; boot < BOOT; boot++)); do
		for file in 1 2 3; do seq "$boot$file" 40000 | cmp - "/mnt/$fs/$boot-$file"; done
	done
done

if [ "$BOOT" = 3 ]; then
	umount /mnt/ext4 /mnt/xfs
	e2fsck -fn /dev/compr/ext4
	xfs_repair -n /dev/compr/xfs 2>repair.log || { cat repair.log && false; }
	pdadm compr close ext4
	pdadm compr close xfs
	for disk in "${disks[@]}"; do pdadm compr check "$disk"; done
	exit
fi

head -c 2M /dev/urandom >noise
for fs in ext4 xfs; do
	while dd if=noise of=/mnt/$fs/churn bs=256K oflag=direct status=none; do :; done &
done
for file in 1 2 3; do
	for fs in ext4 xfs; do
		seq "$BOOT$file" 40000 >"/mnt/$fs/$BOOT-$file"
		sync "/mnt/$fs/$BOOT-$file" /mnt/$fs
	done
done
echo b >/proc/sysrq-trigger
