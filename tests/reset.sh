#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus virtio --disks 5 --size 48M
# timeout: 400
# boots: 4
# Fsynced files outlive a reset in each gear, the last time with a journal disk gone.
# shellcheck source=tests/lib.sh
. /repo/tests/lib.sh
gears=(5 3 2)

udevadm control --stop-exec-queue
export MDADM_NO_UDEV=1
if [ "${BOOT:?}" = 1 ]; then
	pdadm create nas --level 5 --gears 2,3,5 "${disks[@]}"
	make_md 5 --chunk 64
	mkfs.ext4 -q -E lazy_itable_init=0,lazy_journal_init=0 /dev/md0
elif [ "$BOOT" = 4 ]; then
	refused missing pdadm assemble nas "${disks[@]:1}"
	pdadm assemble nas --degraded "${disks[@]:1}"
	mdadm --assemble --force --run /dev/md0 /dev/paraid/nas/[1-4]
else
	pdadm assemble nas
	mdadm --assemble /dev/md0 /dev/paraid/nas/*
fi
mount /dev/md0 /mnt
# A resync begins only with the first write, which the mount makes.
mdadm --wait /dev/md0 || true
for ((boot = 1; boot < BOOT; boot++)); do seq "$boot" 50000 | cmp - "/mnt/$boot"; done
if [ "$BOOT" = 4 ]; then exit 0; fi

pdadm shift nas "${gears[BOOT - 1]}" --wait
seq "$BOOT" 50000 >"/mnt/$BOOT"
sync "/mnt/$BOOT" /mnt
[ "$BOOT" = 1 ] || [ "$(field .journal_used_bytes)" -gt 0 ]
echo b >/proc/sysrq-trigger
