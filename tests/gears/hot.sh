#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus scsi-debug --disks 6 --size 80M
# timeout: 900
# Partial replicas, regearing, rotation, and hosts that carry no member.
# shellcheck source=tests/gears/lib.sh
. /repo/tests/gears/lib.sh

echo "== Full replicas become a tenth, and md grows, under fio"
# An earlier read that follows zeroes stops here, so the range that is read cold stays unknown.
head -c 64K /dev/urandom | dd of="${disks[4]}" bs=64K seek=800 iflag=fullblock oflag=direct status=none
pdadm create nas --level 5 --gears 2,5 "${disks[@]:0:5}" >/dev/null
make_md 5 --chunk 64 --assume-clean
head -c 1M /dev/urandom >kept
dd if=kept of=/dev/md0 bs=1M seek=8 oflag=direct status=none
pdadm shift nas 2 --wait
start_verify 200ms
small=$(</sys/block/md0/size)
pdadm regear nas --gears 2,3,5 --replica-size 10%
holds '.gears == [2, 3, 5] and .member_bytes == 72 * 1024 * 1024'
refused shrink pdadm regear nas --replica-size full
mdadm --grow /dev/md0 --size max --assume-clean
(($(</sys/block/md0/size) > 2 * small))
pdadm shift nas 3 --wait
pdadm shift nas 2 --wait

echo "== Hosts and sleepers swap roles"
pdadm rotate nas
pdadm shift nas 2 --wait
end_verify
holds '[.disks[].role] == ["sleeper", "sleeper", "host", "host", "sleeper"]'
cmp -i 8M:0 -n 1M /dev/md0 kept

echo "== A cold read wakes only its own disk, and is then hot"
pdadm set nas linger_s=0 cycles_per_day=1000
udevadm settle
# This also stops the disks that still linger.
pdadm shift nas 2 --wait
await '[.disks[].power] | indices("active") == [2, 3]'
others=$(io_counts "${disks[0]}" "${disks[1]}")
cycles=$(field '.disks[4].cycles')
get /dev/paraid/nas/4 64K $((900 * 64))K >cold
await ".disks[4] | .power == \"standby\" and .woke_for == \"read\" and .cycles == $cycles + 1"
own=$(io_counts "${disks[4]}")
get /dev/paraid/nas/4 64K $((900 * 64))K | cmp - cold
echo "== The zeroes after it are known without a replica"
get /dev/paraid/nas/4 64K $((1100 * 64))K | cmp -n 64K - /dev/zero
[ "$(io_counts "${disks[0]}" "${disks[1]}" "${disks[4]}")" = "$others"$'\n'"$own" ]

echo "== A host dies, and nothing is lost"
# The small journal must have room even if each of md's pages gets a frame of its own.
for gear in top 2; do pdadm shift nas $gear --wait; done
head -c 512K /dev/urandom >journalled
dd if=journalled of=/dev/md0 bs=1M seek=8 oflag=direct conv=fsync status=none
holds '.gear == 2 and .journal_used_bytes > 0'
echo 1 >"/sys/block/${disks[2]##*/}/device/delete"
await '.gear == 5 and .members[2].failed'
echo 3 >/proc/sys/vm/drop_caches
cmp -i 8M:0 -n 512K /dev/md0 journalled
stop_all

echo "== With replica devices every disk sleeps while the array serves"
pdadm create nas --force --level 5 --gears 0,3 --replica-device "${disks[4]}" \
	--replica-device "${disks[5]}" "${disks[0]}" "${disks[1]}" "${disks[3]}" >/dev/null
dd if=kept of=/dev/paraid/nas/1 bs=1M seek=8 oflag=direct status=none
pdadm shift nas 0 --wait

echo "== The map survives a restart"
pdadm stop nas
pdadm assemble nas
udevadm settle
pdadm shift nas 0 --wait
holds '[.disks[].power] == ["standby", "standby", "standby", "active", "active"] and (.members | length) == 3'
before=$(io_counts "${disks[0]}" "${disks[1]}" "${disks[3]}")
dd if=/dev/paraid/nas/1 bs=1M skip=8 count=1 iflag=direct status=none | cmp - kept
dd if=kept of=/dev/paraid/nas/2 bs=1M seek=20 oflag=direct conv=fsync status=none
[ "$(io_counts "${disks[0]}" "${disks[1]}" "${disks[3]}")" = "$before" ]
echo 1 >"/sys/block/${disks[4]##*/}/device/delete"
await '.gear == 3 and .disks[3].failed and all(.members[]; .failed | not)'
cmp -i 21M:0 -n 1M "${disks[3]}" kept
