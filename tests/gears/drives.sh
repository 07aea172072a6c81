#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus scsi-debug --disks 4 --size 48M --memory 224M
# timeout: 900
# What real drives and systems do to a set: outside starts and stops, slow spin-ups, suspend, and
# a shortage of memory.
# shellcheck source=tests/scsi-lib.sh
. /repo/tests/scsi-lib.sh
sleeper=/dev/paraid/nas/3

pdadm create nas --level 5 --gears 2,4 "${disks[@]}" >/dev/null
pdadm shift nas 2 --wait
udevadm settle
holds '[.disks[2:][] | .power, .control, .confirmed] == ["standby", "scsi", 1, "standby", "scsi", 1]'

echo "== An idle set does no I/O, and status wakes nothing"
before=$(io_counts "${disks[@]}")
pdadm status >/dev/null
sleep 2
[ "$(io_counts "${disks[@]}")" = "$before" ]

echo "== A disk that something else starts is counted, and stopped again"
sg_start --start "${disks[3]}"
await '.disks[3] | .outside_wakes == 1 and .power == "standby"'
is_stopped "${disks[3]}"
pdadm why nas --json | jq -e '.wakes[-1] | .reason == "outside" and .disks == [3] and .still_up == []
	and .up_s < 300 and now - .time < 300'

echo "== A disk that something else stops is started, and md sees no error"
head -c 64K /dev/urandom >expected
for member in 0 3; do
	sg_start --stop "${disks[0]}"
	dd if=expected of="/dev/paraid/nas/$member" bs=64K oflag=direct conv=fsync status=none
	sg_start --stop "${disks[0]}"
	cmp -n 64K expected "/dev/paraid/nas/$member"
done

echo "== A disk that comes back stopped has lost its cache"
# Making copies again flushes the hosts, which must not fall between a write and a stop.
settle() {
	pdadm sync nas
	pdadm shift nas 2 --wait
}
settle
dd if=expected of=$sleeper bs=64K oflag=direct status=none
sg_start --stop "${disks[1]}"
sync $sleeper
logged "disk 1 may have lost copies"
holds 'all(.members[]; .failed | not)'
settle
dd if=expected of=/dev/paraid/nas/1 bs=64K oflag=direct status=none
sg_start --stop "${disks[1]}"
refused "Input/output error" sync /dev/paraid/nas/1
holds '.members[1].failed'
pdadm replace nas 1 "${disks[1]}"

echo "== A disk that was late once is not failed for that later"
pdadm set nas wake_timeout_s=2
udevadm settle
pdadm stop nas
inject "${disks[3]}" $TEST_UNIT_READY "$BECOMING_READY"
pdadm assemble nas "${disks[@]}"
heal "${disks[3]}" $TEST_UNIT_READY
pdadm set nas wake_timeout_s=90
pdadm shift nas 2 --wait
inject "${disks[3]}" $TEST_UNIT_READY "$BECOMING_READY"
pdadm shift nas top
waking_s=$(field '.disks[3].waking_s')
await ".disks[3].waking_s > $waking_s + 1"
heal "${disks[3]}" $TEST_UNIT_READY
pdadm shift nas top --wait
holds 'all(.members[]; .failed | not)'

echo "== Flash is stopped only by a method that is named"
udevadm settle
echo 0 >"/sys/block/${disks[3]##*/}/queue/rotational"
pdadm shift nas 2 --wait
holds '.disks[3].control == "none"'
dd if="${disks[3]}" of=/dev/null count=1 iflag=direct status=none
pdadm shift nas top --wait
pdadm power nas 3 scsi
pdadm shift nas 2 --wait
is_stopped "${disks[3]}"
echo 1 >"/sys/block/${disks[3]##*/}/queue/rotational"

echo "== Disks wake together, or in turn if so set, and requests are served meanwhile"
for limit in 2 1; do
	pdadm set nas max_spin_ups=$limit
	inject "${disks[2]}" $TEST_UNIT_READY "$BECOMING_READY"
	pdadm shift nas top
	cmp -n 64K expected $sleeper
	if [ $limit = 2 ]; then await '.disks[3].power == "active"'; else is_stopped "${disks[3]}"; fi
	heal "${disks[2]}" $TEST_UNIT_READY
	pdadm shift nas top --wait
	pdadm shift nas 2 --wait
done

echo "== Suspend finds every disk spinning, and the set shifts down again after it"
dd if=expected of=$sleeper bs=64K seek=1 oflag=direct status=none
echo 0 >/sys/module/suspend/parameters/pm_test_delay
echo freezer >/sys/power/pm_test
echo freeze >/sys/power/state
logged "gear 2 to 4: suspend"
pdadm shift nas 2 --wait
is_stopped "${disks[3]}"
refused "not permitted" bash -c "echo disk >/sys/power/state"
logged "before hibernating"

echo "== The scheduled drain, and a disk that may not be stopped"
pdadm power nas 2 none
pdadm set nas drain_age_s=2
eventually logged "gear 2 to 4: drain"
pdadm set nas drain_age_s=86400
pdadm shift nas 2 --wait
holds '.disks[2].control == "none"'
dd if="${disks[2]}" of=/dev/null count=1 iflag=direct status=none

echo "== Parked, every disk sleeps, and a request wakes only the lowest gear"
pdadm set nas park_after_s=1 cycles_per_day=1000
pdadm shift nas auto
await '.gear == 0 and all(.disks[]; .power == "standby")'
is_stopped "${disks[0]}"
woken=$(field '.disks[3].cycles')
cmp -n 64K expected $sleeper
pdadm set nas park_after_s=0
holds ".gear == 2 and .disks[3].power == \"standby\" and .disks[3].cycles == $woken"

echo "== A disk that has spent its cycles stays awake"
pdadm set nas cycles_per_day=1 short_window_s=1 medium_window_s=1 long_window_s=1
pdadm sync nas
sleep 4
holds '.gear == 4'
pdadm set nas cycles_per_day=1000
await '.gear == 2'

echo "== Scattered writes cannot grow the index past its cap"
pdadm set nas journal_ranges=64 max_spin_ups=64
pdadm shift nas 2 --wait
inject "${disks[3]}" $TEST_UNIT_READY "$BECOMING_READY"
fio --name scatter --filename $sleeper --rw randwrite --bs 512 --number_ios 300 --direct 1 \
	--verify crc32c --verify_state_save 0 --thread --eta never --output /dev/null &
await '.journal_ranges > 60'
sleep 1
holds '.journal_ranges <= 64 and .journal_used_bytes < .journal_bytes / 2'
heal "${disks[3]}" $TEST_UNIT_READY
wait $!
pdadm set nas journal_ranges=262144

echo "== Writeback goes on while memory is all but gone"
mdadm --create /dev/md0 --quiet --run --level 5 --raid-devices 3 --spare-devices 1 --chunk 64 \
	--bitmap none /dev/paraid/nas/{0,2,3,1}
make_ext4
await_md
mount /dev/md0 /mnt
head -c 12M /dev/urandom >expected
mkdir ballast
mount -t tmpfs -o size=1G tmpfs ballast
echo 3 >/proc/sys/vm/drop_caches
fallocate -l "$(($(awk '/MemAvailable/ { print $2 }' /proc/meminfo) - 10000))K" ballast/weight
pdadm shift nas 2 --wait
scans() { awk '/^pgscan_(direct|kswapd) / { sum += $2 } END { print sum }' /proc/vmstat; }
before=$(scans)
for file in 1 2; do cp expected "/mnt/$file"; done
sync
(($(scans) > before))
umount ballast
for file in 1 2; do cmp expected "/mnt/$file"; done

echo "== md's --replace moves a member onto a spare, in top gear"
pdadm shift nas 2 --wait
dmesg --clear
echo 512 >/sys/block/md0/md/sync_max
mdadm --quiet /dev/md0 --replace $sleeper
eventually logged "for gear 4: md"
echo max >/sys/block/md0/md/sync_max
eventually contains /sys/block/md0/md/dev-paraid0d3/state faulty
echo 3 >/proc/sys/vm/drop_caches
cmp expected /mnt/2
check_md
