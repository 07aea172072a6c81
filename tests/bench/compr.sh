#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --disks 10 --size 1G,1G,4G,128M,128M,128M,2G,2G,2G,2G --bandwidth 0,0,0,20M,20M,0,0,0,0,0 --memory 2048M
# timeout: 3600
# compr beside the raw disk and dm-vdo: medians of interleaved runs, on emulated disks.
# shellcheck source=tests/compr/lib.sh
. /repo/tests/compr/lib.sh
# shellcheck source=tests/bench/lib.sh
. /repo/tests/bench/lib.sh
hush_udev
rounds=3

head -c 64M < <(tar -C /usr/src/linux --sort name -c fs net kernel || true) >text
head -c 64M /dev/urandom >noise
head -c 64M /dev/zero >zeros

declare -A top=([raw]=${disks[0]} [compr]=$z [vdo]=/dev/dm-0 [slow-raw]=${disks[3]} [slow-compr]=/dev/compr/slow)
declare -A bottom=([compr]=${disks[1]} [vdo]=${disks[2]})
declare -A results
pdadm compr create z "${disks[1]}" >/dev/null
pdadm compr create slow "${disks[4]}" >/dev/null
modprobe dm-vdo
vdoformat --uds-memory-size 0.25 --slab-bits 15 --logical-size 1G "${disks[2]}" >/dev/null
dmsetup create --noudevsync vdo --table \
	"0 $((1 << 21)) vdo V4 ${disks[2]} $((1 << 20)) 4096 32768 16380 compression on deduplication off"

now_us() { echo "${EPOCHREALTIME/./}"; }
ratio() { awk "BEGIN { printf \"%.3f\", $1 / ($2) }"; }
# shellcheck disable=SC2086 # One word for each round.
result() { median ${results[$1]}; }

# Usage: caches NAME UCACHE CCACHE
# Shrinking them first leaves them all but empty.
caches() {
	pdadm compr set "$1" ucache_bytes=256K ccache_bytes=256K
	pdadm compr set "$1" "ucache_bytes=$2" "ccache_bytes=$3"
}

# Usage: traffic PEER FILE MIB
traffic() {
	local before
	before=$(sectors written "${bottom[$1]}")
	put "$2" "$3" "${top[$1]}"
	# Either call writes out the metadata that is still in memory.
	if [ "$1" = vdo ]; then
		dmsetup suspend --noudevsync vdo
		dmsetup resume --noudevsync vdo
	else
		pdadm compr set "${top[$1]##*/}" dirty_percent=25
	fi
	ratio "($(sectors written "${bottom[$1]}") - $before)" 131072
}

echo "Bytes reaching the disk per byte written, metadata included"
mib=128
for file in text noise zeros; do
	echo "  $file: compr $(traffic compr $file $mib), dm-vdo $(traffic vdo $file $mib)"
	((mib += 64))
done
for algorithm in lz4 zstd deflate; do
	pdadm compr set z algorithm=$algorithm
	echo "  text with $algorithm: compr $(traffic compr text 128)"
done
pdadm compr set z algorithm=lzo

# Over ten times the default caches. Neither device gains from the repeats.
span=384
cat text text text text text text >corpus

# Usage: timed KEY MIB DD_OPERAND...
# Records the MB/s, by dd's clock, which leaves out the program's start.
timed() {
	local seconds
	seconds=$(dd bs=1M count="$2" "${@:3}" 2>&1 | awk '/copied/ { print $(NF - 3) }')
	results[$1]+=" $(ratio $(($2 << 20)) "$seconds * 1e6")"
}

# Usage: random PEER JOB read|write MIB
random() {
	local fields
	IFS=';' read -ra fields < <(fio --name random --filename "${top[$1]}" --size ${span}M --io_size "$4M" \
		--rw "rand$3" --bs 4k --direct 1 --ioengine libaio --iodepth 16 --end_fsync 1 \
		--buffer_compress_percentage 60 --randseed "$round" --minimal)
	results[$1 $2]+=" $((fields[7] + fields[48]))"
}

peers=(raw compr vdo)
for ((round = 1; round <= rounds; round++)); do
	for peer in "${peers[@]}"; do timed "$peer write" $span if=corpus of="${top[$peer]}" oflag=direct conv=fsync,notrunc; done
	caches z 4M 32M
	for peer in "${peers[@]}"; do timed "$peer read" $span if="${top[$peer]}" of=/dev/null iflag=direct; done
	for peer in "${peers[@]}"; do random "$peer" 4k-read read 64; done
	for peer in "${peers[@]}"; do random "$peer" 4k-write write 192; done
	caches z 4M 32M
	for peer in "${peers[@]}"; do random "$peer" 4k-reread read 64; done
	for peer in slow-raw slow-compr; do timed "$peer write" 64 if=text of="${top[$peer]}" oflag=direct conv=fsync,notrunc; done
	caches slow 4M 32M
	for peer in slow-raw slow-compr; do timed "$peer read" 64 if="${top[$peer]}" of=/dev/null iflag=direct; done
done
rm corpus

echo "Speed over $span MiB: MB/s in sequence (1 MiB at a time), IOPS at random (16 at a time)"
for job in write read 4k-read 4k-write 4k-reread; do
	echo "  $job: raw $(result "raw $job"), compr $(result "compr $job"), dm-vdo $(result "vdo $job");" \
		"compr/dm-vdo $(ratio "$(result "compr $job")" "$(result "vdo $job")")"
done
for job in write read; do
	echo "  throttled $job: raw $(result "slow-raw $job"), compr $(result "slow-compr $job");" \
		"compr/raw $(ratio "$(result "slow-compr $job")" "$(result "slow-raw $job")")"
done

reread() {
	local before
	before=$(sectors read "${disks[1]}")
	same text 0
	echo $((($(sectors read "${disks[1]}") - before) * 512))
}
put text 0
caches z 256K 32M
echo "Bytes read from the disk for 64 MiB of text, with a ccache of 32 MiB"
echo "  cold $(reread), again $(reread)"
pdadm compr close z
pdadm compr open z "${disks[1]}"
echo "  after close and open $(reread)"
pdadm compr close z

# Usage: overwrite SEED
overwrite() {
	fio --name overwrite --filename $z --size "$filled" --io_size $((2 * filled)) --rw randwrite \
		--norandommap --bs 16k --direct 1 --ioengine libaio --iodepth 16 --end_fsync 1 \
		--randseed "$1" --eta never --output /dev/null
}
pdadm compr create z "${disks[5]}" --force --set ucache_bytes=256K --set ccache_bytes=256K >/dev/null
filled=$(($(blockdev --getsize64 $z) * 80 / 100 >> 14 << 14))
dd if=<(cat noise noise || true) of=$z bs=1M count=$filled iflag=fullblock,count_bytes oflag=direct status=none
overwrite 1
before=$(sectors written "${disks[5]}")
overwrite 2
echo "Write amplification of random 16 KiB overwrites of noise, 80% full:" \
	"$(ratio "($(sectors written "${disks[5]}") - $before) * 512" $((2 * filled)))"
pdadm compr close z

# Usage: members_read DEVICE. Gives the MiB that RAID-5 reads for a file on ext4.
members_read() {
	local before disk
	total() { for disk in "${disks[@]:6}"; do sectors read "$disk"; done | paste -sd +; }
	mkfs.ext4 -qF -E lazy_itable_init=1,lazy_journal_init=1,nodiscard "$1"
	mount -o noinit_itable "$1" /mnt
	sync
	before=$(total)
	dd if=stream of=/mnt/stream bs=1M conv=fsync status=none
	ratio "($(total) - ($before))" 2048
	umount /mnt
}
head -c 32M noise | cat noise - >stream
mdadm --create /dev/md0 --quiet --run --assume-clean --bitmap none --level 5 --raid-devices 4 "${disks[@]:6}"
for ((round = 1; round <= 3; round++)); do
	results[plain]+=" $(members_read /dev/md0)"
	pdadm compr create z /dev/md0 --force >/dev/null
	results[striped]+=" $(members_read $z)"
	pdadm compr close z
done
echo "MiB that the members of a RAID-5 read for a file of 96 MiB: ext4 $(result plain), ext4 on compr $(result striped)"

modprobe loop
truncate --size 19T huge
loop=$(losetup --find --show huge)
pdadm compr create z "$loop" --size 16T >/dev/null
fio --name scatter --filename $z --io_size 48M --rw randwrite --norandommap --random_generator tausworthe64 \
	--bs 16k --direct 1 --end_fsync 1 --eta never --output /dev/null
cp --sparse=always huge crashed
pdadm compr close z
loop=$(losetup --find --show crashed)
before=$(free_kib) start=$(now_us)
pdadm compr open z "$loop"
echo "16 TiB, crashed after 3072 scattered writes: open takes $(ratio "($(now_us) - $start)" 1000000) s" \
	"and $(((before - $(free_kib)) >> 10)) MiB, caches included"
