#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus virtio --disks 5 --size 802M
# timeout: 1500
# RAID-5 in top gear against RAID-5 over dm-linear.
# shellcheck source=tests/lib.sh
. /repo/tests/lib.sh
# shellcheck source=tests/bench/lib.sh
. /repo/tests/bench/lib.sh

# Both arrays share the disks, whose images differ in speed by how the host caches them.
for disk in "${disks[@]}"; do
	printf '\0\0\0\0\xda\0\0\0\0\x08\0\0\0\x80\x0c\0\0\0\0\0\xda\0\0\0\0\x88\x0c\0\0\x80\x0c\0' |
		dd of="$disk" bs=1 seek=446 status=none
	printf '\x55\xaa' | dd of="$disk" bs=1 seek=510 conv=fsync status=none
	partx --update "$disk"
done
# A first copy would read these halves and not the peer's, and the host is slower to write what it has read.
pdadm create nas --assume-clean --level 5 --gears 2,5 "${disks[@]/%/1}" >/dev/null
pdadm shift nas top --wait
make_md 5 --assume-clean
sectors=$(($(field .member_bytes) / 512))
for slot in 0 1 2 3 4; do
	dmsetup create "linear$slot" --table "0 $sectors linear ${disks[slot]}2 2048"
done
udevadm settle
mdadm --create /dev/md1 --quiet --run --level 5 --raid-devices 5 --bitmap none --assume-clean /dev/mapper/linear?
hush_udev

# Sums the sectors that these devices have read and written.
moved() {
	local disk sum=0
	for disk; do sum=$((sum + $(sectors read "$disk") + $(sectors written "$disk"))); done
	echo $sum
}

# The first write to a place costs the host an allocation, and the set a write-intent mark.
fio --rw write --bs 2m --direct 1 --eta never --output /dev/null --name own --filename /dev/md0 --name peer --filename /dev/md1

members=$(moved /dev/paraid0d?) own=$(moved "${disks[@]/%/1}")
four_jobs /dev/md0 /dev/md1 "md over dm-linear"
awk -v members=$(($(moved /dev/paraid0d?) - members)) -v own=$(($(moved "${disks[@]/%/1}") - own)) \
	'BEGIN { printf "extra disk I/O: %.3f%%\n", 100 * (own - members) / members }'

# A RAM disk ends each request within its submission, so one at a time measures processor time alone.
resume_udev
modprobe brd rd_nr=3 rd_size=49152
pdadm create ram --level 1 --gears 2 /dev/ram0 /dev/ram1 >/dev/null
dmsetup create linear --table "0 $(blockdev --getsz /dev/paraid/ram/0) linear /dev/ram2 2048"
hush_udev
for rw in randwrite randread; do
	compare /dev/paraid/ram/0 /dev/mapper/linear dm-linear "a member on a RAM disk, $rw 4k" --rw $rw --bs 4k --size 16M
done
