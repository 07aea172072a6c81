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
resume_udev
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
udevadm monitor --kernel --property --subsystem-match module >events &
monitor=$!
eventually contains events KERNEL
mib=0
while holds '.used_bytes < 0.8 * .capacity_bytes' >/dev/null; do
	head -c 2M noise >part
	put part $mib
	((mib += 2))
done
refused "% full" pdadm doctor
[[ $(pdadm metrics z) == *'paraid_compr_fill{compr="z"} 1'* ]]
eventually logged "% full: discard data"
eventually contains events PARAID_FILL=high
contains events PARAID_COMPR=z

echo "== it grows while it is mounted"
mkfs.ext4 -qF $z
mount $z /mnt
cp noise /mnt/first
# In place: ext4 would put a new file elsewhere each time, and so fill the small disk.
(until [ -e grown ]; do dd if=noise of=/mnt/churn bs=64K oflag=direct conv=notrunc status=none; done) &
writer=$!
capacity=$(pdadm compr status z --json | jq .capacity_bytes)
refused "cannot shrink" pdadm compr grow z --size 32M
table 64
pdadm compr grow z
holds ".logical_bytes == $((64 << 20)) and .capacity_bytes > 2 * $capacity"
pdadm compr grow z --size 96M
table 128
pdadm compr grow z
holds '.overcommitted == false'
touch grown
wait $writer
resize2fs $z
(($(blockdev --getsize64 $z) > 96 << 20 && $(df --output=size /mnt | tail -1) > 80 << 10))
eventually contains events PARAID_FILL=low
kill $monitor
umount /mnt
pdadm compr close z
pdadm compr check /dev/dm-0 --extract plain
e2fsck -fn plain
debugfs -R 'cat /first' plain | cmp - noise

echo "== a search finds a device whose first superblock a power cut tore"
printf X | dd of=/dev/dm-0 bs=1 seek=4095 conv=fsync status=none
contains <(pdadm examine --export /dev/dm-0) PARAID_TYPE=compr
pdadm compr open z /dev/dm-0

echo "== freed space is discarded below"
before=$(sectors discarded "${disks[1]}")
for mib in 0 4 8 12; do put noise $mib; done
blkdiscard --force $z 2>/dev/null
pdadm compr close z
(($(sectors discarded "${disks[1]}") - before > 14 << 11))
dmsetup remove --noudevsync under

echo "== RAID-5 reads next to nothing for a stream"
mdadm --create /dev/md0 --quiet --run --assume-clean --bitmap none --level 5 --chunk 64 --raid-devices 4 "${disks[@]}"
pdadm compr create z /dev/md0 --force
for _ in {1..8}; do cat noise; done >stream
members_read() { for disk in "${disks[@]}"; do sectors read "$disk"; done | paste -sd +; }
before=$(members_read)
put stream 0
echo "sectors read: $(($(members_read) - (before)))"
(($(members_read) - (before) < 3 << 11))
pdadm compr close z
pdadm compr check /dev/md0 --extract striped
cmp -n 32M stream striped
