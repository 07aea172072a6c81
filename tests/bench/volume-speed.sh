#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus virtio --disks 14 --size 200M,200M,200M,200M,200M,200M,200M,200M,200M,200M,2G --memory 1G
# timeout: 1500
# The volume in top gear against the array beneath it, and asleep against dm-writecache on mirrored SSDs.
# shellcheck source=tests/gears/lib.sh
. /repo/tests/gears/lib.sh
# shellcheck source=tests/bench/lib.sh
. /repo/tests/bench/lib.sh

pdadm create nas --level 5 --gears 0,5 --journal-size 1G --replica-device "${disks[10]}" \
	--replica-device "${disks[11]}" "${disks[@]:0:5}" >/dev/null
pdadm shift nas top --wait
make_md 5 --assume-clean
fio --name fill --filename /dev/md0 --rw write --bs 2m --direct 1 --eta never --output /dev/null
pdadm volume create nas >/dev/null
hush_udev
# Writing past the volume spares the array's start, which is the volume's own. Nothing reads the rest back.
four_jobs $volume /dev/md0 "the array" --offset 4M
resume_udev

mdadm --create /dev/md1 --quiet --run --level 5 --raid-devices 5 --bitmap none --assume-clean "${disks[@]:5:5}"
write_cache cached /dev/md1 "${disks[@]:12}"
pdadm shift nas 0 --wait
hush_udev
before=$(io_counts "${disks[@]:0:5}")
for writers in 1 8; do
	compare $volume /dev/mapper/cached dm-writecache "synced 4k writes, $writers in flight" \
		--rw randwrite --bs 4k --iodepth $writers --fsync $writers
done
[ "$(io_counts "${disks[@]:0:5}")" = "$before" ]
