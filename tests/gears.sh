#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus scsi-debug --disks 5 --size 64M
# timeout: 400
# shellcheck source=tests/lib.sh
. /repo/tests/lib.sh

sleepers_io() {
	for disk in "${disks[@]:2}"; do
		awk '{ print $1, $5, $12, $16 }' "/sys/block/${disk##*/}/stat"
	done
}

echo "== RAID-5 and ext4 on five emulated SCSI disks"
refused "named twice" pdadm create nas --level 5 --gears 2 "${disks[0]}" "${disks[0]}"
refused "out of order" pdadm create nas --level 5 --gears 3,2,5 "${disks[@]}"
refused "too low" pdadm create nas --level 6 --gears 2,5 "${disks[@]}"
pdadm create nas --level 5 --gears 2,3,5 "${disks[@]}"
make_md 5 --chunk 64
mkfs.ext4 -q -E lazy_itable_init=0,lazy_journal_init=0 /dev/md0
mount -o noatime /dev/md0 /mnt
cp -r /usr/src/linux/block /mnt/old
sync

echo "== Left idle, it shifts down to two disks"
pdadm set nas short_window_s=1 medium_window_s=2 long_window_s=3 up_percent=100
until [ "$(field .gear)" = 2 ]; do sleep 1; done
pdadm status nas
before=$(sleepers_io)
cp /usr/src/linux/fs/ext2/*.c /mnt
sync
echo 3 >/proc/sys/vm/drop_caches
diff -r /usr/src/linux/block /mnt/old
for file in /usr/src/linux/fs/ext2/*.c; do cmp "$file" "/mnt/${file##*/}"; done
[ "$(sleepers_io)" = "$before" ]
for disk in "${disks[@]:2}"; do
	refused "Input/output error" dd if="$disk" of=/dev/null count=1 iflag=direct status=none
done
echo "== Files were read and written, and the stopped disks saw no I/O"

echo "== Under load it shifts up"
pdadm set nas up_percent=5 down_percent=0
until [ "$(field .gear)" = 5 ]; do
	fio --name load --filename /dev/md0 --readonly --rw randread --direct 1 \
		--ioengine libaio --iodepth 16 --time_based --runtime 2 --eta never --output /dev/null
done
pdadm shift nas top --wait
umount /mnt
echo check >/sys/block/md0/md/sync_action
mdadm --wait /dev/md0 || true
[ "$(cat /sys/block/md0/md/mismatch_cnt)" = 0 ]
[ "$(cat /sys/block/md0/md/degraded)" = 0 ]
e2fsck -fn /dev/md0

echo "== The module stays while the set runs, and the data can leave"
refused "in use" rmmod paraid
refused "in use" pdadm stop nas
pdadm shift nas 2 --wait
size=$(field .member_bytes)
stop_all
rmmod paraid
modprobe loop
loops=()
udevadm control --stop-exec-queue
for disk in "${disks[@]}"; do
	loops+=("$(losetup --find --show --offset 1M --sizelimit "$size" "$disk")")
done
MDADM_NO_UDEV=1 mdadm --assemble /dev/md1 "${loops[@]}"
mount -o ro /dev/md1 /mnt
diff -r /usr/src/linux/block /mnt/old
