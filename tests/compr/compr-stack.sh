#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --disks 4 --size 128M --bus scsi
# timeout: 900
# A compr device among other block devices: what lies on it, and what it lies on.
# shellcheck source=tests/compr/lib.sh
. /repo/tests/compr/lib.sh
head -c 4M /dev/urandom >noise

# Fails if the command does, or if it warns.
quietly() {
	local output
	output=$("$@" 2>&1)
	echo "$output"
	! grep -qiE 'warning|invalid|ignoring|misalign|not aligned' <<<"$output"
}

echo "== mkfs and LVM take its limits"
hush_udev
pdadm compr create z "${disks[0]}" --size 320M
quietly mkfs.xfs -N $z
quietly mkfs.ext4 -n $z
lvm=(--config 'devices { types = ["blkext", 1] obtain_device_list_from_udev = 0 }')
quietly pvcreate "${lvm[@]}" $z
quietly pvremove "${lvm[@]}" $z

echo "== partitions"
udevadm control --start-exec-queue
mkdir -p /etc/udev/rules.d
sed "s|/usr/sbin/pdadm|$(command -v pdadm)|" /repo/tools/packaging/udev/59-paraid.rules >/etc/udev/rules.d/59-paraid.rules
udevadm control --reload
# One entry of an MBR: 8 MiB of type 0x83, from 1 MiB on.
printf '\0\0\0\0\x83\0\0\0\0\x08\0\0\0\x40\0\0' | dd of=$z bs=1 seek=446 status=none
printf '\x55\xaa' | dd of=$z bs=1 seek=510 conv=fsync status=none
udevadm settle
pdadm compr close z
pdadm compr open z "${disks[0]}"
udevadm settle
put noise 0 $z-part1
same noise 1
refused "in use" pdadm compr close z 9<$z-part1
pdadm compr close z
hush_udev

echo "== filling up shows before writes fail"
modprobe dm-mod
table() {
	dmsetup load under --table "0 $(($1 << 11)) linear ${disks[1]} 0"
	dmsetup resume --noudevsync under
}
dmsetup create --noudevsync under --notable
table 32
pdadm compr create z /dev/dm-0 --size 64M
pdadm doctor z
mib=0
while holds '.used_bytes < 0.8 * .capacity_bytes' >/dev/null; do
	head -c 2M noise >part
	put part $mib
	((mib += 2))
done
refused "% full" pdadm doctor
[[ $(pdadm metrics z) == *'paraid_compr_fill{compr="z"} 1'* ]]
pdadm compr close z
