#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus scsi --disks 7 --size 64M
# timeout: 900
# Runs the commands of Documentation/operating.md, as they are written there.
# shellcheck source=tests/lib.sh
. /repo/tests/lib.sh
set -E

page=operating.md
# Usage: healthy ARRAY
healthy() {
	mdadm --wait "/dev/$1" || true
	[ "$(<"/sys/block/$1/md/degraded")" = 0 ]
}
blank_disks() {
	local disk mib
	for disk in /dev/sd[b-g]; do
		for mib in 0 63; do dd if=/dev/zero of="$disk" bs=1M seek=$mib count=1 oflag=direct status=none; done
	done
}
head -c 2M /dev/urandom >expected
modprobe loop

mdadm --create /dev/md1 --quiet --run --level 5 --raid-devices 3 --size 4M --bitmap none /dev/sd[b-d]
dd if=expected of=/dev/md1 bs=1M conv=fsync status=none
healthy md1
follow "Moving an md array onto paraid"
healthy md1
[ "$(cd /sys/block/md1/slaves && echo *)" = "paraid0d0 paraid0d1 paraid0d2" ]
cmp -n 2M expected <(dd if=/dev/md1 bs=1M count=2 iflag=direct status=none)
udevadm settle
pdadm stop --all
[ ! -e /sys/block/md1/md/dev-paraid0d0 ]
blank_disks

mdadm --create /dev/md0 --quiet --run --level 5 --raid-devices 3 --size 8M --bitmap none --assume-clean /dev/sd[b-d]
make_ext4
mount /dev/md0 /srv
cp expected /srv
follow "Adopting an array"
holds '.gears == [0, 3]'
cmp expected /srv/expected
follow "Leaving paraid"
[ "$(cd /sys/block/md0/slaves && echo *)" = "sdb sdc sdd" ]
cmp expected /srv/expected
umount /srv
udevadm settle
mdadm --quiet --stop /dev/md0
blank_disks

follow "Choosing gears"
[ "$(pdadm status --json)" = "[]" ]
follow "Creating"
cp expected /srv
healthy md0
follow "Replacing a disk"
healthy md0
[ "$(field '.disks[2].path')" = /dev/sde ]
blocks=$(stat -f -c %b /srv)
follow "Changing gears"
[ "$(stat -f -c %b /srv)" -gt "$blocks" ]
healthy md0
follow "Through loop devices"
rmmod paraid
cmp expected /srv/expected
all_followed
