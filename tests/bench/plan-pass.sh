#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus scsi-debug --disks 8 --size 128M
# timeout: 2400
# Checksums small cold files in directory order and as planned, and counts disk-seconds awake.
# shellcheck source=tests/plan/lib.sh
. /repo/tests/plan/lib.sh

rmmod paraid
insmod "$PARAID_KO" test_wake_ms=10000
pdadm create nas --level 5 --gears 2,4,8 --replica-size 10% "${disks[@]}"
pdadm shift nas top --wait
mdadm --create /dev/md0 --quiet --run --level 5 --raid-devices 8 --bitmap none \
	--assume-clean /dev/paraid/nas/*
mkfs.ext4 -q -b 4096 -N 12000 -E lazy_itable_init=0,lazy_journal_init=0,nodiscard /dev/md0
mount -o noatime /dev/md0 /mnt
mkdir /mnt/cold
head -c $((10000 * 16))K /dev/urandom | split -b 16K -a 3 - /mnt/cold/
sync
pdadm shift nas 2 --wait

# Every command now takes as long as a seek.
echo 12700000 >/sys/bus/pseudo/drivers/scsi_debug/ndelay
printf '%s\n' active_w=11.9 idle_w=8 standby_w=1.2 spin_up_s=10 spin_up_j=290 access_ms=12.7 \
	transfer_mb_s=175 >profile

awake_s() { field '[.disks[] | .active_s + .waking_s] | add'; }

# Usage: measure NAME COMMAND... The count includes planning, and all the disks.
measure() {
	pdadm shift nas 2 --wait
	asleep
	pdadm shift nas auto
	echo 3 >/proc/sys/vm/drop_caches
	local before began=$SECONDS
	before=$(awake_s)
	"${@:2}" | sort >"$1.sums"
	echo "$(($(awake_s) - before))" >"$1.awake"
	echo "$1: $((SECONDS - began)) s, $(<"$1.awake") disk-seconds awake"
	field '"  so far: \(.shifts) shifts, and seconds awake by disk \([.disks[] | .active_s + .waking_s])"'
}

measure directory find /mnt/cold -type f -exec sha256sum {} +
measure planned pdadm plan --profile profile /mnt/cold -- sha256sum
cmp directory.sums planned.sums
[ "$(wc -l <planned.sums)" = 10000 ]
saved=$((100 * ($(<directory.awake) - $(<planned.awake)) / $(<directory.awake)))
echo "the same sums, with $saved% fewer disk-seconds awake"
((saved >= 30))
