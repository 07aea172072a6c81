#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The data in the golden images. It must never change, since the images cannot.
# shellcheck source=tests/lib.sh
. /repo/tests/lib.sh
modprobe loop

# Usage: pattern LABEL KIB
# Numbered lines of 16 KiB, so that misplaced data shows and the images still pack well.
pattern() {
	local line
	for ((line = 0; line < $2 / 16; line++)); do printf '%-16383s\n' "$1, line $line"; done
}

# Usage: first_round SLOT TARGET
first_round() {
	pattern "slot $1" 3072 | dd of="$2" bs=1M iflag=fullblock conv=fsync,notrunc status=none
}

# Usage: second_round SLOT TARGET
# Crosses an extent's end at an odd sector, and then overwrites part of itself.
second_round() {
	pattern "slot $1 again" 320 >/tmp/round
	dd if=/tmp/round of="$2" bs=320K seek=$((1801 * 512)) oflag=seek_bytes conv=fsync,notrunc status=none
	dd if=/tmp/round of="$2" bs=4K count=1 seek=256 conv=fsync,notrunc status=none
	if [[ -b $2 ]]; then
		blkdiscard --force --zeroout --offset 2M --length 64K "$2" 2>/dev/null
		sync "$2"
	else
		dd if=/dev/zero of="$2" bs=64K seek=32 count=1 conv=notrunc status=none
	fi
}

# Puts the files of /tmp/images under loop devices, and names those in $disks.
attach() {
	local image
	disks=()
	for image in /tmp/images/*; do disks+=("$(losetup --find --show "$image")"); done
}

start_volume() {
	udevadm settle
	[ -n "$(ls /sys/block/paraid0d0/holders)" ] || mdadm --assemble --quiet /dev/md0 /dev/paraid/nas/*
	pdadm volume start nas
}

detach() {
	udevadm settle
	pdadm stop nas
	losetup --detach "${disks[@]}"
}
