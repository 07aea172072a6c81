#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# What the scenarios share. They work on the set $set, under the array $md.
set -Eeuo pipefail
trap 'echo "failed at line $LINENO: $BASH_COMMAND" >&2' ERR
# shellcheck disable=SC2034 # The scenarios use it.
read -ra disks <<<"${DISKS:?}"
set=nas md=md0

field() { pdadm status "$set" --json | jq -r "$1"; }

is_true() { [ "$(field "$1")" = true ]; }

# Usage: holds FILTER. Fails, and shows the status, unless the jq filter is true.
holds() {
	if is_true "$1"; then return; fi
	echo "does not hold: $1"
	pdadm status "$set" --json | jq -c .
	return 1
}

# Usage: eventually COMMAND... The limit only ends a test that has already failed.
eventually() {
	local deadline=$((SECONDS + 180))
	until "$@"; do
		((SECONDS < deadline)) || return 1
		sleep 0.5
	done
}

await() { eventually is_true "$1" || holds "$1"; }

contains() { [[ -e $1 && $(<"$1") == *"$2"* ]]; }

logged() { [[ $(dmesg) == *"$1"* ]]; }

# Usage: refused WORDS COMMAND...
refused() {
	local output
	if output=$("${@:2}" 2>&1); then output=accepted; fi
	echo "$output"
	[[ $output == *"$1"* ]]
}

# Each disk's counts of reads, writes, discards and flushes.
io_counts() {
	local disk counts
	for disk; do
		read -ra counts <"/sys/block/${disk##*/}/stat"
		echo "${counts[0]} ${counts[4]} ${counts[11]} ${counts[15]}"
	done
}

# Usage: sectors read|written|discarded DEVICE
sectors() {
	local -A index=([read]=2 [written]=6 [discarded]=13)
	local device counts
	device=$(realpath "$2")
	read -ra counts <"/sys/class/block/${device##*/}/stat"
	echo "${counts[${index[$1]}]}"
}

# Keeps udev from probing disks and opening devices behind the scenario's back.
hush_udev() {
	udevadm settle
	udevadm control --stop-exec-queue
	touch /run/udev-hushed
}

resume_udev() {
	udevadm control --start-exec-queue
	rm /run/udev-hushed
}

# udev probes each device that appears, changes or is closed after a write, and holds it meanwhile.
# The system's tools do not wait for that.
without_udev_race() {
	local status=0
	[ -e /run/udev-hushed ] || udevadm settle
	command "$@" || status=$?
	[ -e /run/udev-hushed ] || udevadm settle
	return $status
}
mdadm() {
	case $1 in
	--examine | --detail) command mdadm "$@" ;;
	*) without_udev_race mdadm "$@" ;;
	esac
}
wipefs() { without_udev_race wipefs "$@"; }
partx() { without_udev_race partx "$@"; }
losetup() { without_udev_race losetup "$@"; }

# A stopped scsi_debug disk refuses I/O.
is_stopped() { ! dd if="$1" of=/dev/null count=1 iflag=direct status=none 2>/dev/null; }

make_md() {
	mdadm --create "/dev/$md" --quiet --run --level "$1" --raid-devices 5 \
		--bitmap none "${@:2}" "/dev/paraid/$set/"[0-4]
	mdadm --wait "/dev/$md" || true
}

make_ext4() { mkfs.ext4 -q -b 4096 -E lazy_itable_init=0,lazy_journal_init=0,nodiscard "/dev/$md"; }

await_md() {
	eventually contains "/sys/block/$md/md/degraded" 0
	eventually contains "/sys/block/$md/md/sync_action" idle
}

check_md() {
	await_md
	echo check >"/sys/block/$md/md/sync_action"
	await_md
	[ "$(<"/sys/block/$md/md/mismatch_cnt")" = 0 ]
}

# Usage: start_verify PAUSE. Writes and verifies the first 4 MiB of the array until end_verify, or
# those from $verified_at of the device $verified.
start_verify() {
	local before device
	device=$(realpath "${verified:-/dev/$md}")
	before=$(io_counts "$device")
	fio --name verify --filename "$device" --offset "${verified_at:-0}" --size 4M --rw randwrite --bsrange 4k-32k \
		--allow_mounted_write 1 --direct 1 --ioengine libaio --iodepth 4 --thinktime "$1" --thinktime_blocks 4 \
		--verify crc32c --verify_backlog 16 --verify_fatal 1 --verify_state_save 0 --thread \
		--time_based --runtime 1h --eta never --output-format json --output fio.json &
	verifier=$!
	while [ "$(io_counts "$device" | cut -d ' ' -f 2)" = "$(cut -d ' ' -f 2 <<<"$before")" ]; do
		kill -0 "$verifier"
		sleep 0.5
	done
}

end_verify() {
	kill "$verifier"
	wait "$verifier" || true
	sed -n '/^{/,$p' fio.json | jq -e '.jobs[0] | .error == 0 and .read.total_ios > 0' >/dev/null
}

stop_all() {
	mdadm --quiet --stop "/dev/$md"
	pdadm stop "$set"
}
