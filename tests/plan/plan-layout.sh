#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus virtio --disks 5 --size 64M
# timeout: 900
# shellcheck source=tests/lib.sh
. /repo/tests/lib.sh

# Twenty chunks and a bit: a whole rotation of parity.
head -c $((20 * 16384 + 4096)) /dev/urandom >sample

# Usage: check DEVICE COPIES. Finds every piece of a file on the real disks, where layout says.
check() {
	mkfs.ext4 -q -F -b 4096 -O ^has_journal -E nodiscard "$1" 2M
	mount "$1" /mnt
	cp sample /mnt
	pdadm layout /mnt/sample --pieces --json >layout.json
	umount /mnt
	echo 1 >/proc/sys/vm/drop_caches
	local offset length device at total=0
	while read -r offset length device at; do
		cmp -n "$length" sample "$device" "$offset" "$at"
		total=$((total + length))
	done < <(jq -r '.pieces[] | "\(.offset) \(.length) \(.device) \(.disk_offset)"' layout.json)
	[ "$total" = $(($2 * $(stat -c %s sample))) ]
}

# Usage: array LEVEL OPTIONS... md's roles are not in slot order, as nothing says that they must be.
array() {
	echo "== RAID-$*"
	mdadm --create /dev/md0 --quiet --run --assume-clean --bitmap none --raid-devices 5 \
		--level "$@" /dev/paraid/nas/{3,0,4,1,2} 2>/dev/null
}

stop_array() {
	udevadm settle
	mdadm --quiet --stop /dev/md0
}

pdadm create nas --level 5 --gears 2,5 "${disks[@]}"
pdadm shift nas top --wait
while read -r copies options; do
	# shellcheck disable=SC2086 # The options are several words.
	array $options
	check /dev/md0 "$copies"
	stop_array
done <<-END
	1 0 --chunk 16
	5 1 --metadata 1.0
	1 4 --chunk 16
	1 5 --chunk 16 --layout right-asymmetric
	1 6 --chunk 16
	1 6 --chunk 16 --layout left-asymmetric
	1 6 --chunk 16 --layout right-symmetric-6
	2 10 --chunk 16 --layout n2
	2 10 --chunk 16 --layout f2
	2 10 --chunk 16 --layout o2
END

array 5 --chunk 16
check /dev/md0 1
jq -e '.stripe_factor == 5 and .stripe_size == 16384 and .disks == [0, 1, 2, 3, 4]
	and .starting_disk == .pieces[0].disk and .wake == []' layout.json

echo "== Through a logical volume of two segments, on a partition"
# A partition table with one entry, of 16384 sectors from 2056.
{
	printf '\0\0\0\0\x83\0\0\0\x08\x08\0\0\0\x40\0\0'
	head -c 48 /dev/zero
	printf '\x55\xaa'
} | dd of=/dev/md0 bs=1 seek=446 conv=fsync status=none
udevadm settle
partx --update /dev/md0
dmsetup create volume <<-END
	0 512 linear /dev/md0p1 9000
	512 4096 linear /dev/md0p1 8
END
check /dev/mapper/volume 1

echo "== What cannot be mapped is refused, with the reason"
refused "not on a single block device" pdadm layout sample
refused "cannot find" pdadm layout missing
udevadm settle
dmsetup reload volume --table "0 4096 striped 2 8 /dev/md0p1 0 /dev/md0p1 4096"
dmsetup resume volume
mkfs.ext4 -q -F -O ^has_journal /dev/mapper/volume
mount /dev/mapper/volume /mnt
refused "striped target" pdadm pin /mnt
