#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# What the benchmarks share, beside the library of their subject.

# Usage: median NUMBER...
median() { printf '%s\n' "$@" | sort -n | sed -n "$((($# + 1) / 2))p"; }

# Usage: compare DEVICE PEER PEER_NAME LOAD FIO_OPTION...
# Prints the ratio of their mean speeds, with its standard error. An emulated guest's speed wanders by far more
# than a layer costs, so the runs are many, short and interleaved.
compare() {
	local round side jobs=() devices=("$1" "$2")
	for round in {1..100}; do
		# Each goes first in turn.
		for side in $((round % 2)) $((1 - round % 2)); do
			jobs+=(--name "$side" --filename "${devices[side]}" --stonewall)
		done
	done
	fio "${@:5}" --ioengine libaio --direct 1 --thread --cpus_allowed 0 --norandommap --time_based --runtime 200ms \
		--eta never --output-format json "${jobs[@]}" |
		jq -r --arg peer "$3" --arg load "$4" '
			def speeds($name): [.jobs[] | select(.jobname == $name) | .read.bw + .write.bw];
			def mean: add / length;
			def rounded: . * 100 | round / 100;
			[speeds("0"), speeds("1")] | map(mean) as [$own, $other] | ($own / $other) as $ratio |
			(transpose | map((.[0] - $ratio * .[1]) / $other | . * .) | mean / (length - 1) | sqrt) as $error |
			"\($load): \($ratio | rounded) times \($peer), standard error \($error | rounded)"'
}

# Usage: four_jobs DEVICE PEER PEER_NAME FIO_OPTION...
four_jobs() {
	local load rw size depth
	for load in randread:4k:16 randwrite:4k:16 read:1m:4 write:1m:4; do
		IFS=: read -r rw size depth <<<"$load"
		compare "${@:1:3}" "$rw $size" "${@:4}" --rw "$rw" --bs "$size" --iodepth "$depth"
	done
}

# Usage: write_cache NAME ORIGIN SSD SSD. dm-writecache on a mirror, writing back only when it fills.
write_cache() {
	mdadm --create /dev/md9 --quiet --run --level 1 --raid-devices 2 --metadata 1.2 --assume-clean --bitmap none "$3" "$4"
	dmsetup create "$1" --table "0 $(blockdev --getsz "$2") writecache s $2 /dev/md9 4096 0"
	udevadm settle
}
