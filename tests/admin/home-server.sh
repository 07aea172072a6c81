#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus scsi-debug --disks 4 --size 48M
# timeout: 600
# A machine as people have it: disks of unknown habits, partitions, LVM, a mirror of two, upgrades.
# shellcheck source=tests/scsi-lib.sh
. /repo/tests/scsi-lib.sh
sleeper=${disks[2]} shared=${disks[3]}
START_STOP=0x1b

echo "== probe stops and starts a disk, and writes nothing"
udevadm settle
written=$(io_counts "$sleeper" | cut -d ' ' -f 2-)
sg_start --readonly --stop "$sleeper"
pdadm probe --rest 0 "$sleeper" | tee report
[[ $(<report) == *"SCSI stop     stopped"*"TEST UNIT READY"*"stops and starts"* ]]
is_stopped "$sleeper" && exit 1
[ "$(io_counts "$sleeper" | cut -d ' ' -f 2-)" = "$written" ]

echo "== It starts the disk before it heeds a signal"
pdadm probe --rest 8 "$sleeper" &>report &
eventually contains report "trying SCSI stop"
until is_stopped "$sleeper"; do kill -0 $!; done
kill $!
wait $! && exit 1
is_stopped "$sleeper" && exit 1

echo "== It tells of a disk that will not stop, of one that cannot be read, and of flash"
verdict() { pdadm probe --rest 0 --json "$@" | jq -r '.disks[0].verdict'; }
inject "$sleeper" $START_STOP "$HARDWARE_ERROR"
[ "$(verdict "$sleeper")" = keeps-spinning ]
heal "$sleeper" $START_STOP
inject "$sleeper" $READ "$MEDIUM_ERROR"
refused "cannot be read" pdadm probe "$sleeper"
heal "$sleeper" $READ
echo 0 >"/sys/block/${sleeper##*/}/queue/rotational"
[ "$(verdict "$sleeper") $(verdict --flash "$sleeper")" = "flash stops" ]
echo 1 >"/sys/block/${sleeper##*/}/queue/rotational"

echo "== A mirror of two is told how to save power, and does"
refused "park_after_s=10m" pdadm create nas --level 1 --gears 1,2 "${disks[@]:0:2}"
[[ $(pdadm create nas --level 1 --gears 2 "${disks[@]:0:2}") == *park_after_s*"pdadm probe ${disks[*]:0:2}"* ]]
refused "No gear lets a disk sleep" pdadm doctor
mdadm --create /dev/md0 --quiet --run --level 1 --raid-devices 2 --metadata 1.2 --bitmap none \
	--assume-clean /dev/paraid/nas/{0,1}
head -c 1M /dev/urandom >expected
dd if=expected of=/dev/md0 bs=1M oflag=direct conv=fsync status=none
udevadm settle
pdadm set nas park_after_s=1
await '.gear == 0 and all(.disks[]; .power == "standby")'
is_stopped "${disks[0]}"
is_stopped "${disks[1]}"
dd if=/dev/md0 bs=1M count=1 iflag=direct status=none | cmp - expected
mdadm --quiet --stop /dev/md0
mdadm --zero-superblock /dev/paraid/nas/{0,1}
udevadm settle
pdadm stop nas
pdadm wipe "${disks[@]:0:2}"

echo "== A disk stops unless another of its partitions is in use"
mkdir -p /etc/udev/rules.d
cp /repo/tools/packaging/udev/59-paraid.rules /etc/udev/rules.d/
ln -s "$(command -v pdadm)" /usr/sbin/pdadm
udevadm control --reload
# Two partitions, of 40 and 4 MiB.
{
	head -c 446 /dev/zero
	printf '\0\0\0\0\xda\0\0\0\0\x08\0\0\0\x40\x01\0\0\0\0\0\x83\0\0\0\0\x48\x01\0\0\x20\0\0'
	head -c 32 /dev/zero
	printf '\x55\xaa'
} >table
udevadm settle
for disk in "${disks[@]}"; do dd if=table of="$disk" conv=fsync status=none; done
eventually ls "${disks[@]/%/2}" >/dev/null
udevadm settle
mkfs.ext2 -q "${shared}2"
mount -t ext4 "${shared}2" /mnt
refused "${shared}2 is mounted on /mnt" pdadm probe "$sleeper" "${shared}1"
exec 3<"${sleeper}2"
refused "${sleeper}2 is in use by \"bash\"" pdadm probe "$sleeper" 3<&-
exec 3<&-
modprobe loop
loop=$(losetup --find --show --read-only "$sleeper")
refused "$sleeper is in use by $loop" pdadm probe "$sleeper"
losetup --detach "$loop"
udevadm settle

pdadm create nas --level 5 --gears 2,4 "${disks[@]/%/1}"
mdadm --create /dev/md0 --quiet --run --level 5 --raid-devices 4 --chunk 64 --bitmap none \
	--assume-clean /dev/paraid/nas/{0..3}
vgcreate --quiet --yes pool /dev/md0
DM_DISABLE_UDEV=1 lvcreate --quiet --yes --name data --size 8M pool
udevadm settle
pdadm shift nas 2 --wait
is_stopped "$sleeper"
is_stopped "$shared" && exit 1
dd if=expected of=/dev/pool/data bs=1M oflag=direct conv=fsync status=none
cp expected /mnt
umount /mnt
refused "in use by /dev/paraid0d2" pdadm probe "$sleeper"
pdadm shift nas top --wait
udevadm settle
pdadm shift nas 2 --wait
is_stopped "$sleeper"
is_stopped "$shared"

echo "== It is started again once another partition is opened"
exec 3<"${shared}2"
runs() { ! is_stopped "$1"; }
eventually runs "$shared"
pdadm shift nas top --wait
holds 'all(.members[]; .failed | not)'
dd if=/dev/pool/data bs=1M count=1 iflag=direct status=none | cmp - expected
exec 3<&-

echo "== udev and a search for sets leave the whole disk alone"
partx --delete --nr 2 "$sleeper"
udevadm settle
pdadm shift nas 2 --wait
# Usage: unread COMMAND...
unread() {
	local before
	before=$(io_counts "$sleeper")
	"$@" >/dev/null
	[ "$(io_counts "$sleeper")" = "$before" ]
}
unread udevadm trigger --settle "$sleeper" "${sleeper}1"
[[ $(udevadm info "$sleeper") == *"S: disk/by-id/"*ID_PART_TABLE_TYPE=dos* ]]
unread pdadm assemble --scan
unread lsblk --fs

echo "== doctor's filters keep LVM and mdadm off the sleepers, and on the array"
unread lvs 2>/dev/null && exit 1
unread mdadm --examine --scan && exit 1
unread refused "Each LVM command" pdadm doctor
pdadm doctor | tee findings || true
{ echo "devices {" && sed -n '/^ *global_filter/,/^ *]$/p' findings && echo "}"; } >/etc/lvm/lvm.conf
grep -o 'DEVICE /.*' findings >>/etc/mdadm/mdadm.conf
unread lvs pool/data
unread mdadm --examine --scan
[[ $(mdadm --examine --scan) == ARRAY* ]]
pdadm doctor >findings
grep -E "LVM|mdadm" findings && exit 1
is_stopped "$sleeper"

echo "== A default kernel without the module is loud"
mkdir -p "/lib/modules/$(uname -r)/extra" image/{DEBIAN,boot,usr/lib/modules/99.1.0-test} lists/partial
touch "/boot/vmlinuz-$(uname -r)" "/lib/modules/$(uname -r)/extra/paraid.ko" image/boot/vmlinuz-99.1.0-test
echo extra/paraid.ko: >>"/lib/modules/$(uname -r)/modules.dep"
[ -z "$(pdadm doctor --kernel)" ]
[[ $(pdadm metrics) == *"has_module{release=\"$(uname -r)\"} 1"* ]]
printf '%s\n' "Package: image" "Version: 1" "Architecture: all" "Maintainer: none" "Description: none" \
	>image/DEBIAN/control
dpkg-deb --build -Znone image
cp /repo/tools/packaging/apt/99paraid /etc/apt/apt.conf.d/
# An empty package database spares the emulated CPU.
mkdir dpkg
touch dpkg/status
DEBIAN_FRONTEND=noninteractive apt-get install -o Dir::State::Lists="$PWD/lists" -o Dir::State::status="$PWD/dpkg/status" \
	-o DPkg::Options::=--admindir="$PWD/dpkg" ./image.deb 2>&1 | tee upgrade
[[ $(<upgrade) == *"Setting up image"*"WARNING"*"99.1.0-test is the default"*"boot $(uname -r)." ]]
refused "has no paraid module" pdadm doctor >/dev/null
[[ $(pdadm metrics) == *'paraid_default_kernel_has_module{release="99.1.0-test"} 0'* ]]
