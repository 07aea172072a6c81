#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --disks 1 --size 1M
# timeout: 600
# Devices that earlier versions left, closed or crashed, still check and open. Of format 1, the kernel
# wrote clean and crashed, and user space, with lzo-sys and the other reference codecs, wrote host.
# Those of format 2 have grown, and have patches. With `--share tests/compr`, it first makes those if
# they do not exist.
# shellcheck source=tests/compr/lib.sh
. /repo/tests/compr/lib.sh
hush_udev
modprobe loop
images=/repo/tests/compr
algorithms=(lzo lz4 zstd deflate none)

# The data must never change, since the images cannot.
pattern() { head -c 64K < <(seq -f "$1 %g" 99999); }
for ((mib = 0; mib < 5; mib++)); do
	pattern "${algorithms[mib]}" >part$mib
	dd if=part$mib of=clean bs=1M seek=$mib status=none
done
cp clean host
cp clean crashed
second_round() {
	pattern again | dd of="$1" bs=64K seek=$((2049 * 512)) iflag=fullblock oflag=seek_bytes conv=fsync,notrunc status=none
	dd if=/dev/zero of="$1" bs=32K seek=64 count=1 conv=fsync,notrunc status=none
}
second_round crashed

# A page of data, and one of zeros, in each of two ublocks.
patch() {
	local page
	for page in "${@:2}"; do
		dd if=<(pattern "page $page") of="$1" bs=4K seek="$page" count=1 iflag=fullblock conv=fsync,notrunc status=none
		dd if=/dev/zero of="$1" bs=4K seek=$((page + 1)) count=1 conv=fsync,notrunc status=none
	done
}
cp clean clean-2
patch clean-2 1 258
cp clean-2 crashed-2
patch crashed-2 512 1025

if [ -d /share ] && [ ! -e /share/clean-2.img.xz ]; then
	truncate --size 16M image
	loop=$(losetup --find --show image)
	pdadm compr create z "$loop" --set dirty_age_s=77
	for ((mib = 0; mib < 5; mib++)); do
		pdadm compr set z "algorithm=${algorithms[mib]}"
		put part$mib $mib
	done
	# The blocks must leave the ucache, or they would be written whole again.
	pdadm compr set z algorithm=lzo ucache_bytes=1M
	truncate --size 20M image
	losetup --set-capacity "$loop"
	pdadm compr grow z
	patch $z 1 258
	pdadm compr close z
	xz -1 <image >/share/clean-2.img.xz
	pdadm compr open z "$loop"
	patch $z 512 1025
	xz -1 <image >/share/crashed-2.img.xz
	pdadm compr close z
	rm image
	images=/share
fi

for name in clean crashed host clean-2 crashed-2; do
	echo "== $name"
	xz -dc "$images/$name.img.xz" >$name.img
	pdadm compr check $name.img --extract $name.plain
	cmp -n 4160K $name $name.plain
	pdadm compr open z "$(losetup --find --show $name.img)"
	holds '.settings.dirty_age_s == 77'
	cmp $name.plain $z
	pdadm compr close z
	pdadm compr check $name.img
done
