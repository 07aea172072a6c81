#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus virtio --disks 9 --size 20M
# timeout: 900
# boots: 2
# Arrays become sets in place, and after a reset go back to plain md without the module.
# shellcheck source=tests/lib.sh
. /repo/tests/lib.sh

parts=("${disks[0]}1" "${disks[1]}1" "${disks[2]}1")
ssds=(--replica-device "${disks[3]}" --replica-device "${disks[4]}")
others=("${disks[@]:5}")
adopt=(pdadm adopt nas /dev/md0 --yes)

# Usage: new_array LEVEL DISKS OPTION... DEVICE...
new_array() {
	mdadm --create "/dev/$md" --quiet --run --assume-clean --bitmap "${bitmap:-none}" \
		--data-offset "${gap:-2M}" --level "$1" --raid-devices "$2" "${@:3}"
}

stop_array() { mdadm --quiet --stop "/dev/$md"; }

# Each disk's last MiB is where a created set has its backup superblock and its marker.
stamp() { dd if=stamp of="/dev/$md" bs=1M seek=$(($(size) - $(stat -c %s stamp))) oflag=direct,seek_bytes status=none; }
is_stamped() { dd if="/dev/$md" bs=1M skip=$(($(size) - $(stat -c %s stamp))) iflag=direct,skip_bytes status=none | cmp - stamp; }
size() { echo $(($(<"/sys/block/$md/size") * 512)); }
seq -f %0127g 24576 >stamp

# Usage: untouched WORDS COMMAND...
untouched() {
	local before
	before=$(io_counts "${disks[@]}" | cut -d ' ' -f 2)
	refused "$@"
	[ "$(io_counts "${disks[@]}" | cut -d ' ' -f 2)" = "$before" ]
}

# Usage: release NAME OPTION... Runs the command that it prints.
release() {
	local next
	next=$(pdadm release --yes "$@")
	echo "$next"
	${next##*Next: }
}

add_files() {
	local file
	for file; do head -c 300K /dev/urandom >"/mnt/$md/$file"; done
	(cd "/mnt/$md" && sha256sum "$@" >>sums && sync "$@" sums .)
}

# Usage: verify_files COUNT
verify_files() {
	mount "/dev/$md" /mnt
	(cd /mnt && sha256sum --quiet --check sums)
	[ "$(wc -l </mnt/sums)" = "$1" ]
	umount /mnt
}

# Usage: map_disk sound|broken. If broken, /dev/mapper/weak takes no write where md has its superblock.
map_disk() {
	local disk=${others[2]} writes
	writes=$([ "$1" = sound ] && echo "$disk" || echo /dev/mapper/broken)
	printf '%s\n' "0 8 linear $disk 0" "8 8 delay $disk 8 0 $writes 8 0 $disk 8 0" \
		"16 40944 linear $disk 16" | dmsetup load weak
	dmsetup resume weak
}

if [ "${BOOT:?}" = 2 ]; then
	rmmod paraid
	echo "== An adopted set is released after a reset, without the module"
	untouched "use --degraded" pdadm release nas --yes "${parts[@]:1}" "${disks[@]:3:2}"
	release nas
	verify_files 3
	is_stamped
	check_md
	refused "no paraid superblock" pdadm examine "${parts[0]}"
	[ -z "$(wipefs "${disks[@]:3:2}")" ]
	[ "$(wipefs --noheadings --output TYPE "${parts[0]}")" = linux_raid_member ]

	echo "== So is a created one, although a disk is missing"
	md=md1
	release made --degraded "${others[@]:1:2}"
	verify_files 1
	pdadm wipe "${others[0]}"
	mdadm --quiet /dev/md1 --add "${others[0]}"
	check_md
	exit
fi

echo "== What cannot be adopted is refused"
mdadm --create /dev/md0 --quiet --run --assume-clean --bitmap none --level 1 --raid-devices 2 \
	--metadata 1.0 "${others[@]:0:2}"
untouched "has metadata 1.0" "${adopt[@]}"
stop_array
gap=1M new_array 1 2 "${others[@]:0:2}"
untouched "data offset is 1024 KiB" "${adopt[@]}"
stop_array
new_array 5 3 "${others[@]:0:2}" missing
untouched "is degraded" "${adopt[@]}"
stop_array
new_array 1 2 "${others[@]:0:2}"
echo 0 >/sys/block/md0/md/sync_max
echo check >/sys/block/md0/md/sync_action
eventually contains /proc/mdstat check
refused "is busy with a check" "${adopt[@]}"
stop_array

echo "== The plan tells what LVM will need for a volume"
new_array 1 2 "${others[@]:0:2}"
pvcreate --quiet /dev/md0
udevadm trigger --settle /dev/md0
[[ $("${adopt[@]}" --dry-run "${ssds[@]}") == *'types = ["blkext", 1]'* ]]
wipefs --quiet --all /dev/md0
plan=$("${adopt[@]}" --dry-run "${ssds[@]}")
[[ $plan != *LVM* ]]
stop_array

echo "== A program that udev runs on the array is waited for"
new_array 1 2 "${others[@]:0:2}"
mkdir -p /etc/udev/rules.d
cat >/etc/udev/rules.d/99-slow.rules <<'END'
KERNEL=="md0", TEST=="/tmp/slow", PROGRAM="/bin/sh -c 'exec </dev/md0; rm /tmp/slow; sleep 12'"
END
udevadm control --reload
for command in "${adopt[*]}" "pdadm release nas --yes"; do
	touch slow
	echo change >/sys/block/md0/uevent
	eventually test ! -e slow
	$command >/dev/null
done
udevadm settle
[ ! -e /sys/block/md0 ] || stop_array

echo "== Each level is adopted and released"
# udev starts an array that has a name as md127.
for shape in "0 4 --name data" "1 4" "4 3 --spare-devices 1" "6 4" "10 4 --layout f2"; do
	# shellcheck disable=SC2086 # It holds several options.
	new_array $shape "${others[@]}"
	stamp
	before=$(size)
	[[ $("${adopt[@]}") == *"can only park"*"pdadm probe"*"In fstab"*"In mdadm.conf"* ]]
	[ "$(size) $(cd /sys/block/md0/slaves && echo *)" = "$before paraid0d0 paraid0d1 paraid0d2 paraid0d3" ]
	is_stamped
	if [ "$shape" = "6 4" ]; then
		refused "no room for replicas" pdadm regear nas --gears 3,4
		pdadm set nas short_window_s=1 medium_window_s=1 long_window_s=1 park_after_s=1
		await '.gear == 0'
		stamp
	elif [ "$shape" = "1 4" ]; then
		pdadm fail nas 3
		next=$(pdadm replace nas 3 "${disks[3]}")
		${next##*Next: }
		await_md
		pdadm wipe "${others[3]}"
	fi
	release nas
	[ "$(size)" = "$before" ]
	is_stamped
	stop_array
done

echo "== A second run ends what the first could not"
modprobe dm-delay
dmsetup create broken --table "0 16 error"
mdadm --zero-superblock "${others[@]}" "${disks[3]}"
dmsetup create weak --notable
map_disk sound
new_array 5 3 "${others[@]:0:2}" /dev/mapper/weak
stamp
mdadm --readonly /dev/md0
map_disk broken
refused "the adoption is unfinished" "${adopt[@]}"
refused "was cut short" pdadm assemble nas --degraded
map_disk sound
"${adopt[@]}"
is_stamped
stop_all
map_disk broken
refused "cannot write" pdadm release nas --yes
refused "was cut short" pdadm assemble nas --degraded
map_disk sound
release nas
is_stamped
stop_array
dmsetup remove --retry weak broken

echo "== A RAID-5 on partitions of an odd size gets gear 0"
for disk in "${disks[@]:0:3}"; do
	printf '\0\0\0\0\xfd\0\0\0\0\x08\0\0\xe5\x97\0\0' | dd of="$disk" bs=1 seek=446 status=none
	printf '\x55\xaa' | dd of="$disk" bs=1 seek=510 conv=fsync status=none
	udevadm settle
	[ -e "${disk}1" ] || partx --add "$disk"
done
bitmap=internal new_array 5 3 --chunk 16 "${parts[@]}"
mkfs.ext4 -q -b 4096 -E nodiscard /dev/md0 24M
stamp
before=$(size)
mkdir /mnt/md0 /mnt/md1
mount /dev/md0 /mnt/md0
add_files 1
refused "is mounted on /mnt/md0" "${adopt[@]}" "${ssds[@]}"
umount /mnt/md0
mdadm --readonly /dev/md0
untouched "use --yes" pdadm adopt nas /dev/md0 "${ssds[@]}" </dev/null
writes=$(io_counts "${disks[@]}" | cut -d ' ' -f 2)
[[ $("${adopt[@]}" "${ssds[@]}" --dry-run) == *"These will be erased"* ]]
[ "$(io_counts "${disks[@]}" | cut -d ' ' -f 2)" = "$writes" ]
untouched "at least 2 replica devices" "${adopt[@]}" "${ssds[@]:0:2}"
"${adopt[@]}" "${ssds[@]}" --no-volume
[ "$(size)" = "$before" ]
cmp -n 4 -i 4096:0 /var/lib/paraid/nas-"$(field .uuid)"/0-* <(printf '\xfc\x4e\x2b\xa9')
stop_all
pdadm assemble nas
"${adopt[@]}"
pdadm set nas warm_age_s=0
md=pdvol0
mkdir /mnt/$md
mount /dev/$md /mnt/$md
refused "is mounted on /mnt/$md" pdadm release nas --yes
pdadm shift nas 0 --wait
is_stamped
add_files 2 3
holds '.gears == [0, 3] and .gear == 0 and .journal_used_bytes > 0'

echo "== A created set is in its low gear too"
set=made md=md1
pdadm create made --level 5 --gears 2,3 --force "${others[@]:0:3}" >/dev/null
mdadm --create /dev/md1 --quiet --run --level 5 --raid-devices 3 --bitmap internal /dev/paraid/made/*
await_md
make_ext4
mount /dev/md1 /mnt/md1
pdadm shift made 2 --wait
add_files 1
holds '.gear == 2 and .journal_used_bytes > 0'
echo b >/proc/sysrq-trigger
