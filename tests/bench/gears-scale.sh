#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus virtio --disks 1 --size 1M --memory 3G
# timeout: 900
# Twelve sparse disks of 20 TB: the times to assemble, adopt and release, and the kernel memory that the set takes.
# shellcheck source=tests/lib.sh
. /repo/tests/lib.sh
hush_udev

# In guest memory, as ext4 on the host holds no file of this size.
modprobe loop
disks=()
for slot in {0..11}; do
	truncate -s 20TB "disk$slot"
	disks+=("$(losetup --find --show "disk$slot")")
done

kernel_kib() { awk '/^(SUnreclaim|VmallocUsed):/ { sum += $2 } END { print sum }' /proc/meminfo; }

# Usage: measure LABEL OPTION...
measure() {
	pdadm create nas --force --level 6 --gears 3,6,12 "${@:2}" "${disks[@]}" >/dev/null
	pdadm set nas sync_kib_per_s=64
	pdadm stop nas
	idle_kib=$(kernel_kib)
	local began=${EPOCHREALTIME/./}
	pdadm assemble nas "${disks[@]}"
	echo "$1: assembled in $(((${EPOCHREALTIME/./} - began) / 1000)) ms, with $((($(kernel_kib) - idle_kib) / 1024)) MiB"
}

measure "full replicas"
pdadm stop nas
measure "a hot zone of 1%" --replica-size 1%
echo "its zone: $(field '.hot_bytes / 1073741824 | round') GiB"

# Only a hot zone opens a low gear without first copying terabytes. The index is the same in both.
pdadm shift nas 3 --wait
before=$(kernel_kib)
fio --name scatter --filename /dev/paraid/nas/11 --rw write:512 --bs 512 --number_ios 20000 --direct 1 \
	--ioengine libaio --iodepth 64 --thread --eta never --output /dev/null
echo "the index: $((($(kernel_kib) - before) * 1024 / $(field .journal_ranges))) bytes a range," \
	"of at most $(field .journal_ranges_max)"

pdadm stop nas
for ssd in 0 1; do
	truncate -s 2TB "ssd$ssd"
	ssds+=("$(losetup --find --show "ssd$ssd")")
done
idle_kib=$(kernel_kib)
pdadm create nas --force --level 5 --gears 0,12 --replica-device "${ssds[0]}" --replica-device "${ssds[1]}" \
	"${disks[@]}" >/dev/null
pdadm shift nas 0 --wait
# Zeroes take ranges and no room, and the set wakes at three quarters of them.
fio --name fill --filename /dev/paraid/nas/11 --rw write:512 --bs 512 --zero_buffers --direct 1 --ioengine libaio \
	--iodepth 256 --number_ios $(($(field .journal_ranges_max) * 7 / 10)) --thread --eta never --output /dev/null
echo "with two SSDs of 2 TB and $(field .journal_ranges) ranges: $((($(kernel_kib) - idle_kib) / 1024)) MiB"

pdadm stop nas
pdadm wipe "${disks[@]}" "${ssds[@]}" >/dev/null
for disk in "${disks[@]}"; do losetup --sector-size 4096 "$disk"; done
resume_udev
mdadm --create /dev/md0 --quiet --run --level 5 --raid-devices 12 --assume-clean --bitmap internal "${disks[@]}"
head -c 1M /dev/urandom >piece
last_mib=$(($(blockdev --getsize64 /dev/md0) / 1048576 - 1))
began=$SECONDS
pdadm adopt nas /dev/md0 --yes --replica-device "${ssds[0]}" --replica-device "${ssds[1]}" >/dev/null
echo "adopted, with sectors of 4 KiB, in $((SECONDS - began)) s, with $((($(kernel_kib) - idle_kib) / 1024)) MiB"
pdadm shift nas 0 --wait
dd if=piece of=/dev/paraid/nas.volume bs=1M seek=$last_mib oflag=direct conv=fsync status=none
began=$SECONDS
next=$(pdadm release nas --yes)
echo "released in $((SECONDS - began)) s"
${next##*Next: } 2>/dev/null
dd if=/dev/md0 bs=1M skip=$last_mib count=1 iflag=direct status=none | cmp - piece
