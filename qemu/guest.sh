#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Brings up the disks and the module, then runs the job that xtask left in
# /run/job. The kernel logs to ttyS0, and the job has ttyS1 to itself.
set -euo pipefail

job=/run/job
export PATH=/usr/local/sbin:/usr/sbin:/usr/bin HOME=/root LC_ALL=C.UTF-8
read -r bus disk_count disk_mib sectors BOOT <"$job/machine"

exec >/dev/ttyS1 2>&1

finish() {
	echo "$?" >"$job/status"
	# Changing a terminal's settings waits for its output to drain.
	stty -F /dev/ttyS1 sane || true
	# No sync: a job may leave behind a device that never answers.
	busybox poweroff -nf
}
trap finish EXIT

load_disk_driver() {
	case $bus in
	virtio) modprobe virtio_blk ;;
	scsi) modprobe -a sd_mod virtio_scsi ;;
	ata) modprobe -a sd_mod ahci ;;
	scsi-debug)
		modprobe sd_mod
		local geometry=()
		case $sectors in
		512e) geometry=(physblk_exp=3) ;;
		4096) geometry=(sector_size=4096) ;;
		esac
		# scsi_debug says in its vital product data that it is flash, which paraid does not stop.
		# This flag has the kernel skip those pages, and so take it for a hard disk.
		echo $((1 << 26)) >/sys/module/scsi_mod/parameters/default_dev_flags
		# With one host for all, the disks would share their storage.
		modprobe scsi_debug per_host_store=1 add_host="$disk_count" \
			dev_size_mb="$disk_mib" ndelay=200000 lbpu=1 lbpws=1 "${geometry[@]}"
		;;
	esac
}

# Probing is asynchronous, so image order is the order of addresses, not names.
list_disks() {
	local disk
	for disk in /sys/block/[sv]d*; do
		[[ -e $disk ]] || continue
		if [[ $bus == virtio ]]; then
			echo "$(<"$disk/serial") /dev/${disk##*/}"
		else
			echo "$(basename "$(readlink "$disk/device")") /dev/${disk##*/}"
		fi
	done | sort -V | cut -d ' ' -f 2
}

wait_for_disks() {
	local found
	for _ in {1..300}; do
		mapfile -t found < <(list_disks)
		if ((${#found[@]} == disk_count)); then
			DISKS=${found[*]}
			return
		fi
		sleep 0.1
	done
	echo "guest: only ${#found[@]} of $disk_count disks appeared"
	return 1
}

# kmemleak reports only what is five seconds old and unchanged between two scans.
report_leaks() {
	local leaks=/sys/kernel/debug/kmemleak
	sleep 5
	echo scan >$leaks
	echo scan >$leaks
	cat $leaks >/run/leaks
	if [[ -s /run/leaks ]]; then
		echo "BUG: kmemleak found leaks" >/dev/kmsg
		head -n 100 /run/leaks
	fi
}

mkdir -p /dev/pts /dev/shm
mount -t devpts devpts /dev/pts
mount -t tmpfs tmpfs /dev/shm
ln -s /proc/self/fd /dev/fd
ln -s fd/0 /dev/stdin
ln -s fd/1 /dev/stdout
ln -s fd/2 /dev/stderr

mount -t debugfs debugfs /sys/kernel/debug

# Only the rules for disks are worth an emulated CPU's time.
unwanted=()
for rules in /usr/lib/udev/rules.d/*; do
	case ${rules##*/} in
	*-md-* | *-dm* | *-block.* | *-storage.* | *-default.* | *-drivers.* | *-systemd.*) ;;
	*) unwanted+=("$rules") ;;
	esac
done
rm "${unwanted[@]}"
/usr/lib/systemd/systemd-udevd --daemon --resolve-names=never >/dev/ttyS0 2>&1
load_disk_driver
wait_for_disks
export DISKS BOOT

# xtask judges the log from this line on; before it are the emulated CPU's quirks.
echo "paraid-guest: booted" >/dev/kmsg
if [[ -e /run/products ]]; then
	export PARAID_KO=/run/products/paraid.ko
	ln -s /run/products/pdadm /usr/local/sbin/
	# insmod does not load what a module depends on.
	modinfo -F depends "$PARAID_KO" | tr , ' ' | xargs -r modprobe -a
	insmod "$PARAID_KO"
fi
udevadm settle

cd /tmp
if [[ -e $job/script ]]; then
	stty -F /dev/ttyS1 -opost
	TERM=dumb NO_COLOR=1 PAGER=cat bash "$job/script" </dev/null
	if [[ -e /sys/kernel/debug/kmemleak ]]; then report_leaks; fi
else
	echo "Disks: $DISKS. Leave the shell to power off."
	TERM=xterm setsid --ctty --wait bash -i </dev/ttyS1
fi
