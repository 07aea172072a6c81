#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# What the benchmarks share, beside the library of their subject.

# Usage: median NUMBER...
median() { printf '%s\n' "$@" | sort -n | sed -n "$((($# + 1) / 2))p"; }

# Usage: compare DEVICE PEER PEER_NAME LOAD FIO_OPTION...
# Prints the median ratio of their speeds in 15 interleaved pairs of runs.
compare() {
	local round side jobs=() devices=("$1" "$2")
	for round in {0..14}; do
		# Each goes first in turn.
		for side in $((round % 2)) $((1 - round % 2)); do
			jobs+=(--name "$side" --filename "${devices[side]}" --stonewall)
		done
	done
	fio "${@:5}" --ioengine libaio --direct 1 --thread --norandommap --time_based --runtime 1 --eta never \
		--output-format json "${jobs[@]}" |
		jq -r --arg peer "$3" --arg load "$4" '
			def speeds($name): [.jobs[] | select(.jobname == $name) | .read.bw + .write.bw];
			[speeds("0"), speeds("1")] | transpose | map(100 * .[0] / .[1] | round / 100) | sort |
			"\($load): \(.[length / 2 | floor]) times \($peer) (\(.[0]) to \(.[-1]))"'
}

# Usage: four_jobs DEVICE PEER PEER_NAME
four_jobs() {
	local load rw size depth
	for load in randread:4k:16 randwrite:4k:16 read:1m:4 write:1m:4; do
		IFS=: read -r rw size depth <<<"$load"
		compare "$@" "$rw $size" --rw "$rw" --bs "$size" --iodepth "$depth"
	done
}

# Usage: write_cache NAME ORIGIN SSD SSD. dm-writecache on a mirror, writing back only when it fills.
write_cache() {
	mdadm --create /dev/md9 --quiet --run --level 1 --raid-devices 2 --metadata 1.2 --assume-clean --bitmap none "$3" "$4"
	dmsetup create "$1" --table "0 $(blockdev --getsz "$2") writecache s $2 /dev/md9 4096 0"
	udevadm settle
}
