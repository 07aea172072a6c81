#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus virtio --disks 6 --size 320M --memory 1G
# timeout: 900
# Ordinary use wakes no disk, a film wakes them once, and `pdadm why` names it.
# shellcheck source=tests/gears/lib.sh
. /repo/tests/gears/lib.sh
# shellcheck source=tests/gears/household-lib.sh
. /repo/tests/gears/household-lib.sh

wakes() { pdadm why nas --json | jq '.wakes | length'; }
go_to_sleep() {
	sync
	pdadm shift nas 0 --wait
	echo 3 >/proc/sys/vm/drop_caches
}

# It wakes every disk at once, and plays on while they sleep.
watch_film() {
	go_to_sleep
	film=$'/mnt/video/a "film"\n'
	ln /mnt/video/film "$film"
	exec 3<"$film"
	python3 -c 'import os, time; [(os.read(3, 1 << 17), time.sleep(0.1)) for _ in range(300)]' &
	await '[.disks[:4][].woke_for] | unique == ["read"]'
	await '[.disks[:4][].power] | unique == ["standby"]'
	kill -0 $!
	wait $!
	exec 3<&-
	pdadm why nas
	pdadm why nas --json | jq -e --arg film "$film" '
		(.wakes | map([.disks, .reason, .process, .file])) == [[[0, 1, 2, 3], "read", "python3", $film]]
		and (.offenders[0].remedy | contains("pdadm pin"))'
}

# Usage: adopt KIND FILM_MIB [MDADM_OPTION...]
adopt() {
	local shape=(--level 5 --raid-devices 4 --chunk 128 --size 126M "${disks[@]:0:4}")
	if (($# > 2)); then shape=("${@:3}"); fi
	mdadm --create /dev/md0 --quiet --run --assume-clean --bitmap internal --data-offset 2M "${shape[@]}"
	stock /dev/md0 "$1" "$2"
	pdadm adopt nas /dev/md0 --yes --replica-device "${disks[4]}" --replica-device "${disks[5]}" >/dev/null
	# The disks must linger while a slow guest plays what was read ahead.
	pdadm set nas cycles_per_day=1000 linger_s=5
	mount $volume /mnt
}

# Usage: wake_nothing CHORE...
wake_nothing() {
	local chore before
	await '(.syncing | not) and .stale_bytes == 0'
	before=$(wakes)
	for chore; do
		go_to_sleep
		$chore >/dev/null
		sync
		if [ "$(wakes)" != "$before" ]; then
			pdadm why nas
			echo "$chore woke the disks"
			exit 1
		fi
	done
}

view_import() { cat /mnt/albums/large/*; }

keep_up() {
	local record
	record=/var/lib/paraid/warmed/$(field .uuid)
	echo "== An import that is drained as one long stream enters the zone too"
	mkdir /mnt/albums/large
	noise 48 | split -b 4M - /mnt/albums/large/
	sync
	touch -d '-1 day' "$record"
	touch imported
	pdadm shift nas auto
	pdadm set nas drain_age_s=10
	eventually test "$record" -nt imported
	pdadm set nas drain_age_s=1d
	wake_nothing view_import
}

rmmod paraid
insmod "$PARAID_KO" test_wake_ms=2000

for kind in xfs ext4; do
	echo "== Chores on $kind, which the set has never seen written"
	adopt $kind 64
	if [ $kind = xfs ]; then
		pdadm sync nas
	else
		# The monitor does the same by itself, once something makes it look.
		echo change >/sys/block/md0/uevent
		eventually test -e "/var/lib/paraid/warmed/$(field .uuid)"
	fi
	await '.hot_used_bytes > 10 * 1024 * 1024'
	wake_nothing "${chores[@]}"
	echo "== A film on $kind"
	watch_film
	if [ $kind = ext4 ]; then keep_up; fi
	umount /mnt
	pdadm release nas --yes >/dev/null
done

echo "== A mirror's zone has each extent once, here of an XFS without a reverse map"
adopt old-xfs 20 --level 1 --raid-devices 2 --metadata 1.2 "${disks[@]:0:2}"
pdadm shift nas 0 --wait
pdadm sync nas
[ "$(pdadm why nas --json | jq -r '.wakes[-1].reason')" = sync ]
holds '.hot_used_bytes / 1024 / 1024 | . > 10 and . < 22'
wake_nothing "${chores[@]}"

echo "== A cold read wakes one mirror, and why tells that it may not stop again"
go_to_sleep
pdadm set nas cycles_per_day="$(field '.disks[0].cycles_today')"
dd if=/mnt/video/film of=/dev/null bs=4K skip=3000 count=1 status=none
pdadm why nas --json | jq -e '.wakes[-1].disks == [0] and .out_of_cycles == [0]'
[[ $(pdadm why nas) == *"Slots 0 stay awake"*cycles_per_day* ]]
umount /mnt
pdadm release nas --yes >/dev/null

echo "== On btrfs, whose layout is unknown, the zone has what was walked, read or written"
adopt btrfs 4
pdadm sync nas
wake_nothing browse
pdadm shift nas top --wait
view >/dev/null
append
pdadm sync nas
wake_nothing "${chores[@]}"
umount /mnt
pdadm stop nas

echo "== A mirror reads from its awake members"
pdadm create nas --force --level 1 --gears 2,3 --replica-size 10% "${disks[@]:0:3}" >/dev/null
mdadm --create /dev/md0 --quiet --run --level 1 --raid-devices 3 --assume-clean --bitmap none --metadata 1.2 \
	/dev/paraid/nas/[0-2]
udevadm settle
pdadm shift nas 2 --wait
fio --name reads --filename /dev/md0 --rw randread --bs 4k --direct 1 --ioengine libaio --iodepth 16 \
	--iodepth_batch_submit 16 --number_ios 200 --thread --output /dev/null
[ "$(wakes)" = 0 ]
pdadm shift nas top --wait
[ "$(</sys/block/md0/md/dev-paraid0d2/state)" = in_sync ]
pdadm shift nas 2 --wait
pdadm release nas --yes >/dev/null
[[ $(mdadm --examine "${disks[2]}") != *write-mostly* ]]
