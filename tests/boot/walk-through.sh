#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The steps that follow the manual's walk-through. Partitions of disks 7 to 9 carry RAID-5, disks 10
# and 11 are the SSDs, disk 13 takes the place of disk 8, and disk 12 is added.
# shellcheck disable=SC2034 # The manual's commands use the variables.
# shellcheck source=tests/manual-lib.sh
. "${manual:?}/manual-lib.sh"
page=walk-through.md ssd1=$(disk 10) ssd2=$(disk 11) disk=$(disk 12)

holds() { [ "$(pdadm status nas --json | jq "$1")" = true ] || { pdadm status nas && pdadm why nas && false; }; }

# Usage: add_files FOLDER COUNT
add_files() {
	mkdir "/srv/$1"
	head -c $(($2 * 200))K /dev/urandom | split -b 200K - "/srv/$1/"
	sha256sum "/srv/$1"/* >>/root/sums
	sync
}

has_files() {
	echo 3 >/proc/sys/vm/drop_caches
	sha256sum --quiet --check /root/sums
}

# Usage: is_back [DISKS_MISSING]
is_back() {
	systemctl start srv.mount
	[ "$(findmnt --noheadings --output SOURCE /srv)" = "$(realpath /dev/paraid/nas.volume)" ]
	[ "$(</sys/block/md0/md/degraded)" = "${1:-0}" ]
	has_files
}

# Usage: write_asleep FOLDER
write_asleep() {
	pdadm shift nas 0 --wait
	add_files "$1" 10
	holds '.gear == 0 and .journal_used_bytes > 2000000 and ([.disks[] | select(.power == "active")] | length) == 2'
}

adopted() {
	local slot
	for slot in 7 8 9; do echo ',,raid' | sfdisk --quiet --label gpt "$(disk $slot)"; done
	udevadm settle
	mdadm --create /dev/md0 --quiet --run --level 5 --raid-devices 3 --bitmap internal "$(disk 7)"-part1 \
		"$(disk 8)"-part1 "$(disk 9)"-part1
	mdadm --wait /dev/md0 || true
	mdadm --detail --scan >/etc/mdadm/mdadm.conf
	mkfs.ext4 -q -E lazy_itable_init=0,lazy_journal_init=0 /dev/md0
	echo '/dev/md0 /srv ext4 defaults 0 2' >>/etc/fstab
	mount /srv
	add_files first 600

	follow "Adopt it"
	follow "Start it at boot"
	has_files
	write_asleep adopted
}

rebooted() {
	is_back
	write_asleep rebooted
}

# It follows a reset, so the journal has the only copy of the last files.
lost_a_disk() {
	is_back 1
	holds '.gear == 3 and .members[1].failed'
	page=faults.md slot=1 disk=$(disk 13) follow "A disk has died"
	until [ "$(</sys/block/md0/md/degraded)" = 0 ]; do sleep 1; done
	has_files
	write_asleep mended
}

reset() {
	is_back
	pdadm shift nas auto
	local blocks
	blocks=$(stat -f -c %b /srv)
	follow "Add a disk"
	mdadm --wait /dev/md0 || true
	follow "Use its room"
	local deadline=$((SECONDS + 180))
	until grep -q '"raid5 4 ' /var/lib/paraid/warmed/*; do
		((SECONDS < deadline))
		sleep 1
	done
	(($(stat -f -c %b /srv) > blocks * 14 / 10))
	has_files
	write_asleep grown
	dkms uninstall "paraid/$(dkms status paraid | sed -n '1s|paraid/\([^,]*\),.*|\1|p')" \
		-k "$(find /usr/lib/modules -mindepth 1 -maxdepth 1 -printf '%f\n' | sort -V | head -n 1)"
	sync
}

released() {
	if modprobe paraid; then false; fi
	follow "Give it back"
	[[ $(lsblk --inverse --noheadings --list --output TYPE /dev/md0 | sort | uniq -c | xargs) == "4 disk 2 part 1 raid5" ]]
	has_files
	mdadm --wait /dev/md0 || true
	echo check >/sys/block/md0/md/sync_action
	mdadm --wait /dev/md0 || true
	[ "$(cat /sys/block/md0/md/{degraded,mismatch_cnt} | xargs)" = "0 0" ]
}
