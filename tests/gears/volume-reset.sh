#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus virtio --disks 5 --size 32M
# timeout: 900
# boots: 2
# What was fsynced to a volume with every disk asleep outlives a reset: whole, without any one device,
# and without the module.
# shellcheck source=tests/gears/lib.sh
. /repo/tests/gears/lib.sh

if [ "${BOOT:?}" = 1 ]; then
	pdadm create nas --level 5 --gears 0,3 --replica-device "${disks[3]}" --replica-device "${disks[4]}" \
		"${disks[@]:0:3}" >/dev/null
	mdadm --create /dev/md0 --quiet --run --level 5 --raid-devices 3 --chunk 64 --assume-clean \
		--bitmap internal /dev/paraid/nas/*
	make_ext4
	pdadm volume create nas
	mount $volume /mnt
	add_files 1
	pdadm shift nas 0 --wait
	add_files 2 3
	holds '.gear == 0 and .journal_used_bytes > 600 * 1024'
	echo b >/proc/sysrq-trigger
fi

hush_udev
export MDADM_NO_UDEV=1
modprobe loop
for lost in 0 3; do
	echo "== Without slot $lost, on copies of the disks"
	loops=() members=()
	for slot in 0 1 2 3 4; do
		if ((slot == lost)); then continue; fi
		dd if="${disks[slot]}" of="copy$slot" bs=1M conv=sparse iflag=direct status=none
		loops+=("$(losetup --find --show "copy$slot")")
		if ((slot < 3)); then members+=("/dev/paraid/nas/$slot"); fi
	done
	pdadm assemble nas --degraded "${loops[@]}"
	holds '.volume == null and .volume_state == "behind" and .gear == 3'
	mdadm --assemble --quiet --force --run /dev/md0 "${members[@]}"
	[ -z "$(wipefs /dev/md0)" ]
	await_volume
	mount $volume /mnt
	has_files 3
	umount /mnt
	pdadm stop nas
	losetup --detach-all
done
udevadm control --start-exec-queue
unset MDADM_NO_UDEV

echo "== Released without the module, over the loop devices of a run that was interrupted"
for disk in "${disks[@]:0:3}"; do losetup --find --offset 1M "$disk"; done
refused "is in use by /dev/loop" pdadm assemble nas
rmmod paraid
next=$(pdadm release nas --yes "${disks[@]}")
[ -z "$(losetup --all)" ]
${next##*Next: }
mount /dev/md0 /mnt
has_files 3
check_md
