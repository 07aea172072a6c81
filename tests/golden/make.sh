#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Makes the golden images that do not exist yet, and never replaces one:
#   cargo xtask vm --disks 1 --share tests/golden --script tests/golden/make.sh
# shellcheck source=tests/golden/lib.sh
. /repo/tests/golden/lib.sh

pack() { tar -C /tmp/images --sparse --mtime @0 --sort name -c . | xz >"/share/$1.tar.xz"; }

# Usage: make_pair NAME DISKS LOWEST_GEAR CREATE_OPTION...
# After the first round the set is stopped. After the second it is copied as it runs.
make_pair() {
	local slot
	[[ ! -e /share/$1-clean.tar.xz ]] || return 0
	rm -rf /tmp/images
	mkdir /tmp/images
	for ((slot = 0; slot < $2; slot++)); do truncate --size 20M /tmp/images/disk$slot; done
	attach
	pdadm create nas --level 5 "${@:4}"
	pdadm set nas wake_timeout_s=77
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

# The digit is the format's version. Images without one have format 1.
make_pair gears2 4 2 --gears 2,3,4 /dev/loop{0..3}
make_pair hot2 4 2 --gears 2,4 --replica-size 30% /dev/loop{0..3}
make_pair devices2 6 0 --gears 0,4 --replica-device /dev/loop4 --replica-device /dev/loop5 /dev/loop{0..3}
