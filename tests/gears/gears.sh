#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus scsi-debug --disks 5 --size 64M
# timeout: 400
# shellcheck source=tests/lib.sh
. /repo/tests/lib.sh

echo "== RAID-5 and ext4 on five emulated SCSI disks"
pdadm create nas --level 5 --gears 2,3,5 "${disks[@]}"
make_md 5 --chunk 64
make_ext4
mount -o noatime /dev/md0 /mnt
cp -r /usr/src/linux/block /mnt/old
sync

echo "== Left idle, it shifts down to two disks"
pdadm set nas short_window_s=1 medium_window_s=2 long_window_s=3
await '.gear == 2 and (.shifting | not)'
# A stalled guest must not pass for load.
pdadm set nas short_window_s=10 medium_window_s=60 long_window_s=300 up_percent=100 queue_ms=600000
pdadm status nas
before=$(io_counts "${disks[@]:2}")
cp /usr/src/linux/fs/ext2/*.c /mnt
sync
echo 3 >/proc/sys/vm/drop_caches
diff -r /usr/src/linux/block /mnt/old
for file in /usr/src/linux/fs/ext2/*.c; do cmp "$file" "/mnt/${file##*/}"; done
[ "$(io_counts "${disks[@]:2}")" = "$before" ]
for disk in "${disks[@]:2}"; do is_stopped "$disk"; done
echo "== Files were read and written, and the stopped disks saw no I/O"

echo "== Under load it shifts up"
pdadm set nas up_percent=80 queue_ms=3000
# At 50 ms a request the disks, and not the emulated CPU, are what is busy.
echo 50000000 >/sys/bus/pseudo/drivers/scsi_debug/ndelay
fio --name load --filename /dev/md0 --readonly --rw randread --direct 1 --thread \
	--ioengine libaio --iodepth 32 --time_based --runtime 1h --eta never --output /dev/null &
await '.gear > 2'
holds '.reason == "load"'
pdadm status nas
kill $!
wait $! || true
echo 200000 >/sys/bus/pseudo/drivers/scsi_debug/ndelay
umount /mnt
check_md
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
hush_udev
for disk in "${disks[@]}"; do
	loops+=("$(losetup --find --show --offset 1M --sizelimit "$size" "$disk")")
done
MDADM_NO_UDEV=1 mdadm --assemble /dev/md1 "${loops[@]}"
mount -o ro /dev/md1 /mnt
diff -r /usr/src/linux/block /mnt/old
