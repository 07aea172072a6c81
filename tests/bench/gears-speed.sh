#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus virtio --disks 10 --size 400M
# timeout: 900
# RAID-5 in top gear against RAID-5 over dm-linear: the median ratio of interleaved runs.
# shellcheck source=tests/lib.sh
. /repo/tests/lib.sh
rounds=15

pdadm create nas --level 5 --gears 2,5 "${disks[@]:0:5}" >/dev/null
pdadm shift nas top --wait
make_md 5 --assume-clean
sectors=$(($(field .member_bytes) / 512))
for slot in 0 1 2 3 4; do
	dmsetup create "linear$slot" --table "0 $sectors linear ${disks[slot + 5]} 2048"
done
udevadm settle
mdadm --create /dev/md1 --quiet --run --level 5 --raid-devices 5 --bitmap none --assume-clean /dev/mapper/linear?
hush_udev

# Sums the sectors that these devices have read and written.
moved() {
	local disk sum=0
	for disk; do sum=$((sum + $(sectors read "$disk") + $(sectors written "$disk"))); done
	echo $sum
}

# The first write to a place costs the host an allocation, and the set a write-intent mark.
for array in 0 1; do
	fio --name fill --filename "/dev/md$array" --rw write --bs 2m --direct 1 --eta never --output /dev/null
done

members=$(moved /dev/paraid0d?) own=$(moved "${disks[@]:0:5}")
for load in randread:4k:16 randwrite:4k:16 read:1m:4 write:1m:4; do
	IFS=: read -r rw size depth <<<"$load"
	jobs=()
	for ((round = 0; round < rounds; round++)); do
		# Each goes first in turn.
		for array in $((round % 2)) $((1 - round % 2)); do
			jobs+=(--name "md$array" --filename "/dev/md$array" --stonewall)
		done
	done
	fio --rw "$rw" --bs "$size" --iodepth "$depth" --ioengine libaio --direct 1 --thread --norandommap \
		--time_based --runtime 1 --eta never --output-format json "${jobs[@]}" |
		jq -r --arg load "$rw $size" '
			def speeds($name): [.jobs[] | select(.jobname == $name) | .read.bw + .write.bw];
			[speeds("md0"), speeds("md1")] | transpose | map(100 * .[0] / .[1] | round / 100) | sort |
			"\($load): \(.[length / 2 | floor]) times md over dm-linear (\(.[0]) to \(.[-1]))"'
done
awk -v members=$(($(moved /dev/paraid0d?) - members)) -v own=$(($(moved "${disks[@]:0:5}") - own)) \
	'BEGIN { printf "extra disk I/O: %.3f%%\n", 100 * (own - members) / members }'
