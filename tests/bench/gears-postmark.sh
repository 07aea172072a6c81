#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus virtio --disks 10 --size 1G --iops 100 --bandwidth 150M --memory 224M
# timeout: 1800
# PostMark on disks throttled to hard-disk rates, with a 10 s wake, against plain md. Its files
# outgrow the guest's memory, so that it waits for the disks.
# shellcheck source=tests/lib.sh
. /repo/tests/lib.sh

rmmod paraid
insmod "${PARAID_KO:?}" test_wake_ms=10000
pdadm create nas --level 5 --gears 2,3,5 "${disks[@]:0:5}" >/dev/null
pdadm set nas sync_kib_per_s=1048576
pdadm shift nas top --wait
make_md 5 --chunk 64 --assume-clean
mdadm --create /dev/md1 --quiet --run --level 5 --raid-devices 5 --chunk 64 --bitmap none \
	--assume-clean --size "$(</sys/block/md0/md/component_size)K" "${disks[@]:5}"

# Usage: run ARRAY top|low. Top gear is held, or the idle set would leave it before the run.
# Prints the milliseconds, the unmount included.
run() {
	mkfs.ext4 -q -F -N 8192 -J size=16 -E nodiscard,lazy_itable_init=0,lazy_journal_init=0 "/dev/$1" >/dev/null
	mount -o noatime "/dev/$1" /mnt
	if [ "$2" = low ]; then
		pdadm shift nas 2 --wait
		pdadm set nas sync_kib_per_s=51200
		pdadm shift nas auto
	fi
	local began=${EPOCHREALTIME/./}
	printf '%s\n' "set location /mnt" "set size 16384 262144" "set number 2000" "set read 65536" \
		"set write 65536" "set transactions 3800" run quit | postmark >/dev/null
	umount /mnt
	echo $(((${EPOCHREALTIME/./} - began) / 1000))
}

top=$(run md0 top)
plain=$(run md1 top)
low=$(run md0 low)
awk -v plain="$plain" -v top="$top" -v low="$low" 'BEGIN {
	printf "plain md: %.0f s\n", plain / 1000
	printf "from top gear: %.2f times; from the lowest: %.2f times\n", top / plain, low / plain
}'
dmesg | grep -E "nas: (gear|waking)" | tail -n 6
