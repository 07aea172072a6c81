#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus scsi-debug --disks 5 --size 32M
# timeout: 400
# fio verifies each md level while gears shift, on disks that refuse I/O when stopped.
# shellcheck source=tests/lib.sh
. /repo/tests/lib.sh

for level in 0 1 5 6 10; do
	pdadm create nas --force --level "$level" --gears 3,4,5 "${disks[@]}"
	make_md "$level" --assume-clean
	fio --name verify --filename /dev/md0 --size 4M --rw randwrite --bsrange 4k-64k \
		--direct 1 --ioengine libaio --iodepth 4 --verify crc32c --verify_backlog 16 \
		--verify_state_save 0 --time_based --runtime 4 --eta never --output /dev/null &
	while [ -d "/proc/$!" ]; do
		for gear in 3 4 3 5; do pdadm shift nas "$gear" --wait; done
	done
	wait $!
	echo "RAID-$level: $(field .shifts) shifts"
	[ "$(field 'any(.members[]; .failed)')" = false ]
	[[ $(cat /proc/mdstat) != *'(F)'* ]]
	stop_all
done
