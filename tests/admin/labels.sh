#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --disks 4 --size 32M
# timeout: 600
# Whose a disk is: signatures, wiping, disks that were taken, and copies. Then the links under
# the packaged udev rules, and the stop of a deep stack.
# shellcheck source=tests/compr/lib.sh
. /repo/tests/compr/lib.sh
a=${disks[0]} b=${disks[1]} c=${disks[2]} d=${disks[3]}
modprobe -a loop dm_snapshot
hush_udev

create() { pdadm create nas --level 1 --gears 2 "$@" >/dev/null; }
kind() { blkid -p -o value -s TYPE "$1" || true; }
is_signed() { [ "$(kind "$1")" = xfs_external_log ]; }
clone() { dd if="$1" of="$2" bs=4M iflag=direct oflag=direct status=none; }
zero() { dd if=/dev/zero of="$1" bs="$2" count=1 seek="${3:-0}" oflag=direct status=none; }

# Makes the disk a member of a plain array, which leaves its first block alone.
take() {
	mdadm --create /dev/md0 --quiet --run --level 1 --raid-devices 2 --metadata 1.2 --bitmap none "$1" missing
	mdadm --quiet --stop /dev/md0
}

# Usage: map NAME TABLE. Gives the new device.
map() {
	dmsetup create --noudevsync "$1" --table "$2"
	echo "/dev/$(dmsetup info -c --noheadings -o blkdevname "$1")"
}

# Usage: spares DISK COMMAND... The command writes nothing to the disk.
spares() {
	local before
	before=$(sectors written "$1")
	"${@:2}"
	[ "$(sectors written "$1")" = "$before" ]
}

echo "== A set from before signatures gets one, and other tools see it"
create "$a" "$b"
is_signed "$a"
refused "in use by" pdadm wipe "$a"
pdadm stop nas
zero "$a" 4K 3
zero "$a" 4K $((31 * 256))
[ -z "$(kind "$a")" ]
pdadm assemble nas
pdadm stop nas
refused "signature detected" pvcreate "$a"

echo "== A clone is refused, and a replaced disk is no clone"
clone "$b" "$c"
spares "$c" refused "$b and $c both hold slot 1" pdadm assemble --incremental "$c"
pdadm assemble nas "$a" "$b"
pdadm stop nas
refused "$b and $c both hold slot 1" pdadm assemble --scan
spares "$c" refused "has no label" pdadm wipe "$c" "$d"
pdadm wipe "$c"
refused "no paraid superblock" pdadm examine "$c"
pdadm assemble nas
pdadm fail nas 1
mkswap --quiet "$c"
pdadm replace nas 1 "$c" --force
pdadm stop nas
is_signed "$c"
spares "$b" pdadm assemble nas
pdadm stop nas

echo "== A disk that was wiped or taken is absent"
wipefs --quiet --all "$b"
refused "has been wiped" pdadm examine "$b"
take "$c"
taken="has been taken by something else (linux_raid_member)"
spares "$c" refused "$taken" pdadm assemble nas
spares "$c" refused "holds something else" pdadm wipe "$c"
spares "$c" pdadm assemble nas --degraded "$a" "$c" 2>warnings
contains warnings "$c $taken"
spares "$c" refused "(linux_raid_member)" pdadm replace nas 1 "$c"
pdadm stop nas
mkfs.ext4 -q -F -E nodiscard "$a"
[ "$(kind "$a")" = ext4 ]

echo "== So is a partition whose whole disk was taken"
printf '\0\0\0\0\x83\0\0\0\0\x08\0\0\0\xc0\0\0' | dd of=whole bs=1 seek=446 status=none
printf '\x55\xaa' | dd of=whole bs=1 seek=510 status=none
truncate --size 32M whole
whole=$(losetup --find --show --partscan whole)
eventually test -b "${whole}p1"
pdadm compr create z "${whole}p1" >/dev/null
pdadm compr close z
is_signed "${whole}p1"
take "$whole"
spares "$whole" refused "linux_raid_member on $whole" pdadm compr open z "${whole}p1"

echo "== compr: an old device, its snapshot and its clone"
xz -dc /repo/tests/compr/clean.img.xz >old
old=$(losetup --find --show old)
pdadm assemble --incremental "$old"
pdadm compr close z
cp old large
truncate --size 320M large
refused "appears to contain" mkfs.xfs large
snapshot=$(map snapshot "0 32768 snapshot $old $d N 8")
origin=$(map origin "0 32768 snapshot-origin $old")
[[ $(pdadm assemble --incremental "$snapshot" 2>&1) == *"is a snapshot"* && ! -e $z ]]
pdadm assemble --incremental "$origin"
holds ".disk == \"$origin\""
pdadm compr close z
clone "$origin" "$b"
spares "$b" refused "$b and $origin both hold" pdadm assemble --incremental "$b"
pdadm compr open renamed "$origin"
spares "$b" refused "$b and $origin both hold" pdadm assemble --incremental "$b"
pdadm compr close renamed

echo "== compr: wiping is final, and a lost first block is not"
zero "$origin" 4K
pdadm compr open z "$origin"
pdadm compr close z
is_signed "$origin"
zero "$origin" 64K
refused "has been wiped" pdadm compr open z "$origin"
wipefs --quiet --all "$snapshot"
refused "has been wiped" pdadm compr open z "$snapshot" --force
dmsetup remove --noudevsync snapshot origin
pdadm wipe "$old" "$b"
refused "not a compr device" pdadm compr check "$old"
[ "$(grep -c PDCOMPR "$b" || true)" = 0 ]

echo "== stop --all unwinds compr, dm, compr, dm and md, and nothing else"
create --force "$a" "$b"
mdadm --create /dev/md0 --quiet --run --assume-clean --level 0 --chunk 64 --raid-devices 2 /dev/paraid/nas/[01]
lower=$(map lower "0 81920 linear /dev/md0 0")
beside=$(map beside "0 4096 linear /dev/md0 81920")
pdadm compr create y "$lower" --size 32M >/dev/null
pdadm compr create z "$(map upper "0 65536 linear /dev/compr/y 0")" >/dev/null
pdadm compr create apart "$(map foreign "0 32768 linear $old 0")" >/dev/null
mkfs.ext2 -q "$beside"
mount -t ext4 "$beside" /mnt
refused "$beside is mounted on /mnt" pdadm stop --all
[[ $(pdadm compr status --json) == "[]" && $(dmsetup ls | wc -l) == 3 ]]
umount /mnt
pdadm compr open y "$lower"
pdadm stop --all
[[ $(pdadm status --json) == "[]" && $(dmsetup ls) == foreign* && $(dmsetup ls | wc -l) == 1 ]]
dmsetup remove --noudevsync foreign

echo "== Links outlast udev's late removal of the last device"
create --force "$a" "$b"
pdadm stop nas
resume_udev
udevadm settle
mkdir -p /etc/udev/rules.d
cp /repo/tools/packaging/udev/*.rules /etc/udev/rules.d/
ln -sf "$(command -v pdadm)" /usr/sbin/pdadm
# udev handles each removal late, and leaves a file when it has. One takes as long as a spin-up.
cat >/etc/udev/rules.d/99-late.rules <<'END'
ACTION=="remove", KERNEL=="compr*", PROGRAM="/bin/sleep 8"
ACTION=="remove", KERNEL=="paraid0d1|compr*", PROGRAM="/bin/sh -c 'sleep 2; touch /tmp/removed'"
END
udevadm control --reload
udevadm trigger --action add --settle "$a"
[[ $(udevadm info "$a") == *paraid-assemble@* ]]

# Usage: links LINK COMMAND... By its end, udev has no removal left that could take the link.
links() {
	"${@:2}" >/dev/null
	[[ -b $1 ]]
	rm removed
}
pdadm assemble nas "$a" "$b"
pdadm stop nas
links /dev/paraid/nas/1 pdadm assemble nas "$a" "$b"
pdadm fail nas 1
links /dev/paraid/nas/1 pdadm replace nas 1 "$b"
pdadm compr create z "$old" --force >/dev/null
pdadm compr close z
links $z pdadm compr open z "$old"
udevadm settle
[[ -b $z && -b /dev/paraid/nas/1 ]]
hush_udev
pdadm compr close z
timeout 30 pdadm compr open z "$old"
[[ -b $z ]]
