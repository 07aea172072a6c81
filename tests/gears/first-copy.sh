#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus scsi-debug --disks 4 --size 32M
# timeout: 600
# A new set sleeps before its replicas are built, skips them on blank disks, and has the journal that was asked for.
# shellcheck source=tests/lib.sh
. /repo/tests/lib.sh
hush_udev
create=(pdadm create nas --force --level 5 --gears "2,4")
member=/dev/paraid0d3
head -c 2M /dev/urandom >expected
verify() { dd if=$member bs=1M count=2 iflag=direct status=none | cmp - expected; }

echo "== Blank disks leave nothing to build"
for disk in "${disks[@]}"; do dd if=/dev/zero of="$disk" bs=1M count=32 oflag=direct status=none; done
"${create[@]}" --assume-clean --journal-size 8M "${disks[@]}"
holds '.stale_bytes == 0 and .covered_bytes == .replica_bytes and .journal_bytes > 4194304'
pdadm shift nas 2 --wait
dd if=$member bs=1M count=2 iflag=direct status=none | cmp - <(head -c 2M /dev/zero)
dd if=expected of=$member bs=1M oflag=direct conv=fsync status=none
is_stopped "${disks[3]}"

echo "== A journal that holds data shrinks without loss"
pdadm regear nas --journal-size 4M
holds '.journal_bytes <= 4194304'
verify
pdadm stop nas

echo "== Disks with data are copied after all, and a read of what is not covered wakes its disk"
[[ $("${create[@]}" --assume-clean "${disks[@]}" 2>&1) == *"is not blank"* ]]
pdadm set nas sync_kib_per_s=64 fill_s=0
dd if=expected of=$member bs=1M oflag=direct conv=fsync status=none
dd if=/dev/zero of=$member bs=1M seek=2 count=8 oflag=direct conv=fsync status=none
# With --wait it would build the replicas first.
pdadm shift nas 2
await '.disks[3].power == "standby" and .disks[3].confirmed == 1'
holds '.covered_bytes < .replica_bytes'
is_stopped "${disks[3]}"
verify
pdadm set nas sync_kib_per_s=100M
pdadm sync nas
holds '.covered_bytes == .replica_bytes'
verify
