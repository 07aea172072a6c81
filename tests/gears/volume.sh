#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus scsi-debug --disks 7 --size 40M
# timeout: 900
# The volume on an existing file system, through shifts, dead devices, growth and a shortage of memory.
# shellcheck source=tests/gears/lib.sh
. /repo/tests/gears/lib.sh
verified=$volume verified_at=44M

new_array() {
	mdadm --create /dev/md0 --quiet --run --level 5 --raid-devices 4 --chunk 64 --assume-clean \
		--bitmap internal "$@" /dev/paraid/nas/[0-3]
}

echo "== It is put on a file system, which only it then shows"
create=(pdadm create nas --level 5 --gears '0,4' --replica-device "${disks[4]}" --replica-device "${disks[5]}" "${disks[@]:0:4}")
[[ $("${create[@]}" --dry-run) == *"pdadm volume create nas"* ]]
"${create[@]}" >/dev/null
pdadm set nas warm_age_s=0
pdadm shift nas top
refused "no md array runs" pdadm volume create nas
new_array --size 20M
mkfs.ext4 -q -b 4096 -L home -E lazy_itable_init=0,lazy_journal_init=0,nodiscard /dev/md0 40M
mount /dev/md0 /mnt
add_files 1
refused "is mounted on /mnt" pdadm volume create nas
umount /mnt
pdadm volume create nas
refused "has a volume already" pdadm volume create nas
holds ".volume == \"$volume\" and .volume_state == \"direct\""
[ -z "$(wipefs /dev/md0)" ]
[ "$(blkid --cache-file /dev/null --match-token LABEL=home --output device)" = "$(realpath $volume)" ]
mount $volume /mnt
refused "is mounted on /mnt" pdadm volume remove nas
refused "is mounted on /mnt" pdadm stop nas

echo "== Writes reach no sleeping disk"
pdadm shift nas 0 --wait
before=$(io_counts "${disks[@]:0:4}")
add_files 2
put $volume 4K 50M
put $volume 512 $((50 * 1024 + 1))K
[ "$(io_counts "${disks[@]:0:4}")" = "$before" ]

echo "== Shifts, a dead SSD and a dead disk under fio"
start_verify 20ms
for gear in top 0; do pdadm shift nas $gear --wait; done
echo 1 >"/sys/block/${disks[4]##*/}/device/delete"
add_files 3
await '.gear == 4 and .disks[4].failed and .volume_state == "direct"'
pdadm replace nas 4 "${disks[6]}"
pdadm shift nas 0 --wait
add_files 4
inject "${disks[1]}" $ANY "$HARDWARE_ERROR"
pdadm shift nas top
add_files 5
await '.members[1].failed and .volume_state == "direct"'
end_verify
has_files 5
heal "${disks[1]}" $ANY
eventually contains /sys/block/md0/md/degraded 1
next=$(pdadm replace nas 1 "${disks[1]}")
${next##*Next: }
check_md

echo "== It follows the array's growth"
mdadm --grow /dev/md0 --size max --assume-clean
eventually cmp -s /sys/block/md0/size /sys/block/pdvol0/size
resize2fs $volume
pdadm shift nas 0 --wait

echo "== Writeback and drains go on with no memory to spare"
python3 - <<-'END' &
	import mmap, re, time
	free_kib = int(re.search(r"MemAvailable: *(\d+)", open("/proc/meminfo").read())[1])
	held = mmap.mmap(-1, (free_kib - 30000) * 1024, mmap.MAP_PRIVATE | mmap.MAP_POPULATE)
	open("full", "w").close()
	time.sleep(3600)
END
hog=$!
eventually test -e full
shifts=$(field .shifts)
dd if=<(yes || true) of=/mnt/large bs=1M count=60 iflag=fullblock conv=fsync status=none
kill $hog
holds ".shifts > $shifts"
cmp -n 60M /mnt/large <(yes || true)
umount /mnt

echo "== It stays stopped until md starts again, and nothing mounts or formats the array meanwhile"
pdadm volume stop nas
holds '.volume == null and .volume_state == "stopped"'
refused "bad superblock" mount -t ext4 /dev/md0 /mnt
before=$(get /dev/md0 1M 0 | cksum)
mkfs.ext4 -qF /dev/md0 || true
[ "$(get /dev/md0 1M 0 | cksum)" = "$before" ]
pdadm volume start nas
[ "$(blockdev --getro /dev/md0)" = 0 ]
pdadm volume stop nas
refused "is built on nas" pdadm attach nas /dev/md0 --force
refused "has the data of the volume" pdadm create other --level 1 --gears 2 /dev/md0 missing
refused "has the data of the volume" pdadm compr create other /dev/md0
refused "the volume is not running" pdadm shift nas 0 --wait
holds '.volume == null'
mdadm --quiet --stop /dev/md0
refused "is only stopped" pdadm volume remove nas --force
mdadm --quiet --assemble /dev/md0 /dev/paraid/nas/[0-3]
await_volume

echo "== It is taken off again"
pdadm shift nas 0 --wait
mount $volume /mnt
add_files 6
umount /mnt
pdadm volume remove nas
holds '.volume == null and .volume_state == "absent"'
[ "$(realpath /dev/disk/by-label/home)" = /dev/md0 ]
e2fsck -fn /dev/md0
mount /dev/md0 /mnt
has_files 6
umount /mnt
stop_all

echo "== With full replicas and with a hot zone on the hosts, under a partition table"
mkdir -p /etc/udev/rules.d
sed "s|/usr/sbin/pdadm|$(command -v pdadm)|" /repo/tools/packaging/udev/59-paraid.rules >/etc/udev/rules.d/59-paraid.rules
udevadm control --reload
for replicas in full 20%; do
	pdadm create nas --force --level 5 --gears 2,4 --replica-size $replicas "${disks[@]:0:4}" >/dev/null
	pdadm set nas warm_age_s=0
	new_array
	printf 'abcd\0\0\0\0\0\0\x83\0\0\0\0\x08\0\0\0\x80\0\0' | dd of=/dev/md0 bs=1 seek=440 status=none
	printf '\x55\xaa' | dd of=/dev/md0 bs=1 seek=510 conv=fsync status=none
	udevadm settle
	[ -e /dev/md0p1 ] || partx --add /dev/md0
	pdadm volume create nas
	[ ! -e /dev/md0p1 ]
	[ "$(realpath /dev/disk/by-partuuid/64636261-01)" = /dev/pdvol0p1 ]
	pdadm shift nas 2 --wait
	before=$(io_counts "${disks[@]:2:2}")
	put /dev/pdvol0p1 4K 5M
	get $volume 4K 6M | cmp - piece
	[ "$(io_counts "${disks[@]:2:2}")" = "$before" ]
	pdadm volume remove nas
	get /dev/md0p1 4K 5M | cmp - piece
	stop_all
done

echo "== LVM finds its volumes on it, and not on the array"
modprobe dm-mod
lvm=(--config 'devices { types = ["blkext", 1] filter = ["a|/dev/md0$|", "a|/dev/pdvol0$|", "r|.*|"] }
	activation { udev_sync = 0 udev_rules = 0 }')
pdadm assemble nas
udevadm settle
[ -n "$(ls /sys/block/paraid0d0/holders)" ] || mdadm --quiet --assemble /dev/md0 /dev/paraid/nas/[0-3]
wipefs --quiet --all --force /dev/md0
[ ! -e /dev/md0p1 ] || partx --delete /dev/md0
vgcreate "${lvm[@]}" home /dev/md0
pdadm volume create nas
udevadm settle
refused 'types = ["blkext", 1]' pdadm doctor
echo 'devices { types = ["blkext", 1] use_devicesfile = 1 }' >/etc/lvm/lvm.conf
mkdir -p /etc/lvm/devices
touch /etc/lvm/devices/system.devices
findings=$(refused "lvm lvmdevices --adddev $volume" pdadm doctor)
[[ $findings != *blkext* ]]
lvm lvmdevices --yes --adddev $volume
findings=$(pdadm shift nas top && refused "Top gear is held" pdadm doctor)
[[ $findings != *"LVM ignores"* ]]
vgs home
rm /etc/lvm/devices/system.devices
pdadm shift nas 2 --wait
lvcreate "${lvm[@]}" --yes --name data --size 8M home
[ -d /sys/block/dm-0/slaves/pdvol0 ]
put /dev/dm-0 4K 5M
vgchange "${lvm[@]}" --activate n home
pdadm volume stop nas
refused "not found" vgchange "${lvm[@]}" --activate y home
pdadm volume start nas
vgchange "${lvm[@]}" --activate y home
get /dev/dm-0 4K 5M | cmp - piece

echo "== More disks drop out than md can bear, and status leads back"
vgchange "${lvm[@]}" --activate n home
pdadm shift nas top --wait
for slot in 2 3; do
	inject "${disks[slot]}" $ANY "$HARDWARE_ERROR"
	get "/dev/paraid/nas/$slot" 4K 10M >/dev/null 2>&1 || true
	await ".members[$slot].failed"
done
[[ $(pdadm status nas) == *"pdadm volume stop nas"*"mdadm --stop /dev/md0"* ]]
pdadm volume stop nas
mdadm --quiet --stop /dev/md0
for slot in 2 3; do heal "${disks[slot]}" $ANY; done
for slot in 2 3; do pdadm replace nas $slot "${disks[slot]}"; done
udevadm settle
[ ! -e /sys/block/md0 ] || mdadm --quiet --stop /dev/md0
mdadm --quiet --assemble --force --run /dev/md0 /dev/paraid/nas/[0-3]
await_volume
vgchange "${lvm[@]}" --activate y home
get /dev/dm-0 4K 5M | cmp - piece

destroy_array() {
	vgchange "${lvm[@]}" --activate n home
	pdadm volume stop nas
	mdadm --quiet --stop /dev/md0
	mdadm --zero-superblock /dev/paraid/nas/[0-3]
}

echo "== Only force puts it on an array that was made anew"
destroy_array
new_array
refused "another array" pdadm volume start nas
pdadm volume start nas --force
vgchange "${lvm[@]}" --activate y home
get /dev/dm-0 4K 5M | cmp - piece

echo "== It is forgotten once its array is gone"
destroy_array
pdadm volume remove nas --force
holds '.volume_state == "absent"'
