#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus scsi-debug --disks 7 --size 32M
# timeout: 900
# Disks that die in the middle of shifts, bad sectors, and md's own operations.
# shellcheck source=tests/gears/lib.sh
. /repo/tests/gears/lib.sh

# md has ejected this member and no other.
only_failed() {
	await "[.members[].failed] | indices(true) == [$1]"
	eventually contains /sys/block/md0/md/degraded 1
	[[ $(<"/sys/block/md0/md/dev-paraid0d$1/state") == *faulty* ]]
	await '.gear == 5 and .md_hold == 1'
	refused "top gear" pdadm shift nas 2
}

# Usage: rebuild SLOT DISK VERB
rebuild() {
	[[ $(pdadm replace nas "$1" "$2") == *"mdadm /dev/md0 $3 "* ]]
	mdadm --quiet /dev/md0 "$3" "/dev/paraid/nas/$1"
	pdadm shift nas 2 --wait
	[ "$(</sys/block/md0/md/degraded)" = 0 ]
}

files_are_whole() {
	echo 3 >/proc/sys/vm/drop_caches
	cmp -i 8M:0 -n 2M /dev/md0 kept
}

pdadm create nas --level 5 --gears 2,3,5 "${disks[@]:0:5}" >/dev/null
mdadm --create /dev/md0 --quiet --run --level 5 --raid-devices 5 --chunk 64 --assume-clean \
	--bitmap internal --bitmap-chunk 1M /dev/paraid/nas/*
head -c 2M /dev/urandom >kept
pdadm shift nas 2 --wait
dd if=kept of=/dev/md0 bs=1M seek=8 oflag=direct status=none
start_verify 200ms

echo "== A journal disk dies under load in the middle of an up-shift"
inject "${disks[4]}" $TEST_UNIT_READY "$BECOMING_READY"
await '.gear == 2 and .journal_used_bytes > 0'
pdadm shift nas top
await '.disks[4].power == "waking" and .disks[3].power == "active"'
inject "${disks[0]}" $ANY "$HARDWARE_ERROR"
# The load may have filled the journal by now, and then reaches no disk.
get /dev/paraid/nas/0 4K 0 &>/dev/null || true
await '.members[0].failed'
heal "${disks[4]}" $TEST_UNIT_READY
only_failed 0
rebuild 0 "${disks[5]}" --add

echo "== A disk is unplugged under load in the middle of a down-shift"
pdadm shift nas top --wait
pdadm set nas sync_kib_per_s=64
dd if=kept of=/dev/md0 bs=1M seek=8 oflag=direct status=none
pdadm shift nas 2
holds '.shifting and .gear == 5'
echo 1 >"/sys/block/${disks[3]##*/}/device/delete"
only_failed 3
pdadm set nas sync_kib_per_s=51200
rebuild 3 "${disks[6]}" --add

echo "== A sleeper does not spin up, and catches up from the journal when it is back"
pdadm set nas wake_timeout_s=20
inject "${disks[4]}" $TEST_UNIT_READY "$BECOMING_READY"
# It fails at the next up-shift, which the filling journal brings about.
only_failed 4
pdadm set nas wake_timeout_s=90
heal "${disks[4]}" $TEST_UNIT_READY
holds '.disks[4].behind == 1'
rebuild 4 "${disks[4]}" --re-add

echo "== A disk that left in top gear is re-added through md's bitmap"
pdadm fail nas 2
only_failed 2
rebuild 2 "${disks[2]}" --re-add
end_verify
files_are_whole

echo "== md's check wakes the disks by itself, and reads their platters"
pdadm sync nas
pdadm shift nas 2 --wait
before=$(sectors read "${disks[4]}")
# It is slow until the monitor has seen it.
echo 1 | tee /sys/block/md0/md/sync_speed_{min,max} >/dev/null
echo check >/sys/block/md0/md/sync_action
await '.md_hold == 1'
echo system | tee /sys/block/md0/md/sync_speed_{min,max} >/dev/null
await_md
[ "$(</sys/block/md0/md/mismatch_cnt)" = 0 ]
after=$(sectors read "${disks[4]}")
(((after - before) / 2 >= $(</sys/block/md0/md/component_size)))

echo "== A bad sector of a replica or of the journal is served from another copy"
udevadm settle
pdadm shift nas 2 --wait
get /dev/paraid/nas/4 4K $((768 * 4))K >block
for host in 5 1; do inject "${disks[host]}" $READ "$MEDIUM_ERROR"; done
get /dev/paraid/nas/4 4K $((768 * 4))K | cmp - block
for host in 5 1; do heal "${disks[host]}" $READ; done
pdadm shift nas 2 --wait
mdadm --quiet --stop /dev/md0
udevadm settle
dd if=block of=/dev/paraid/nas/4 bs=4K seek=768 oflag=direct status=none
# The end of the journal is read from memory, so more must follow.
get /dev/paraid/nas/4 256K $((772 * 4))K >following
dd if=following of=/dev/paraid/nas/4 bs=4K seek=772 oflag=direct status=none
inject "${disks[5]}" $READ "$MEDIUM_ERROR"
get /dev/paraid/nas/4 4K $((768 * 4))K | cmp - block
heal "${disks[5]}" $READ
[[ $(dmesg) == *"cannot read a replica"*"bad journal record"* ]]

echo "== Scrub repairs a journal record and a replica"
dd if=/dev/urandom of="${disks[1]}" bs=4K seek=$((27 * 256)) count=1 oflag=direct status=none
dd if=/dev/urandom of="${disks[1]}" bs=4K seek=$((14 * 256)) count=1 oflag=direct status=none
pdadm scrub nas
holds '.scrub_repaired == 2'
pdadm scrub nas
holds '.scrub_repaired == 0'

echo "== A bad sector of a member's own reaches md, and md's repair reaches the disk"
mdadm --assemble --quiet --run /dev/md0 /dev/paraid/nas/* || [ -e /sys/block/md0/md ]
mdadm --readwrite /dev/md0 || true
pdadm shift nas top --wait
udevadm settle
written=$(io_counts "${disks[4]}" | cut -d ' ' -f 2)
inject "${disks[4]}" $READ "$MEDIUM_ERROR" 4
dd if=/dev/md0 bs=4K skip=2048 count=128 iflag=direct status=none | cmp -n 512K - kept
heal "${disks[4]}" $READ
eventually logged "read error corrected"
(($(io_counts "${disks[4]}" | cut -d ' ' -f 2) > written))
holds 'all(.members[]; .failed | not)'

echo "== More disks go than the set tolerates, and then come back"
pdadm shift nas 2 --wait
head -c 2M /dev/urandom >kept
dd if=kept of=/dev/md0 bs=1M seek=8 oflag=direct conv=fsync status=none
mdadm --quiet --stop /dev/md0
udevadm settle
holds '.gear == 2 and .journal_used_bytes > 0'
for host in 5 1; do inject "${disks[host]}" $ANY "$HARDWARE_ERROR"; done
refused "Input/output error" dd if=block of=/dev/paraid/nas/4 bs=4K seek=2500 oflag=direct
refused "Input/output error" get /dev/paraid/nas/3 4K $((768 * 4))K
pdadm stop nas
for host in 5 1; do heal "${disks[host]}" $ANY; done
pdadm assemble nas "${disks[5]}" "${disks[1]}" "${disks[2]}" "${disks[6]}" "${disks[4]}"
udevadm settle
[ -e /sys/block/md0/md ] || mdadm --assemble --quiet /dev/md0 /dev/paraid/nas/*
files_are_whole
check_md
