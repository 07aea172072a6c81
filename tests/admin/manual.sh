#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus scsi --disks 7 --size 64M
# timeout: 900
# Runs the commands of the manual, as they are written there.
# shellcheck disable=SC2034 # The manual's commands use the variables.
# shellcheck source=tests/lib.sh
. /repo/tests/lib.sh
# shellcheck source=tests/manual-lib.sh
. /repo/tests/manual-lib.sh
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
page=walk-through.md ssd1=/dev/sde ssd2=/dev/sdf disk=/dev/sdg
follow "Adopt it"
holds '.gears == [0, 3] and .volume != null'
follow "Start it at boot"
blocks=$(stat -f -c %b /srv)
follow "Add a disk"
healthy md0
follow "Use its room"
[ "$(stat -f -c %b /srv)" -gt "$blocks" ]
pdadm shift nas 0 --wait
cp expected /srv/later
umount /srv
follow "Give it back"
array=$(findmnt --noheadings --output SOURCE /srv)
[ "$(cd "/sys/block/${array##*/}/slaves" && echo *)" = "sdb sdc sdd sdg" ]
cmp expected /srv/expected
cmp expected /srv/later
umount /srv
udevadm settle
mdadm --quiet --stop "$array"
blank_disks
all_followed

page=operating.md
follow "Choosing gears"
[ "$(pdadm status --json)" = "[]" ]
follow "Creating"
cp expected /srv
healthy md0
page=upkeep.md
pdadm fail nas 2
follow "Replacing a failed disk"
healthy md0
follow "Replacing a disk that works"
holds '[.disks[].path] == ["/dev/sdf", "/dev/sdc", "/dev/sde"]'
follow "Adding a disk"
healthy md0
blocks=$(stat -f -c %b /srv)
follow "Changing gears"
[ "$(stat -f -c %b /srv)" -gt "$blocks" ]
healthy md0
all_followed

page=operating.md
follow "Through loop devices"
rmmod paraid
cmp expected /srv/expected
all_followed
