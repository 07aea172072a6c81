#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus virtio --disks 9 --size 32M,24M,40M,24M,24M,24M,4T --sectors 512e,512e,512e,512,512,4096,512
# timeout: 600
# Members take on the shape of their disks: sectors, sizes, limits, discards and statistics.
# shellcheck source=tests/gears/lib.sh
. /repo/tests/gears/lib.sh
sleeper=/dev/paraid/nas/2

sysfs() {
	local device
	device=$(realpath "$1")
	echo "/sys/block/${device##*/}"
}
queue() { cat "$(sysfs "$1")/queue/$2"; }

zero() {
	blkdiscard --force --zeroout --length "$1" --offset "$2" $sleeper 2>/dev/null
	dd if=/dev/zero of=expected bs="$1" count=1 seek="$2" oflag=seek_bytes conv=notrunc status=none
}
same() { get $sleeper 2M 0 | cmp - expected; }

# Usage: exercise SECTOR_BYTES
# Single sectors and odd lengths, in the top gear and in the lowest.
exercise() {
	pdadm shift nas top --wait
	put $sleeper 2M 0
	zero $((3 * $1)) $((5 * $1))
	same
	pdadm shift nas 2 --wait
	put $sleeper "$1" "$1"
	put $sleeper $((3 * $1)) $((1048576 - $1))
	zero "$1" 1048576
	zero 300K $((65536 + $1))
	same
	[ "$(field .gear)" = 2 ]
	pdadm shift nas top --wait
	same
}

echo "== 512e disks of unequal sizes"
echo 64 >"$(sysfs "${disks[0]}")/queue/max_sectors_kb"
pdadm create nas --level 5 --gears 2,3 "${disks[@]:0:3}"
size=$(field .member_bytes)
((size > 8 << 20 && size <= 16 << 20))
[ "$(blockdev --getsize64 /dev/paraid/nas/* | sort -u)" = "$size" ]
[ "$(blockdev --getss --getpbsz --getalignoff $sleeper | xargs)" = "512 4096 0" ]
[ "$(queue $sleeper write_cache) $(queue $sleeper fua)" = "write back 1" ]
# The sleeper's requests may go to any disk, so the narrowest one limits it.
(($(queue $sleeper max_sectors_kb) <= 64))
(($(queue $sleeper write_zeroes_max_bytes) > 0))
lsblk --noheadings --raw --output KNAME "${disks[2]}" | grep -x paraid0d2
refused "in use" mkfs.ext4 -q "${disks[2]}"
exercise 512

echo "== Statistics, and a discard in the top gear"
udevadm settle
read_before=$(sectors read $sleeper) written_before=$(sectors written $sleeper)
put $sleeper 64K 0
same
(($(sectors written $sleeper) - written_before == 128))
(($(sectors read $sleeper) - read_before >= 4096))
put $sleeper 1M 4M
truncate --size 2M expected
blkdiscard --force --offset 4M --length 1M $sleeper 2>/dev/null
(($(sectors discarded $sleeper) == 2048))
(($(sectors discarded "${disks[2]}") >= 2048))
get $sleeper 1M 4M >discarded

echo "== A disk with no power control is left idle, and discarded data reads alike in every gear"
pdadm shift nas 2 --wait
[ "$(field '.disks[2] | "\(.power) \(.control)"')" = "standby none" ]
idle=$(<"$(sysfs "${disks[2]}")/stat")
get $sleeper 1M 4M | cmp - discarded
blkdiscard --force --offset 1M --length 1M $sleeper 2>/dev/null
get $sleeper 1M 1M >discarded
[ "$(<"$(sysfs "${disks[2]}")/stat")" = "$idle" ]
pdadm shift nas top --wait
get $sleeper 1M 1M | cmp - discarded
udevadm settle
pdadm stop nas

echo "== One 4Kn disk among others"
pdadm create nas --level 5 --gears 2,3 "${disks[5]}" "${disks[@]:3:2}"
[ "$(blockdev --getss /dev/paraid/nas/* | sort -u)" = 4096 ]
exercise 4096
udevadm settle
pdadm stop nas
pdadm assemble nas "${disks[@]:3:3}"
same
udevadm settle
pdadm stop nas

echo "== Members past 2 TiB"
pdadm create nas --level 5 --gears 2,3 "${disks[@]:6}"
# The replicas would take days, and fill the host's disk.
pdadm set nas sync_kib_per_s=64
last=$(($(field .member_bytes) - 4096))
((last > 2 << 40))
put $sleeper 4096 "$last"
udevadm settle
pdadm stop nas
dd if="${disks[8]}" bs=4096 count=1 skip=$((last + 1048576)) iflag=direct,skip_bytes status=none | cmp - piece
pdadm assemble nas "${disks[@]:6}"
get $sleeper 4096 "$last" | cmp - piece
get $sleeper 4096 $((last % (2 << 40))) | cmp -n 4096 - /dev/zero
