#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus ata --disks 3 --size 64M
# boots: 3
# Suspend to RAM, reboot and power-off keep writes that nobody flushed, in compr on a sleeping member.
# shellcheck source=tests/compr/lib.sh
. /repo/tests/compr/lib.sh
hush_udev
for part in 0 1 2; do numbers $((part + 1)) 1 >"part$part"; done

# Usage: put_unflushed PART
put_unflushed() {
	pdadm shift nas 2 --wait
	dd if="part$1" of=$z bs=1M seek="$1" oflag=direct status=none
	holds '.dirty_bytes == 1048576'
}

case ${BOOT:?} in
1)
	pdadm create nas --level 5 --gears 2,3 "${disks[@]}" >/dev/null
	pdadm compr create z /dev/paraid0d2 --set dirty_age_s=86400 >/dev/null
	put_unflushed 0

	# The host's folders do not outlive a suspend, so the rest of this boot runs from memory.
	programs=("$(command -v busybox)" "$(command -v pdadm)")
	mapfile -t libraries < <(ldd "${programs[1]}" | grep -o '/[^ ]*')
	cp --parents --dereference "${programs[@]}" "${libraries[@]}" .
	for folder in dev proc sys run; do
		mkdir $folder
		mount --bind /$folder $folder
	done
	cat >asleep <<-'END'
		trap 'busybox reboot -nf' EXIT
		echo deep >/sys/power/mem_sleep
		# An alarm that rings before the machine sleeps would never wake it, so QEMU is given time.
		echo +15 >/sys/class/rtc/rtc0/wakealarm
		echo mem >/sys/power/state
		dmesg | grep "Waking up from system sleep state S3"
		dmesg | grep "gear 2 to 3: suspend"
		pdadm compr status z --json | grep '"dirty_bytes": *0,'
		pdadm shift nas 2 --wait
		dd if=part1 of=/dev/compr0 bs=1M seek=1 oflag=direct conv=notrunc
	END
	exec chroot . busybox sh -e asleep
	;;
2)
	pdadm assemble nas "${disks[@]}"
	pdadm compr open z /dev/paraid0d2
	for part in 0 1; do same "part$part" $part; done
	put_unflushed 2
	busybox poweroff -nf
	;;
3)
	modprobe loop
	pdadm compr check "$(losetup --find --show --offset 1M "${disks[2]}")" --extract plain
	cat part{0,1,2} | cmp -n 3M - plain
	;;
esac
