#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus scsi-debug --disks 4 --size 32M
# timeout: 600
# pdadm's refusals, each of which leaves every disk as it was, and how it finds sets.
# shellcheck source=tests/lib.sh
. /repo/tests/lib.sh
a=${disks[0]} b=${disks[1]} c=${disks[2]} other=${disks[3]}
create=(pdadm create nas --level 5 --gears "2,3")

changes() {
	local disk
	for disk in "${disks[@]}"; do
		sectors written "$disk"
		sectors discarded "$disk"
	done
}
reads() { io_counts "$1" | cut -d ' ' -f 1; }
health() { pdadm status nas --check >&2 && echo 0 || echo $?; }

# Usage: harmless WORDS COMMAND...
harmless() {
	local before
	before=$(changes)
	refused "$@"
	[ "$(changes)" = "$before" ]
}

# Usage: poke DISK OFFSET BYTES
poke() { printf %b "$3" | dd of="$1" bs=512 seek="$2" oflag=seek_bytes conv=fsync status=none; }

# Gives the first sector of a disk the checksum that its content needs.
reseal() {
	local crc=$((0xFFFFFFFF)) byte sum
	for byte in $(od -An -v -tu1 -N508 "$1"); do
		crc=$((crc ^ byte))
		for _ in {1..8}; do crc=$((crc >> 1 ^ (crc & 1) * 0x82F63B78)); done
	done
	printf -v sum '\\x%02x' $((~crc & 255)) $((~crc >> 8 & 255)) $((~crc >> 16 & 255)) $((~crc >> 24 & 255))
	poke "$1" 508 "$sum"
}

echo "== Bad requests"
ln -s "$a" alias
harmless "named twice" "${create[@]}" "$a" "$b" alias
harmless "not a block device" "${create[@]}" "$a" "$b" /dev/null
harmless "out of order" pdadm create nas --level 5 --gears 2,2,3 "$a" "$b" "$c"
harmless "too low" pdadm create nas --level 6 --gears 2,3 "$a" "$b" "$c"
harmless "too low" "${create[@]}" --tolerance 2 "$a" "$b" "$c"
harmless "tolerance is too low" "${create[@]}" --tolerance 0 "$a" "$b" "$c"
harmless CAP_SYS_ADMIN setpriv --bounding-set -sys_admin "${create[@]}" "$a" "$b" "$c"

echo "== Bad disks"
# Two partitions, of 4 and 24 MiB.
poke "$other" 446 '\0\0\0\0\x83\0\0\0\0\x08\0\0\0\x20\0\0\0\0\0\0\x83\0\0\0\0\x28\0\0\0\xc0\0\0'
poke "$other" 510 '\x55\xaa'
udevadm settle
[ -e "${other}2" ] || partx --add "$other"
harmless "${other}1: a disk is too small" "${create[@]}" "$a" "$b" "${other}1"
udevadm settle
events=$(</sys/kernel/uevent_seqnum)
harmless "$other holds a signature (dos)" "${create[@]}" "$a" "$b" "$other"
# udev had no cause to remove and add its partitions.
udevadm settle
[ "$(</sys/kernel/uevent_seqnum)" = "$events" ]
[[ $("${create[@]}" --dry-run "$a" "$b" "${other}2" 2>&1) == *"shared with ${other}1"* ]]
mkfs.ext2 -q "${other}2"
harmless "holds a signature (ext2)" "${create[@]}" "$a" "$b" "${other}2"
mount -t ext4 -o ro "${other}2" /mnt
harmless "${other}2 is mounted on /mnt" "${create[@]}" --force "$a" "$b" "${other}2"
harmless "${other}2 is mounted on /mnt" "${create[@]}" --force "$a" "$b" "$other"
umount /mnt

echo "== A running set"
"${create[@]}" "$a" "$b" "$c"
pdadm shift nas 2 --wait
monitor=$(pgrep -f "pdadm monitor nas")
exec 3</dev/paraid/nas/0
harmless "in use" pdadm stop nas
exec 3<&-
harmless "$a is in use by /dev/paraid0d0" pdadm create two --level 1 --gears 2 --force "$a" "$other"
harmless "no such gear" pdadm shift nas 1
harmless CAP_SYS_ADMIN setpriv --bounding-set -sys_admin pdadm shift nas top
before=$(reads "${disks[2]}")
[[ $(pdadm examine "$c") == *"left asleep"* ]]
[[ $(pdadm examine --export "$c") == *PARAID_SLOT=2* ]]
[[ $(pdadm examine --export /dev/paraid0d2) == *PARAID_LINK=paraid/nas/2* ]]
pdadm assemble --scan
[ "$(reads "${disks[2]}")" = "$before" ]
refused "Input/output error" dd if="$c" of=/dev/null count=1 iflag=direct status=none
pdadm status nas --check
pdadm stop nas
[[ $(cat "/proc/$monitor/cmdline" 2>/dev/null || true) == "" ]]
rmmod paraid
insmod "$PARAID_KO"
[ "$(health)" = 4 ]

echo "== Disks that arrive one by one, and do not wake on a read"
udevadm settle
sg_start --readonly --stop "$c"
refused "Input/output error" dd if="$c" of=/dev/null count=1 iflag=direct status=none
scsi_b=$(readlink -f "/sys/block/${b##*/}/device")
echo offline >"$scsi_b/state"
[[ $(pdadm assemble --incremental "$c") == "nas waits"* ]]
echo running >"$scsi_b/state"
pdadm assemble --incremental "$a" &
pdadm assemble --incremental "$b"
wait $!
pdadm status nas --check
pdadm stop --all
[ ! -e /dev/paraid/nas ]

echo "== A compr device"
pdadm compr create zip "$other" --force
[[ $(pdadm examine --export /dev/compr/zip) == *PARAID_LINK=compr/zip ]]
pdadm stop --all
[[ $(pdadm examine --export "$other") == PARAID_TYPE=compr*zip ]]
harmless "holds a signature (compr device zip)" "${create[@]}" "$other" "$a" "$b"
pdadm assemble --incremental "$other"
[ -b /dev/compr/zip ]

echo "== Superblocks that are newer or damaged"
harmless "holds a signature (paraid set nas)" "${create[@]}" "$a" "$b" "$c"
poke "$c" 8 '\x63'
[[ $(pdadm examine "$c") == *"backup superblock"* ]]
reseal "$c"
harmless "newer format" pdadm examine "$c"
harmless "$c: the disk has a newer format" pdadm assemble nas "$a" "$b" "$c"
poke "$c" 40 damage
poke "$c" $(((32 << 20) - 4096 + 40)) damage
harmless "$c: damaged superblock" pdadm assemble nas "$a" "$b" "$c"
harmless "use --degraded" pdadm assemble --scan
pdadm assemble --scan --degraded
[ "$(health)" = 1 ]
refused "top gear" pdadm shift nas 2 --wait
