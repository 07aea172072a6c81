#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus scsi --disks 3 --size 48M
# timeout: 400
# The members on their own: a full journal, zeroing, a restart, rotation, and then mkraid.
# shellcheck source=tests/lib.sh
. /repo/tests/lib.sh
sleeper=/dev/paraid/nas/2

pdadm create nas --level 5 --gears 2,3 "${disks[@]}"
[ -e "/sys/block/${disks[2]##*/}/holders/paraid0d2" ]

echo "== A disk that takes the standby condition, from which it wakes by itself, is not stopped"
trace=/sys/kernel/tracing
mount -t tracefs tracefs $trace
echo 1 >$trace/events/scsi/scsi_dispatch_cmd_start/enable
pdadm shift nas 2 --wait
echo 0 >$trace/events/scsi/scsi_dispatch_cmd_start/enable
[ "$(grep -o 'raw=1b[ 0-9a-f]*' $trace/trace)" = "raw=1b 00 00 00 30 00" ]

echo "== A full journal, zeroing and a restart"
head -c 8M /dev/urandom >expected
dd if=expected of=$sleeper bs=1M oflag=direct status=none
await '.shifts > 1'
pdadm shift nas 2 --wait
blkdiscard --force --zeroout --offset 4096 --length 65536 $sleeper
dd if=/dev/zero of=expected bs=4096 seek=1 count=16 conv=notrunc status=none
cmp -n 8M expected $sleeper
pdadm stop nas
blockdev --setro "${disks[1]}"
refused read-only pdadm assemble nas "${disks[@]}"
blockdev --setrw "${disks[1]}"
pdadm assemble nas "${disks[2]}" "${disks[0]}" "${disks[1]}"
pdadm sync nas
[ "$(field .gear)" = 2 ]
cmp -n 8M expected $sleeper

echo "== Roles rotate by themselves once wear has drifted, and shifts raise uevents"
udevadm monitor --kernel --property --subsystem-match module >events &
eventually contains events "kernel uevent"
pdadm shift nas top --wait
pdadm set nas rotate_drift_cycles=2
pdadm shift nas 2 --wait
holds '[.disks[].role] == ["host", "sleeper", "host"]'
cmp -n 8M expected $sleeper
eventually contains events $'PARAID_EVENT=shift\nPARAID_NAME=nas\nPARAID_GEAR=2'
kill $!
pdadm stop nas

printf '%s\n' "raiddev /dev/md0" "raid-level raid5" "nr-raid-disks 3" "chunk-size 64k" "gears 2,3" >raidtab
for slot in 0 1 2; do printf 'device %s\nraid-disk %s\n' "${disks[slot]}" $slot; done >>raidtab
refused signature pdadm mkraid -c raidtab /dev/md0
pdadm mkraid -f -c raidtab /dev/md0
[ "$(cat /sys/block/md0/md/{level,chunk_size})" = $'raid5\n65536' ]
