#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus virtio --disks 14 --size 200M,200M,200M,200M,200M,200M,200M,200M,200M,200M,2G --memory 1G
# timeout: 900
# The volume in top gear against an array with none, and asleep against dm-writecache on mirrored SSDs.
# shellcheck source=tests/gears/lib.sh
. /repo/tests/gears/lib.sh
# shellcheck source=tests/bench/lib.sh
. /repo/tests/bench/lib.sh

# Usage: make_array FIRST_DISK FIRST_SSD. The volume holds its array, so the peer is that array's twin.
make_array() {
	pdadm create "$set" --level 5 --gears 0,5 --journal-size 1G --replica-device "${disks[$2]}" \
		--replica-device "${disks[$2 + 1]}" "${disks[@]:$1:5}" >/dev/null
	pdadm shift "$set" top --wait
	make_md 5 --assume-clean
	fio --name fill --filename "/dev/$md" --rw write --bs 2m --direct 1 --eta never --output /dev/null
}
make_array 0 10
set=twin md=md1 make_array 5 12
pdadm volume create nas >/dev/null
udevadm settle
four_jobs $volume /dev/md1 "the array"

set=twin md=md1 stop_all
pdadm wipe "${disks[@]:5:5}" "${disks[@]:12}" >/dev/null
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
