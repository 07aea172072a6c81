#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# What the scenarios and benchmarks of hints, plans and pins share. Their sets have two hosts.
# shellcheck source=tests/lib.sh
. /repo/tests/lib.sh

asleep() { await '.gear == 2 and ([.disks[2:][].power] | unique) == ["standby"]'; }

sleeper_counts() { io_counts "${disks[@]:2}"; }

# Usage: pinned_stays_asleep SECONDS
# Pins a directory on a set at 10%, then reads and overwrites it for at least that long.
pinned_stays_asleep() {
	pdadm create nas --level 5 --gears 2,5 --replica-size 10% "${disks[@]}"
	pdadm set nas cycles_per_day=1000 linger_s=1
	make_md 5 --chunk 64 --assume-clean
	pdadm shift nas 2
	serve_pinned ext4 "$1"
	serve_pinned xfs "$1"
}

serve_pinned() {
	echo "== A pinned directory on $1"
	case $1 in
	ext4) mkfs.ext4 -q -F -b 4096 -J size=8 -N 8192 -E lazy_itable_init=0,nodiscard /dev/md0 ;;
	xfs) mkfs.xfs -q -f -K /dev/md0 2>/dev/null ;;
	esac
	mount /dev/md0 /mnt
	mkdir -p /mnt/srv/www/many /tmp/www/many
	head -c 1M /dev/urandom >/tmp/www/large
	head -c 200K /dev/urandom | split -b 1K -a 20 - /tmp/www/many/
	# So many holes need a tree of extents.
	head -c 40K /dev/urandom | od -An -v -w1024 -tx8 | tr ' ' x |
		awk '{ printf "%s%14208s", $0, "" }' | tr ' ' '\0' >/tmp/www/sparse
	cp -r --sparse=always /tmp/www /mnt/srv
	pdadm pin /mnt/srv/www /mnt/srv/www/large
	pdadm pin --undo /mnt/srv/www/large

	# Pin filler until no more fits, so that nothing stays in the zone for being popular.
	local size_kib count=0
	mkdir /mnt/filler
	size_kib=$(field '(.hot_bytes - .pinned_bytes) / 1024 | floor')
	while ((size_kib >= 256)); do
		fallocate -l "${size_kib}K" "/mnt/filler/$((++count))"
		pdadm pin --no-wait --no-metadata "/mnt/filler/$count" >/dev/null 2>/tmp/refusal ||
			size_kib=$((size_kib / 4))
	done
	grep "as they were" /tmp/refusal
	pdadm pin --refresh >/dev/null
	pdadm pin --list --json | jq -e '.[0].files == 202 and (map(.cold_bytes) | add) == 0'
	# XFS would write the filler's metadata back later, and sync does not hurry that.
	fsfreeze --freeze /mnt
	fsfreeze --unfreeze /mnt
	pdadm sync nas
	asleep

	local before rounds=0 end=$((SECONDS + $2))
	before=$(sleeper_counts)
	while ((rounds++ < 2 || SECONDS < end)); do
		for file in /tmp/www/large /tmp/www/sparse /tmp/www/many/*aa; do
			dd if=/dev/urandom of=/tmp/block bs=1K count=1 status=none
			for copy in "$file" "/mnt/srv${file#/tmp}"; do
				dd if=/tmp/block of="$copy" conv=notrunc,fsync status=none
			done
		done
		sync
		echo 3 >/proc/sys/vm/drop_caches
		diff -r /tmp/www /mnt/srv/www
		if (($2 > 0)); then sleep 10; fi
	done
	field '"journal: \(.journal_used_bytes) of \(.journal_bytes) bytes; last shift: \(.reason)"'
	[ "$(sleeper_counts)" = "$before" ]
	echo "$((rounds - 1)) rounds of overwrites and reads, and no I/O on the sleepers"

	rm -r /mnt/srv /tmp/www
	pdadm pin --undo /mnt/srv/www
	refused "not one of the pins" pdadm pin --undo /mnt/srv/www
	pdadm pin --clear nas
	[ "$(field .pinned_bytes) $(pdadm pin --list)" = "0 " ]
	umount /mnt
}
