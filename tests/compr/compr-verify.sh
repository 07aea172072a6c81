#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --disks 1 --size 16M
# timeout: 900
# fio verifies a sweep of codecs, ublocks, request sizes and compressibilities, each run
# overwriting the whole device three times through small caches.
# shellcheck source=tests/compr/lib.sh
. /repo/tests/compr/lib.sh
hush_udev

# Usage: sweep ALGORITHM UBLOCK PERCENT:REQUEST_SIZES...
sweep() {
	local jobs=() run
	echo "== $*"
	pdadm compr create z "${disks[0]}" --force --algorithm "$1" --ublock "$2" \
		--set ucache_bytes=256K --set ccache_bytes=512K >/dev/null
	for run in "${@:3}"; do
		jobs+=(--name "$run" --stonewall --buffer_compress_percentage "${run%:*}"
			--bsrange "${run#*:}" --randseed "${#jobs[@]}")
	done
	fio --filename $z --direct 1 --ioengine libaio --iodepth 16 --rw randwrite --fsync 64 \
		--verify crc32c --verify_fatal 1 --verify_state_save 0 --output fio.log "${jobs[@]}" ||
		{ cat fio.log && false; }
	holds '.written_bytes > 2.9 * .logical_bytes and .cleaned_segments > 0 and .read_errors == 0'
	pdadm compr close z
	pdadm compr check "${disks[0]}"
}

sweep lzo 16K 60:4k-4k 0:4k-64k 50:1536-48k 95:256k-1m
sweep lz4 4K 70:4k-16k 10:64k-64k 30:512-128k
sweep zstd 16K 100:16k-16k 0:32k-512k 25:8k-128k 5:64k-64k
sweep deflate 8K 90:8k-256k 0:16k-64k 1:24k-24k
sweep none 16K 0:1m-1m 50:4k-128k 99:16k-32k
