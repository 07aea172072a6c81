#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus scsi --disks 10 --size 24M,24M,24M,24M,16M,16M,48M
# timeout: 900
# One array over the years, mounted throughout: another disk, SSDs, and larger disks in place of working ones.
# shellcheck source=tests/gears/lib.sh
. /repo/tests/gears/lib.sh
small=("${disks[@]:0:4}") ssds=("${disks[@]:4:2}") large=("${disks[@]:6}")

# Usage: then_md COMMAND... Runs the mdadm command that it prints.
then_md() {
	local next
	next=$("$@")
	echo "$next"
	${next##*Next: }
	await_md
}

sleeps_whole() {
	pdadm shift nas "$1" --wait
	add_files "file$((++files))"
	has_files $files
}
files=0

pdadm create nas --level 5 --gears 2,3 "${small[@]:0:3}" >/dev/null
mdadm --create /dev/md0 --quiet --run --level 5 --raid-devices 3 --chunk 64 --bitmap internal --assume-clean \
	--data-offset 2M /dev/paraid/nas/*
mkfs.ext4 -q -b 4096 -E nodiscard /dev/md0 12M
pdadm volume create nas >/dev/null
mount $volume /mnt
sleeps_whole 2

echo "== SSDs are attached, one at a time"
[[ $(pdadm attach nas "${ssds[0]}") == *"stays in top gear until it has 2"* ]]
refused "use gear 3" pdadm shift nas 0
refused "needs a replica device" pdadm detach nas "${ssds[0]}"
pdadm attach nas "${ssds[1]}"
sleeps_whole 0

echo "== Another disk, which md grows onto"
refused "is in nas already" pdadm add nas "${ssds[0]}"
verified=$volume verified_at=13M
start_verify 50ms
then_md pdadm add nas "${small[3]}"
holds '.gears == [0, 2, 4] and [.disks[4:][].path] == ["'"${ssds[0]}"'", "'"${ssds[1]}"'"]'
[ "$(</sys/block/md0/md/raid_disks)" = 4 ]
eventually cmp -s /sys/block/md0/size /sys/block/pdvol0/size
sleeps_whole 0

echo "== Each disk is replaced while it works, and md sees nothing"
modprobe loop
truncate -s 20M short
refused "too small" pdadm replace nas 0 "$(losetup --find --show short)"
for slot in 0 1 2; do
	refused "replace each disk" pdadm grow nas
	pdadm replace nas $slot "${large[slot]}"
	[ "$(ls "/sys/block/paraid0d$slot/slaves")" = "${large[slot]##*/}" ]
done
# The monitor ends a copy whose command has gone.
pdadm replace nas 3 "${large[3]}" &
until [ "$(field '.disks[3] | .successor != null or .path != "'"${small[3]}"'"')" = true ]; do :; done
kill $! || true
await ".disks[3].path == \"${large[3]}\""
end_verify
[[ $(</sys/block/md0/md/degraded) == 0 && $(dmesg) != *"Disk failure"* ]]
before=$(</sys/block/md0/size)
then_md pdadm grow nas
(($(</sys/block/md0/size) > 2 * before))
sleeps_whole 0

echo "== A working SSD is replaced, and a dead one detached"
pdadm wipe "${small[@]:0:2}"
pdadm replace nas 4 "${small[0]}"
sleeps_whole 0
echo 1 >"/sys/block/${small[0]##*/}/device/delete"
await '.disks[4].failed'
pdadm detach nas 4
pdadm attach nas "${small[1]}"
sleeps_whole 0
check_md

echo "== The disks that were replaced do not stand in the way of the next start"
umount /mnt
pdadm stop nas
pdadm assemble nas
udevadm settle
[ -n "$(ls /sys/block/paraid0d0/holders)" ] || mdadm --assemble /dev/md0 /dev/paraid/nas/*
await_volume
holds 'all(.disks[]; .failed | not)'
mount $volume /mnt
has_files $files
umount /mnt
pdadm stop nas

echo "== A spare"
pdadm create nas --force --level 1 --gears 2 "${small[@]:2:2}" >/dev/null
mdadm --create /dev/md0 --quiet --run --level 1 --raid-devices 2 --metadata 1.2 --bitmap none --assume-clean /dev/paraid/nas/*
then_md pdadm add nas "${large[3]}" --spare --force
[[ $(</sys/block/md0/md/raid_disks) == 2 && $(</sys/block/md0/md/dev-paraid0d2/state) == spare ]]
stop_all

echo "== Members do not grow past metadata at their ends, whether md runs or not"
pdadm create nas --force --level 1 --gears 2,3 "${large[@]:0:3}" >/dev/null
mdadm --create /dev/md0 --quiet --run --level 1 --raid-devices 3 --metadata 1.0 --bitmap none --assume-clean /dev/paraid/nas/*
refused "has metadata 1.0" pdadm regear nas --replica-size 25%
udevadm settle
mdadm --quiet --stop /dev/md0
refused "start the array first" pdadm attach nas "${small[2]}" --force
