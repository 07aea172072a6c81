#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus scsi --disks 5 --size 48M
# timeout: 600
# boots: 4
# Disks that crashed in a low gear go to another machine at each boot: from x86-64 to arm64 with
# 4 KiB pages, to arm64 with 16 KiB pages, and back. They hold RAID-5, compr and ext4.
# shellcheck source=tests/lib.sh
. /repo/tests/lib.sh
hush_udev
export MDADM_NO_UDEV=1

machines=("x86_64 4096" "aarch64 4096" "aarch64 16384" "x86_64 4096")
[ "$(uname -m) $(getconf PAGESIZE)" = "${machines[BOOT - 1]}" ]
echo "== On ${machines[BOOT - 1]}"

if [ "$BOOT" = 1 ]; then
	pdadm create nas --level 5 --gears 2,5 "${disks[@]}"
	make_md 5 --chunk 64
	pdadm compr create zip /dev/md0
	mkfs.ext4 -q -b 4096 /dev/compr/zip
else
	pdadm assemble nas "${disks[@]}"
	mdadm --assemble --quiet /dev/md0 /dev/paraid/nas/*
	await_md
	pdadm compr open zip /dev/md0
fi
pdadm shift nas 2 --wait
mount /dev/compr/zip /mnt
for ((boot = 1; boot < BOOT; boot++)); do seq "$boot" 100000 | cmp - "/mnt/$boot"; done

if [ "$BOOT" = 4 ]; then
	umount /mnt
	e2fsck -fn /dev/compr/zip
	pdadm compr close zip
	pdadm compr check /dev/md0
	check_md
	exit
fi
seq "$BOOT" 100000 >"/mnt/$BOOT"
sync "/mnt/$BOOT" /mnt
holds '.gear == 2 and .journal_used_bytes > 0'
echo b >/proc/sysrq-trigger
