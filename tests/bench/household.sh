#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus virtio --disks 8 --size 256M --memory 1G
# timeout: 1800
# A household's chores and a film on RAID-5 of six disks: how many disks each needs, and for how long.
# Nothing stops the peers' disks. A timer would wake each that gets I/O, and keep it up until its last.
# shellcheck source=tests/gears/lib.sh
. /repo/tests/gears/lib.sh
# shellcheck source=tests/gears/household-lib.sh
. /repo/tests/gears/household-lib.sh
# shellcheck source=tests/bench/lib.sh
. /repo/tests/bench/lib.sh
hard=("${disks[@]:0:6}") ssds=("${disks[@]:6}")

# The timer has the set's own linger, which no owner would dare.
timer_s=5
rmmod paraid
insmod "$PARAID_KO" test_wake_ms=5000

# Usage: touched COUNTS. How many disks have had I/O since.
touched() { paste -d : <(echo "$1") <(io_counts "${hard[@]}") | awk -F : '$1 != $2' | wc -l; }

# Usage: timed_awake_s PID. The seconds that an idle timer would leave disks spinning while that runs.
timed_awake_s() {
	local slot sum=0 last=$SECONDS counts=() seen=() up_to=()
	mapfile -t seen < <(io_counts "${hard[@]}")
	while sleep 1 && kill -0 "$1" 2>/dev/null; do
		mapfile -t counts < <(io_counts "${hard[@]}")
		for slot in "${!hard[@]}"; do
			if [ "${counts[slot]}" != "${seen[slot]}" ]; then up_to[slot]=$((SECONDS + timer_s)); fi
			if ((SECONDS <= ${up_to[slot]:-0})); then sum=$((sum + SECONDS - last)); fi
		done
		seen=("${counts[@]}") last=$SECONDS
	done
	echo $sum
}

awake_s() { field '[.disks[:6][] | .active_s + .waking_s] | add'; }

rest() {
	sync
	if [ "$way" = paraid ]; then
		pdadm shift nas 0 --wait
		pdadm shift nas auto
	else
		eventually contains /sys/block/md0/md/array_state clean
	fi
	echo 3 >/proc/sys/vm/drop_caches
}

for way in md dm-writecache paraid; do
	mdadm --create /dev/md0 --quiet --run --level 5 --raid-devices 6 --assume-clean --bitmap internal \
		--data-offset 2M "${hard[@]}"
	stock /dev/md0 ext4 512
	case $way in
	md) mount -o noatime /dev/md0 /mnt ;;
	dm-writecache)
		write_cache cached /dev/md0 "${ssds[@]}"
		mount -o noatime /dev/mapper/cached /mnt
		;;
	paraid)
		pdadm adopt nas /dev/md0 --yes --replica-device "${ssds[0]}" --replica-device "${ssds[1]}" >/dev/null
		pdadm set nas cycles_per_day=1000 linger_s=$timer_s
		mount -o noatime $volume /mnt
		pdadm sync nas
		;;
	esac
	line="$way, disks needed:"
	for chore in "${chores[@]}"; do
		rest
		before=$(io_counts "${hard[@]}")
		$chore >/dev/null
		sync
		line+=" $chore $(touched "$before"),"
	done
	rest
	began=$SECONDS
	if [ $way = paraid ]; then
		before=$(awake_s)
		dd if=/mnt/video/film of=/dev/null bs=1M skip=120 count=8 status=none
		line+=" the film's first 8 MiB in $((SECONDS - began)) s,"
		play 128 200 1
		awake=$(($(awake_s) - before))
	else
		play 128 200 1 &
		awake=$(timed_awake_s $!)
	fi
	echo "$line a film $(jq -n "10 * $awake / ($SECONDS - $began) | round / 10") on average"
	umount /mnt
	udevadm settle
	case $way in
	paraid) pdadm stop nas ;;
	dm-writecache) dmsetup remove cached && mdadm --quiet --stop /dev/md9 /dev/md0 && wipefs -qa "${ssds[@]}" ;;
	md) mdadm --quiet --stop /dev/md0 ;;
	esac
done
