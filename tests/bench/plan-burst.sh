#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus virtio --disks 8 --size 64M --iops 100
# timeout: 1500
# A burst of random reads in top gear, from low gear, and from low gear after a hint.
# shellcheck source=tests/plan/lib.sh
. /repo/tests/plan/lib.sh
# shellcheck source=tests/bench/lib.sh
. /repo/tests/bench/lib.sh

rmmod paraid
insmod "$PARAID_KO" test_wake_ms=10000
pdadm create nas --level 5 --gears 2,4,8 "${disks[@]}"
pdadm set nas cycles_per_day=1000
mdadm --create /dev/md0 --quiet --run --level 5 --raid-devices 8 --bitmap none --chunk 64 \
	--assume-clean /dev/paraid/nas/*

# Prints the milliseconds that 6000 reads take.
burst() {
	fio --name burst --filename /dev/md0 --readonly --rw randread --direct 1 --ioengine libaio \
		--iodepth 64 --number_ios 6000 --output-format json | jq '.jobs[0].read.runtime'
}

# Leaves the set in low gear and to its own policy, with the last burst forgotten.
start_low() {
	pdadm shift nas 2 --wait
	asleep
	sleep 20
	pdadm shift nas auto
}

pdadm set nas short_window_s=10 medium_window_s=10 long_window_s=10
top=() hinted=() reactive=()
for _ in 1 2 3; do
	pdadm shift nas top --wait
	top+=("$(burst)")

	# The burst starts when it said that it would, ready or not.
	start_low
	pdadm hint nas --gear top --in 20 --for 600 &
	sleep 5
	[ "$(field .gear)" = 2 ]
	sleep 15
	hinted+=("$(burst)")
	kill $!

	start_low
	reactive+=("$(burst)")
done
echo "ms in top gear: ${top[*]}; hinted: ${hinted[*]}; with no hint: ${reactive[*]}"
awk -v top="$(median "${top[@]}")" -v hinted="$(median "${hinted[@]}")" \
	-v reactive="$(median "${reactive[@]}")" 'BEGIN {
	printf "hinted: %.3f times top gear; with no hint: %.3f\n",
		hinted / top, reactive / top
	exit hinted > 1.05 * top
}'
