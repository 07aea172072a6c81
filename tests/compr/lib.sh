#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# What the compr scenarios share. Most work on one device, z.
# shellcheck source=tests/lib.sh
. /repo/tests/lib.sh
z=/dev/compr/z

# Usage: holds JQ_CONDITION [NAME]
holds() {
	local status
	status=$(pdadm compr status "${2:-z}" --json)
	jq -e "$1" <<<"$status" >/dev/null || { echo "$status" && false; }
}

# Usage: put FILE MIB [DEVICE]
put() { dd if="$1" of="${3:-$z}" bs=1M seek="$2" oflag=direct conv=fsync,notrunc status=none; }

# Usage: same FILE MIB [DEVICE]
same() {
	local bytes
	bytes=$(stat -c %s "$1")
	dd if="${3:-$z}" bs=1M skip="$2" count="$bytes" iflag=direct,count_bytes status=none | cmp - "$1"
}

# Usage: numbers FIRST MIB
numbers() { head -c "$2M" < <(seq -f 'line %g of some text' "$1" 999999 || true); }

free_kib() { awk '/^MemAvailable/ { print $2 }' /proc/meminfo; }
