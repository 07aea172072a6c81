#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --disks 5 --size 40M
# timeout: 900
# ext4 on compr on md on paraid, written and verified while the gears shift.
# shellcheck source=tests/compr/lib.sh
. /repo/tests/compr/lib.sh

pdadm create nas --level 5 --gears 2,3,5 "${disks[@]}"
make_md 5 --chunk 64 --assume-clean
pdadm compr create z /dev/md0 --set ccache_bytes=512K --set ucache_bytes=256K
mkfs.ext4 -q $z
mount $z /mnt

job=(--name stack --directory /mnt --size 4M --direct 1 --ioengine libaio --iodepth 8 --rw randwrite
	--bsrange 4k-128k --buffer_compress_percentage 50 --fsync 16 --verify crc32c --verify_fatal 1
	--verify_state_save 0 --output fio.log)
# The writer ends only after the last shift.
(until [ -e shifted ]; do fio "${job[@]}" --loops 2; done) &
writer=$!
until [ -e /mnt/stack.0.0 ]; do sleep 0.2; done
for gear in 2 3 5 2; do
	pdadm shift nas $gear --wait
	seq $gear 50000 >/mnt/$gear
	sync /mnt/$gear
done
touch shifted
wait $writer || { cat fio.log && false; }

umount /mnt
pdadm compr close z
pdadm compr check /dev/md0 --extract low
pdadm shift nas top --wait
pdadm compr open z /dev/md0
cmp low $z
e2fsck -fn $z
mount $z /mnt
for gear in 2 3 5; do seq $gear 50000 | cmp - /mnt/$gear; done
umount /mnt
pdadm compr close z
stop_all
