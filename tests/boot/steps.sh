#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# An administrator's days, one to a boot, on a server that has the packages and no checkout.
# Disks 0 to 4 carry RAID-5 and ext4, and disks 5 and 6 carry RAID-1, compr and ext4.
set -Eeuo pipefail
exec 2>&1

give_up() {
	echo "failed at line $1: $2"
	cat /proc/mdstat
	journalctl --boot --no-pager --lines 40
	end o
}
# Usage: end SYSRQ_KEY
end() {
	# Changing a terminal's settings waits for its output to drain.
	stty -F /dev/ttyS1 sane
	echo "$1" >/proc/sysrq-trigger
}
trap 'give_up $LINENO "$BASH_COMMAND"' ERR

disk() { echo "/dev/disk/by-id/scsi-0QEMU_QEMU_HARDDISK_disk$1"; }
field() { pdadm status md0 --json | jq -r "$1"; }
sleepers_io() { for slot in 2 3 4; do cat "/sys/block/$(basename "$(realpath "$(disk $slot)")")/stat"; done; }
shifts_down() { until [ "$(field .gear)" = 2 ]; do sleep 1; done; }

write_files() {
	for folder in /srv/nas /srv/packed; do
		seq -f "$1 %g" 20000 >"$folder/$1"
		sync "$folder/$1" $folder
	done
}
check_files() {
	local name
	for name; do
		for folder in /srv/nas /srv/packed; do seq -f "$name %g" 20000 | cmp - "$folder/$name"; done
	done
}

came_back() {
	mountpoint /srv/nas
	mountpoint /srv/packed
	[ "$(cat /sys/block/md0/md/degraded)" = "$1" ]
	[ "$(field '[.members[] | select(.failed)] | length')" = "$1" ]
	systemctl is-active paraid-monitor@md0.service dev-paraid-md0-1.device dev-compr-packed.device
	[ -z "$(systemctl list-units --failed --plain --no-legend 'paraid*')" ]
}

create() {
	{
		printf '%s\n' "raiddev /dev/md0" "raid-level 5" "nr-raid-disks 5" "chunk-size 64k" "gears 2,3,5"
		for slot in 0 1 2 3 4; do printf 'device %s\nraid-disk %s\n' "$(disk $slot)" $slot; done
		printf '%s\n' "raiddev /dev/md1" "raid-level 1" "nr-raid-disks 2" "gears 2"
		for slot in 0 1; do printf 'device %s\nraid-disk %s\n' "$(disk $((slot + 5)))" $slot; done
	} >/etc/raidtab
	pdadm mkraid /dev/md0
	pdadm mkraid /dev/md1
	mdadm --detail --scan >>/etc/mdadm/mdadm.conf
	pdadm compr create packed /dev/md1
	mkfs.ext4 -q -L nas -E lazy_itable_init=0,lazy_journal_init=0 /dev/md0
	mkfs.ext4 -q -L packed /dev/compr/packed
	mkdir /srv/nas /srv/packed
	cat >>/etc/fstab <<-END
		LABEL=nas /srv/nas ext4 noatime,x-systemd.device-timeout=10min 0 2
		/dev/compr/packed /srv/packed ext4 noatime,x-systemd.device-timeout=10min 0 2
	END
	systemctl daemon-reload
	systemctl start srv-nas.mount srv-packed.mount
	pdadm set md0 short_window_s=1 medium_window_s=2 long_window_s=3 up_percent=100 cycles_per_day=1000
	shifts_down
	write_files create
}

reordered() {
	came_back 0
	check_files create
	shifts_down
	pdadm status

	# Neither a close after writing, nor a replay of udev's events, may reach a sleeper.
	local before
	udevadm settle
	before=$(sleepers_io)
	: >>"$(disk 4)"
	udevadm trigger --settle --subsystem-match block
	[ "$(sleepers_io)" = "$before" ]
	[ -e "$(disk 4)" ]
	came_back 0
	write_files reordered
	[ "$(field .gear)" = 2 ]
}

recovered() {
	came_back 0
	check_files create reordered
	shifts_down
}

other_kernel() {
	recovered
	write_files other_kernel
	pdadm shift md0 top --wait
	echo 3 >/proc/sys/vm/drop_caches
	check_files create other_kernel
	pdadm shift md0 auto
}

degraded() {
	came_back 1
	check_files create reordered other_kernel
	[ "$(field .gear)" = 5 ]
	pdadm status md0

	# What is stopped by hand stays stopped.
	systemctl stop srv-nas.mount srv-packed.mount
	udevadm settle
	pdadm stop --all
	udevadm trigger --settle --subsystem-match block
	[ -z "$(systemctl list-units --state activating,waiting --plain --no-legend 'paraid*')" ]
	[ "$(pdadm status --json | jq length)" = 0 ]
	sed -i '\| /srv/|d' /etc/fstab
}

manual=/usr/local/share/paraid-steps
# shellcheck source=tests/boot/walk-through.sh
. $manual/walk-through.sh

[[ $(</proc/cmdline) =~ paraid_step=([a-z_]+) ]]
step=${BASH_REMATCH[1]}
echo "paraid-guest: booted" >/dev/kmsg
echo "== $step, on Linux $(uname -r)"
udevadm settle
"$step"
echo "== passed"
case $step in
reordered | rebooted | lost_a_disk | reset) end b ;;
*) systemctl reboot ;;
esac
