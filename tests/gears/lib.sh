#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# What the scenarios of gears share.
# shellcheck source=tests/scsi-lib.sh
. /repo/tests/scsi-lib.sh

# Usage: put DEVICE BYTES OFFSET
# Writes new data, kept in the file `piece`, to the device and to the file `expected`.
put() {
	head -c "$2" /dev/urandom >piece
	dd if=piece of=expected bs="$2" seek="$3" oflag=seek_bytes conv=notrunc status=none
	dd if=piece of="$1" bs="$2" seek="$3" oflag=direct,seek_bytes conv=fsync status=none
}

# Usage: get DEVICE BYTES OFFSET
get() { dd if="$1" bs="$2" count=1 skip="$3" iflag=direct,skip_bytes status=none; }

volume=/dev/paraid/nas.volume

# The monitor starts it.
await_volume() {
	await '.volume != null'
	eventually test -e $volume
}

# Usage: add_files NAME... They are on /mnt, and fsynced.
add_files() {
	local file
	for file; do head -c 300K /dev/urandom >"/mnt/$file"; done
	(cd /mnt && sha256sum "$@" >>sums && sync "$@" sums .)
}

# Usage: has_files COUNT
has_files() {
	echo 3 >/proc/sys/vm/drop_caches
	(cd /mnt && sha256sum --quiet --check sums)
	[ "$(wc -l </mnt/sums)" = "$1" ]
}
