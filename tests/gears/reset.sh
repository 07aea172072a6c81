#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus virtio --disks 20 --size 32M
# timeout: 900
# boots: 3
# Fsynced files outlive a reset in each gear, and the loss of disks with it.
# shellcheck source=tests/lib.sh
. /repo/tests/lib.sh
hush_udev
export MDADM_NO_UDEV=1

# Four sets share the reset: each has a name, a level, gears, and the gear that it is in.
sets=("top 5 2,3,5 5" "middle 5 2,3,5 3" "low 5 2,3,5 2" "six 6 3,5 3")
use_set() {
	read -r set level gears gear <<<"${sets[$1]}"
	md=md$1 own=("${disks[@]:5*$1:5}")
}

verify_files() {
	mount "/dev/$md" /mnt
	(cd /mnt && sha256sum --quiet --check sums)
	[ "$(wc -l </mnt/sums)" = 3 ]
	umount /mnt
}

# Usage: survive_loss SLOT... It works on copies of the disks as the reset left them.
survive_loss() {
	local slot loops=() members=()
	for slot in 0 1 2 3 4; do
		if [[ " $* " == *" $slot "* ]]; then continue; fi
		cp "crashed$slot" "copy$slot"
		loops+=("$(losetup --find --show "copy$slot")")
		members+=("/dev/paraid/$set/$slot")
	done
	pdadm assemble "$set" --degraded "${loops[@]}"
	# md never starts an array that is both dirty and degraded unless it is forced to.
	mdadm --assemble --quiet --force --run "/dev/$md" "${members[@]}"
	verify_files
	for slot; do
		rm -f "copy$slot"
		truncate -s 32M "copy$slot"
		pdadm replace "$set" "$slot" "$(losetup --find --show "copy$slot")" >/dev/null
		mdadm --quiet "/dev/$md" --add "/dev/paraid/$set/$slot"
	done
	check_md
	mdadm --quiet --stop "/dev/$md"
	pdadm stop "$set"
	losetup --detach-all
	echo "$set: nothing lost without slots $*"
}

save_crashed() {
	for slot in 0 1 2 3 4; do dd if="${own[slot]}" of="crashed$slot" bs=1M conv=sparse iflag=direct status=none; done
}

case ${BOOT:?} in
1)
	for index in 0 1 2 3; do
		use_set "$index"
		pdadm create "$set" --level "$level" --gears "$gears" "${own[@]}" >/dev/null
		make_md "$level" --chunk 64 --assume-clean
		make_ext4
		mkdir "/mnt/$set"
		mount "/dev/$md" "/mnt/$set"
		pdadm shift "$set" "$gear" --wait
		(
			cd "/mnt/$set"
			for file in 1 2 3; do head -c 300K /dev/urandom >"$file"; done
			sha256sum 1 2 3 >sums
			sync 1 2 3 sums .
		)
		holds ".gear == $gear and (.gear == 5 or .journal_used_bytes > 0)"
	done
	echo b >/proc/sysrq-trigger
	;;
2)
	modprobe loop
	use_set 2
	save_crashed
	refused missing pdadm assemble low "${own[@]:1}"
	refused "too many" pdadm assemble low --degraded "${own[@]:2}"
	for slot in 0 1 2 3 4; do survive_loss "$slot"; done
	use_set 3
	save_crashed
	for pair in "0 1" "1 2" "0 4" "3 4"; do survive_loss "${pair% *}" "${pair#* }"; done

	for index in 0 1 2; do
		use_set "$index"
		pdadm assemble "$set" "${own[@]}"
		mdadm --assemble --quiet "/dev/$md" "/dev/paraid/$set/"*
		verify_files
		check_md
	done

	echo "== A reboot in a low gear leaves the members' own disks whole"
	mdadm --quiet --stop "/dev/$md"
	pdadm shift low 2 --wait
	dd if=<(seq 100000) of=/dev/paraid/low/4 bs=64K count=1 seek=64 iflag=fullblock oflag=direct status=none
	holds '.journal_used_bytes > 0'
	busybox reboot -nf
	;;
3)
	use_set 2
	cmp -n 64K -i 5M:0 "${own[4]}" <(seq 100000)
	pdadm assemble low "${own[@]}"
	holds '.disks[4].cycles_today >= 2 and .disks[0].cycles_today == 0'
	;;
esac
