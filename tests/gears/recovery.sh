#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus virtio --disks 6 --size 32M
# timeout: 900
# Brings about each situation of Documentation/faults.md, and recovers by the steps written there.
# shellcheck source=tests/gears/lib.sh
. /repo/tests/gears/lib.sh
# shellcheck source=tests/manual-lib.sh
. /repo/tests/manual-lib.sh
page=faults.md
udevadm control --exit
rm -f /run/udev/control
touch /run/udev-hushed
export MDADM_NO_UDEV=1 DM_DISABLE_UDEV=1
modprobe -a dm_flakey loop raid456
echo 1 >/sys/kernel/rcu_expedited
echo 0 >/sys/module/md_mod/parameters/start_ro

# Each disk lies under a table that can be swapped.
sectors=65536
whole() { echo "0 $sectors linear ${disks[$1]} 0"; }
gone() { echo "0 $sectors flakey ${disks[$1]} 0 0 1"; }

# Usage: swap whole|gone DISK... They all change at one instant.
swap() {
	local number
	for number in "${@:2}"; do
		"$1" "$number" | dmsetup load "d$number"
		dmsetup suspend --nolockfs --noflush "d$number"
	done
	for number in "${@:2}"; do dmsetup resume "d$number"; done
}

# Usage: crash DISK... The disks keep what they had, and the stack above them is torn down.
crash() {
	swap gone "$@"
	mdadm --quiet --stop /dev/md0
	pdadm stop nas
}

is_whole() { get /dev/md0 2048K 0 | cmp - expected; }

# Usage: journal_a_write GEAR
journal_a_write() {
	pdadm shift nas "$1" --wait
	put /dev/md0 512K 1024K
	holds ".gear == $1 and .journal_used_bytes > 0"
}

# Usage: make_array MDADM_OPTION... The disks are blank where the array's data will lie.
make_array() {
	mdadm --create /dev/md0 --quiet --run --level 5 --chunk 64 --size 2M --data-offset 1M \
		--bitmap internal --bitmap-chunk 256K "$@"
	await_md
	put /dev/md0 2048K 0
}

for number in 0 1 2 3 4 5; do whole $number | dmsetup create "d$number"; done
d=(/dev/mapper/d{0..5})
pdadm create nas --level 5 --gears 2,3,5 "${d[@]:0:5}" >/dev/null
make_array --raid-devices 5 /dev/paraid/nas/*

journal_a_write 2
crash 0 1 2 3 4
swap whole 0 1 2 3 4
follow "After a crash"
is_whole

journal_a_write 2
crash 0 1 2 3 4
swap whole 1 2 3 4
follow "A disk is missing at boot"
is_whole
slot=0 disk=${d[5]}
follow "A disk has died"
await_md

journal_a_write 2
swap gone 4
pdadm shift nas top
await '.disks[4] | .failed and .behind == 1'
put /dev/md0 256K 0
swap whole 4
slot=4 disk=${d[4]}
follow "A disk has come back"
check_md
is_whole

# Both disks that hold the journal go, so the sleepers cannot be served either.
journal_a_write 2
swap gone 5 1
pdadm shift nas top
await 'all(.members[]; .failed)'
advice=$(pdadm status nas)
[[ $advice == *FAILED*"mdadm --stop"*"replace nas 0 OLD_DISK"*"replace nas 2 OLD_DISK"* ]]
swap whole 0 1 5
pdadm wipe "${d[0]}"
refused "put the old disks back first" pdadm replace nas 0 "${d[0]}"
refused "mdadm --stop" pdadm replace nas 0 "${d[5]}"
follow "More disks have gone than md can bear"
check_md
is_whole

# This block lies on a sleeper, and its parity on a host.
pdadm shift nas 2 --wait
put /dev/md0 4K 768K
for host in 5 1; do
	dd if=/dev/urandom of="${disks[host]}" bs=1M seek=27 count=1 oflag=direct status=none
done
pdadm shift nas top --wait
# The list outlives a restart, which also empties md's stripe cache.
pdadm stop --all
pdadm assemble nas
mdadm --assemble --quiet /dev/md0 /dev/paraid/nas/*
holds "all(.members[]; .failed | not) and .lost == [{slot: 2, offset: $((1216 << 10)), length: 4096}]"
refused "Input/output error" dd if=/dev/paraid/nas/2 of=/dev/null bs=4K skip=304 count=1 iflag=direct
refused "ranges are lost" pdadm shift nas 2 --wait
follow "Ranges are lost"
await '.lost == []'
journal_a_write 2
is_whole

follow "Replicas are in doubt"
holds '.scrub_repaired == 0'

echo "== No old replica is served after md has run without the module"
pdadm shift nas 2 --wait
size=$(field .member_bytes)
pdadm stop --all
loops=()
for disk in "${d[5]}" "${d[@]:1:4}"; do
	loops+=("$(losetup --find --show --direct-io --offset 1M --sizelimit "$size" "$disk")")
done
mdadm --assemble --quiet /dev/md0 "${loops[@]}"
put /dev/md0 2048K 0
mdadm --quiet --stop /dev/md0
losetup --detach "${loops[@]}"
eventually pdadm assemble nas "${d[5]}" "${d[@]:1:4}"
mdadm --assemble --quiet /dev/md0 /dev/paraid/nas/*
pdadm shift nas 2 --wait
is_whole

echo "== A sector that refuses writes goes to md's bad-block log"
pdadm shift nas top --wait
# md's first data sector on the last member.
bad=4096
dmsetup create unwritable --table "0 8 flakey ${disks[4]} $bad 0 1 1 error_writes"
unwritable=$(dmsetup info --columns --noheadings --options blkdevname unwritable)
# Otherwise it would fail every flush of the disk.
echo "write through" >"/sys/block/$unwritable/queue/write_cache"
dmsetup load d4 <<END
0 $bad linear ${disks[4]} 0
$bad 8 linear /dev/$unwritable 0
$((bad + 8)) $((sectors - bad - 8)) linear ${disks[4]} $((bad + 8))
END
dmsetup resume d4
put /dev/md0 256K 0
eventually contains /sys/block/md0/md/dev-paraid0d4/bad_blocks "2048 8"
is_whole
holds 'all(.members[]; .failed | not)'
[ "$(</sys/block/md0/md/degraded)" = 0 ]
swap whole 4
pdadm stop --all
pdadm wipe "${d[5]}"

pdadm create nas --force --level 5 --gears 0,3 --replica-device "${d[3]}" --replica-device "${d[4]}" "${d[@]:0:3}" >/dev/null
make_array --raid-devices 3 /dev/paraid/nas/*
pdadm shift nas 0 --wait
put /dev/md0 4K 0
swap gone 3 4
pdadm shift nas top
await 'all(.disks[]; .failed)'
forced=$(follow "A disk is gone for good") && ((++followed[$page]))
echo "$forced"
[[ $forced == *"Slot 0 has lost 4096 bytes at byte 1048576"* ]]
get /dev/md0 2044K 4K | cmp - <(tail -c +4097 expected)
# With no redundancy left, md gives up on the read only once the monitor has logged the block.
mdadm --quiet /dev/md0 --fail /dev/paraid/nas/1
refused "Input/output error" get /dev/md0 4K 0
contains /sys/block/md0/md/dev-paraid0d0/bad_blocks "2048 8"
pdadm stop --all
swap whole 3 4

echo "== The set follows md onto a spare, and starts without both disks that md has lost"
pdadm create nas --force --level 5 --gears 2,3,4 "${d[@]:0:4}" >/dev/null
make_array --raid-devices 3 --spare-devices 1 /dev/paraid/nas/*
for slot in 0 1; do
	pdadm fail nas $slot
	if [ $slot = 0 ]; then await_md; fi
done
put /dev/md0 256K 0
[[ $(pdadm status nas) == *DEGRADED*"replace nas 0 DISK"* ]]
pdadm stop --all
pdadm assemble nas "${d[@]:2:2}"
mdadm --assemble --quiet --run /dev/md0 /dev/paraid/nas/[23]
is_whole
for slot in 0 1; do
	pdadm replace nas $slot "${d[slot]}"
	mdadm --zero-superblock /dev/paraid/nas/$slot
	mdadm --quiet /dev/md0 --add /dev/paraid/nas/$slot
done
await_md

echo "== A reshape to RAID-6 raises the tolerance, and bars the gear that would bear less"
pdadm shift nas 2 --wait
mdadm --grow /dev/md0 --quiet --level 6 --raid-devices 4 --layout preserve
await '.tolerance == 2'
refused "use gear 3" pdadm shift nas 2
journal_a_write 3
crash 0 1 2 3
swap whole 2 3
pdadm assemble nas --degraded "${d[@]:2:2}"
mdadm --assemble --quiet --force --run /dev/md0 /dev/paraid/nas/[23]
is_whole
all_followed
