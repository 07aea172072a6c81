#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --disks 2 --size 32M --sectors 512,4096
# timeout: 900
# The commands, their refusals, and what a device does when it is full, damaged or huge.
# shellcheck source=tests/compr/lib.sh
. /repo/tests/compr/lib.sh
disk=${disks[0]}
numbers 1 4 >text
head -c 4M /dev/urandom >noise
head -c 4M /dev/zero >zeros

echo "== signatures and busy devices"
mkfs.ext4 -q "$disk"
refused ext4 pdadm compr create z "$disk"
refused "not a compr device" pdadm compr open z "$disk"
mount "$disk" /mnt
refused "mounted on /mnt" pdadm compr create z "$disk" --force
umount /mnt
pdadm compr create z "$disk" --force --set ccache_bytes=2M --set ucache_bytes=256K
refused "in use" pdadm compr open other "$disk"
refused "in use" pdadm compr check "$disk"
refused "choose another name" pdadm compr create z "${disks[1]}"
refused "in use" pdadm compr close z 9<$z
refused "in use" rmmod paraid

echo "== zeros, noise and text"
before=$(sectors written "$disk")
put zeros 0
[ "$(sectors written "$disk")" = "$before" ]
put noise 4
put text 0
holds '.zero_blocks == 256 and .raw_blocks == 256 and .compressed_blocks == 256 and .ratio < 0.7'
pdadm compr status z

echo "== a scan finds it, with a warm ccache"
pdadm compr close z
[ ! -e $z ]
refused "compr" pdadm compr create z "$disk"
pdadm assemble --scan
udevadm settle
before=$(sectors read "$disk")
same text 0
[ "$(sectors read "$disk")" = "$before" ]
same noise 4

echo "== discards and zeroing, by range"
blkdiscard --force --offset 1028K --length 1M $z 2>/dev/null
blkdiscard --force --zeroout --offset 512 --length 40K $z 2>/dev/null
cp text holed
dd if=zeros of=holed bs=4K seek=257 count=256 conv=notrunc status=none
dd if=zeros of=holed bs=512 seek=1 count=80 conv=notrunc status=none
same holed 0

echo "== user space decodes what each of the kernel's codecs wrote"
head -c 1M text >part
mib=8
for algorithm in lz4 zstd deflate none; do
	pdadm compr set z algorithm=$algorithm
	put part $((mib++))
done
pdadm compr set z ccache_bytes=256K
pdadm compr close z
pdadm compr check "$disk" --extract plain
cat holed noise part part part part | cmp -n 12M - plain

echo "== damage costs one block, and a lost superblock nothing"
hush_udev
marker=$(LC_ALL=C grep -abo -m1 -F 'line 20000 of some text' "$disk" | tail -1)
printf X | dd of="$disk" bs=1 seek="${marker%%:*}" conv=notrunc,fsync status=none
dd if=zeros of="$disk" bs=4K count=2 conv=notrunc,fsync status=none
refused "damaged: 16384 bytes" pdadm compr check "$disk"
pdadm compr open z "$disk"
refused "Input/output error" dd if=$z of=/dev/null bs=1M skip=11 count=1 iflag=direct
dd if=$z of=found bs=16K count=768 iflag=direct conv=noerror,sync status=none 2>/dev/null
cmp -l -n 12M found plain >differences || [ $? = 1 ]
[ "$(awk '{ print int(($1 - 1) / 16384) }' differences | uniq | wc -l)" = 1 ]
put part 11
pdadm compr close z
pdadm compr check "$disk"

echo "== a full device"
pdadm compr create z "${disks[1]}" --size 256M
fill() { for ((mib = 0; mib < 64; mib += 4)); do put noise $mib || return; done; }
refused "No space left" fill
same noise 16
put noise 0
blkdiscard --force --length 8M $z 2>/dev/null
put noise 100
same noise 100
pdadm compr close z

echo "== 16 TiB, on a disk that fails and comes back"
modprobe -a loop dm-mod
truncate --size 19T huge
loop=$(losetup --find --show huge)
table() {
	dmsetup load huge --table "0 $((19 << 31)) $*"
	dmsetup resume --noudevsync huge
}
dmsetup create --noudevsync huge --notable
table linear "$loop" 0
before=$(free_kib)
pdadm compr create z /dev/dm-0 --size 16T
for tib in 0 7 15; do put part $((tib << 20)); done
((before - $(free_kib) < 512 << 10))
table error
refused "Input/output error" put part 1
holds .read_only
refused "may be lost" pdadm compr close z
table linear "$loop" 0
pdadm compr open z /dev/dm-0
for tib in 0 7 15; do same part $((tib << 20)); done
pdadm compr close z
