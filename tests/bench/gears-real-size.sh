#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus virtio --disks 1 --size 1M --memory 3G
# timeout: 2400
# Eight sparse disks of 20 TB whose every request takes 8 ms, with default settings: what writes, a
# restart and a crash cost.
# shellcheck source=tests/lib.sh
. /repo/tests/lib.sh
hush_udev
modprobe -a loop dm-delay
export DM_DISABLE_UDEV=1
sectors=$((20000000000000 / 512))

# Usage: map_disks error|delay. Switches all at once, so that `error` is a power cut.
map_disks() {
	local slot target
	for slot in {0..7}; do
		target="delay /dev/loop$slot 0 8"
		[ "$1" = delay ] || target=error
		dmsetup load "slow$slot" --table "0 $sectors $target"
		dmsetup suspend --nolockfs --noflush "slow$slot"
	done
	for slot in {0..7}; do dmsetup resume "slow$slot"; done
}

disks=()
for slot in {0..7}; do
	truncate -s 20TB "disk$slot"
	losetup "/dev/loop$slot" "disk$slot"
	dmsetup create "slow$slot" --table "0 $sectors delay /dev/loop$slot 0 8"
	disks+=("/dev/dm-$slot")
done

# Usage: create OPTION...
create() {
	local slot
	pdadm stop nas &>/dev/null || true
	for slot in {0..7}; do
		fallocate --punch-hole --length 20TB "disk$slot"
		blockdev --flushbufs "${disks[slot]}"
	done
	pdadm create nas --level 5 --gears 2,4,8 "$@" "${disks[@]}" >/dev/null
}

crash() {
	map_disks error
	pdadm stop nas &>/dev/null || true
	map_disks delay
}

# Usage: scatter COUNT [FLUSH]. That many 4 KiB writes to each sleeper, at the same places each time. Prints their rate.
scatter() {
	local jobs=() slot
	for slot in {2..7}; do jobs+=(--name "m$slot" --filename "/dev/paraid0d$slot"); done
	fio --rw randwrite --bs 4k --direct 1 --ioengine libaio --iodepth 4 --norandommap --number_ios "$1" \
		--end_fsync "${2:-0}" --thread --group_reporting --output-format json "${jobs[@]}" | jq '.jobs[0].write.iops'
}

stale_mib() { field '.stale_bytes / 1048576 | round'; }

seconds_until_asleep() {
	local began=$SECONDS
	until [ "$(field '[.disks[] | select(.power == "standby")] | length')" = 6 ]; do sleep 2; done
	echo $((SECONDS - began))
}

create --assume-clean
pdadm shift nas 2 --wait
scatter 200 >/dev/null
pdadm stop nas
pdadm assemble nas "${disks[@]}"
echo "left to copy after 1,200 writes in gear 2 and a restart: $(stale_mib) MiB"

pdadm shift nas 2 --wait
scatter 740 1 >/dev/null
journal_mib=$(field '.journal_used_bytes / 1048576 | round')
crash
began=${EPOCHREALTIME/./}
pdadm assemble nas "${disks[@]}"
echo "recovery of 4,440 writes, in $journal_mib MiB of journal: $(((${EPOCHREALTIME/./} - began) / 1000)) ms," \
	"and $(stale_mib) MiB left to copy"

create --assume-clean
pdadm shift nas top --wait
first=$(scatter 200) again=$(scatter 200)
echo "first writes in top gear: $(jq -n "$first / $again * 100 | round / 100") times the same writes again"

create --assume-clean
mdadm --create /dev/md0 --quiet --run --level 5 --raid-devices 8 --chunk 64 --size 1G --assume-clean \
	--bitmap internal /dev/paraid0d[0-7]
mkfs.ext4 -q -E nodiscard,assume_storage_prezeroed=1 /dev/md0
mkdir m
mount -o noatime /dev/md0 m
echo start >m/log
sync
pdadm shift nas 2 --wait
read -r bytes ranges < <(field '"\(.journal_used_bytes) \(.journal_ranges)"')
for _ in {1..12}; do
	head -c 100 /dev/urandom | dd of=m/log oflag=append conv=notrunc,fsync status=none
	sleep 5
done
field "((.journal_used_bytes - $bytes) / 12) as \$bytes | ((.journal_ranges - $ranges) / 12) as \$ranges |
	([.journal_bytes / \$bytes, .journal_ranges_max / \$ranges] | min * 0.75 * 5 / 3600 | floor) as \$hours |
	\"a small fsync takes \(\$bytes / 1024 | round) KiB and \(\$ranges | round) ranges: one every 5 s lasts \(\$hours) h\""
umount m
mdadm --quiet --stop /dev/md0

# Copies of zeroes would fill the guest's memory. The time does not depend on their rate.
slow_copies() { pdadm set nas sync_kib_per_s=1M; }
create
slow_copies
echo "asleep $(seconds_until_asleep) s after create"

create --assume-clean
slow_copies
scatter 200 >/dev/null
crash
pdadm assemble nas "${disks[@]}"
echo "a crash in top gear after 1,200 writes leaves $(($(stale_mib) / 1024)) GiB to copy; asleep after $(seconds_until_asleep) s"
