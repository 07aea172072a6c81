#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --disks 1 --size 1M
# timeout: 600
# Sets that earlier versions left, stopped or crashed in their lowest gear, still open.
# shellcheck source=tests/golden/lib.sh
. /repo/tests/golden/lib.sh

for slot in 0 1 2 3; do
	first_round $slot clean$slot
	cp clean$slot crashed$slot
	second_round $slot crashed$slot
done

unpack() {
	echo "== $1"
	rm -rf /tmp/images
	mkdir /tmp/images
	tar -C /tmp/images -xf "/repo/tests/golden/$1.tar.xz"
	attach
}

# Usage: compare clean|crashed SLOT...
compare() {
	local slot
	for slot in "${@:2}"; do
		dd if="/dev/paraid/nas/$slot" bs=1M count=3 iflag=direct status=none | cmp - "$1$slot"
	done
}

for archive in /repo/tests/golden/*.tar.xz; do
	name=$(basename "$archive" .tar.xz)
	unpack "$name"
	pdadm assemble nas "${disks[@]}"
	[ "$(field .settings.wake_timeout_s)" = 77 ]
	if [[ $name == volume* ]]; then start_volume; fi
	for gear in $(field '.gears[]'); do
		pdadm shift nas "$gear" --wait
		if [[ $name == volume* ]]; then
			dd if=/dev/paraid/nas.volume bs=1M count=3 iflag=direct status=none | cmp - "${name##*-}0"
		else
			compare "${name##*-}" 0 1 2 3
		fi
	done
	detach
done

# Each record must be readable from the second journal too.
unpack gears-crashed
pdadm assemble nas --degraded "${disks[@]:1}"
compare crashed 1 2 3
detach
