#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --disks 1 --size 1M
# timeout: 600
# Devices that earlier versions left, closed or crashed, still check and open. The kernel wrote
# those two; user space, with lzo-sys and the other reference codecs, wrote the third.
# With `--share tests/compr`, it first makes the kernel's images if they do not exist.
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

if [ -d /share ] && [ ! -e /share/clean.img.xz ]; then
	images=/share
	truncate --size 16M image
	loop=$(losetup --find --show image)
	pdadm compr create z "$loop" --set dirty_age_s=77
	for ((mib = 0; mib < 5; mib++)); do
		pdadm compr set z "algorithm=${algorithms[mib]}"
		put part$mib $mib
	done
	pdadm compr set z algorithm=lzo
	pdadm compr close z
	xz -1 <image >/share/clean.img.xz
	pdadm compr open z "$loop"
	second_round $z
	xz -1 <image >/share/crashed.img.xz
	pdadm compr close z
	rm image
fi

for name in clean crashed host; do
	echo "== $name"
	xz -dc $images/$name.img.xz >$name.img
	pdadm compr check $name.img --extract $name.plain
	cmp -n 4160K $name $name.plain
	pdadm compr open z "$(losetup --find --show $name.img)"
	holds '.settings.dirty_age_s == 77'
	cmp $name.plain $z
	pdadm compr close z
done
