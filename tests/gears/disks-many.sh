#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus virtio --disks 64 --size 160M
# timeout: 600
# The widest set keeps each member's data apart, through its gears and a restart.
# shellcheck source=tests/lib.sh
. /repo/tests/lib.sh
slots=(0 1 2 31 32 62 63)

write_all() {
	for slot in "${slots[@]}"; do printf '%-4095s\n' "$1 $slot" 1<>"/dev/paraid/nas/$slot"; done
	sync "${slots[@]/#//dev/paraid/nas/}"
}
check_all() {
	local label number
	echo 1 >/proc/sys/vm/drop_caches
	for slot in "${slots[@]}"; do
		read -r label number <"/dev/paraid/nas/$slot"
		[ "$label $number" = "$1 $slot" ]
	done
}

hush_udev
pdadm create nas --level 5 --gears 2,33,64 "${disks[@]}"
write_all top
pdadm shift nas 2 --wait
[ "$(field '[.disks[] | select(.power == "standby")] | length')" = 62 ]
check_all top
write_all low
pdadm shift nas 33 --wait
check_all low
pdadm stop nas
mapfile -t reversed < <(printf '%s\n' "${disks[@]}" | tac)
pdadm assemble nas "${reversed[@]}"
pdadm shift nas top --wait
check_all low
