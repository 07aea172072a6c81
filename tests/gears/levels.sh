#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus scsi-debug --disks 5 --size 32M
# timeout: 900
# fio verifies each md level through 20 shifts, on disks that refuse I/O when stopped.
# shellcheck source=tests/lib.sh
. /repo/tests/lib.sh

for level in 0 1 5 6 10; do
	pdadm create nas --force --level "$level" --gears 3,4,5 "${disks[@]}" >/dev/null
	make_md "$level" --assume-clean
	if [ "$level" = 10 ]; then pdadm set nas on_demand_sync=0; fi
	start_verify 50ms
	for _ in 1 2 3 4; do
		for gear in 3 4 5 4 5; do pdadm shift nas "$gear" --wait; done
	done
	end_verify
	echo "RAID-$level: $(field .shifts) shifts"
	holds '.shifts >= 20 and all(.members[]; .failed | not)'
	[[ $(</proc/mdstat) != *'(F)'* ]]
	stop_all
done
[[ $(dmesg) != *'I/O error'* ]]
