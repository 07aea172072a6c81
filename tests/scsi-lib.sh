#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Makes scsi_debug disks misbehave.
# shellcheck source=tests/lib.sh
. /repo/tests/lib.sh

# shellcheck disable=SC2034 # The scenarios use them.
TEST_UNIT_READY=0x00 READ=0x28 WRITE=0x2a ANY=0xff
# shellcheck disable=SC2034
BECOMING_READY="0x02 0x04 0x01" MEDIUM_ERROR="0x03 0x11 0x00" HARDWARE_ERROR="0x04 0x44 0x00"

errors_of() {
	local address
	address=$(readlink "/sys/block/${1##*/}/device")
	echo "/sys/kernel/debug/scsi_debug/${address##*/}/error"
}

# Usage: inject DISK OPCODE SENSE [TIMES]. Without TIMES it lasts until heal.
inject() { echo "2 ${4:+-}${4:-1} $2 0x00 0x00 0x02 $3" >"$(errors_of "$1")"; }

heal() { echo "- 2 $2" >"$(errors_of "$1")"; }
