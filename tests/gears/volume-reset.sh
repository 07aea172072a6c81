#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus virtio --disks 5 --size 32M
# timeout: 900
# boots: 3
# What was fsynced to a volume outlives a reset in the middle of a drain, and one with every disk asleep:
# whole, without any one device, and without the module.
# shellcheck source=tests/gears/lib.sh
. /repo/tests/gears/lib.sh

# Usage: pattern FIO_OPTION. Writes or verifies 2 MiB beyond the file system.
pattern() {
	fio --name pattern --filename "$(realpath $volume)" --offset 44M --size 2M --rw randwrite --bs 8k --direct 1 \
		--ioengine libaio --iodepth 8 --verify crc32c --verify_fatal 1 --verify_state_save 0 --end_fsync 1 \
		--allow_mounted_write 1 --thread --output /dev/null "$@"
}

has_drained_some() { (($(sectors written /dev/md0) > before)); }

if [ "${BOOT:?}" = 1 ]; then
	pdadm create nas --level 5 --gears 0,3 --replica-device "${disks[3]}" --replica-device "${disks[4]}" \
		"${disks[@]:0:3}" >/dev/null
	pdadm set nas warm_age_s=0
	mdadm --create /dev/md0 --quiet --run --level 5 --raid-devices 3 --chunk 64 --assume-clean \
		--bitmap internal /dev/paraid/nas/*
	mkfs.ext4 -q -b 4096 -E lazy_itable_init=0,lazy_journal_init=0,nodiscard /dev/md0 40M
	pdadm volume create nas
	mount $volume /mnt
	pdadm shift nas 0 --wait
	add_files 1
	pattern --do_verify 0
	# md holds back every write from the middle of the pattern on.
	echo $((45 * 2048)) >/sys/block/md0/md/suspend_lo
	cp /sys/block/md0/size /sys/block/md0/md/suspend_hi
	before=$(sectors written /dev/md0)
	pdadm shift nas top
	eventually has_drained_some
	holds '.journal_used_bytes > 0'
	echo b >/proc/sysrq-trigger
elif [ "$BOOT" = 2 ]; then
	pdadm assemble nas
	udevadm settle
	[ -n "$(ls /sys/block/paraid0d0/holders)" ] || mdadm --quiet --assemble /dev/md0 /dev/paraid/nas/[0-2]
	await_volume
	pattern --verify_only
	mount $volume /mnt
	has_files 1
	check_md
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
resume_udev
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
