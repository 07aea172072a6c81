#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Makes the golden images that do not exist yet, and never replaces one:
#   cargo xtask vm --disks 1 --share tests/golden --script tests/golden/make.sh
# shellcheck source=tests/golden/lib.sh
. /repo/tests/golden/lib.sh

pack() { tar -C /tmp/images --sparse --mtime @0 --sort name -c . | xz >"/share/$1.tar.xz"; }

# Usage: make_set DISKS CREATE_OPTION...
make_set() {
	local slot
	rm -rf /tmp/images
	mkdir /tmp/images
	for ((slot = 0; slot < $1; slot++)); do truncate --size 20M /tmp/images/disk$slot; done
	attach
	pdadm create nas --level 5 "${@:2}"
	pdadm set nas wake_timeout_s=77
}

# Usage: make_pair NAME DISKS LOWEST_GEAR CREATE_OPTION...
# After the first round the set is stopped. After the second it is copied as it runs.
make_pair() {
	local slot
	[[ ! -e /share/$1-clean.tar.xz ]] || return 0
	make_set "$2" "${@:4}"
	for slot in 0 1 2 3; do first_round $slot /dev/paraid/nas/$slot; done
	# Reading draws the data into a hot zone.
	for slot in {0..3} {0..3}; do
		dd if="/dev/paraid/nas/$slot" of=/dev/null bs=64K count=48 iflag=direct status=none
	done
	pdadm shift nas "$3" --wait
	pdadm sync nas
	detach
	pack "$1-clean"

	attach
	pdadm assemble nas "${disks[@]}"
	pdadm shift nas "$3" --wait
	for slot in 0 1 2 3; do second_round $slot /dev/paraid/nas/$slot; done
	[ "$(field '"\(.gear) \(.journal_used_bytes > 0)"')" = "$3 true" ]
	pack "$1-crashed"
	detach
}

# The same through a volume, with slot 0's data.
make_volume_pair() {
	[[ ! -e /share/$1-clean.tar.xz ]] || return 0
	make_set 5 --gears 0,3 --replica-device /dev/loop3 --replica-device /dev/loop4 /dev/loop{0..2}
	mdadm --create /dev/md0 --quiet --run --level 5 --raid-devices 3 --chunk 64 --assume-clean --bitmap internal \
		--homehost any /dev/paraid/nas/*
	pdadm volume create nas
	first_round 0 /dev/paraid/nas.volume
	detach
	pack "$1-clean"

	attach
	pdadm assemble nas "${disks[@]}"
	start_volume
	pdadm shift nas 0 --wait
	second_round 0 /dev/paraid/nas.volume
	holds '.volume_state == "journalled" and .journal_used_bytes > 0'
	pack "$1-crashed"
	detach
}

# The digit is the format's version. Images without one have format 1.
make_pair gears2 4 2 --gears 2,3,4 /dev/loop{0..3}
make_pair hot2 4 2 --gears 2,4 --replica-size 30% /dev/loop{0..3}
make_pair devices2 6 0 --gears 0,4 --replica-device /dev/loop4 --replica-device /dev/loop5 /dev/loop{0..3}
make_volume_pair volume2
