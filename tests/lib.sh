#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# What the scenarios share. Each works on one set, nas, under /dev/md0.
set -euo pipefail
trap 'echo "failed at line $LINENO: $BASH_COMMAND"' ERR
# shellcheck disable=SC2034 # The scenarios use it.
read -ra disks <<<"${DISKS:?}"

field() { pdadm status nas --json | jq -r "$1"; }

# Usage: refused WORDS COMMAND...
refused() {
	local output
	if output=$("${@:2}" 2>&1); then output=accepted; fi
	echo "$output"
	[[ $output == *"$1"* ]]
}

make_md() {
	mdadm --create /dev/md0 --quiet --run --level "$1" --raid-devices 5 \
		--bitmap none "${@:2}" /dev/paraid/nas/*
	mdadm --wait /dev/md0 || true
}

stop_all() {
	udevadm settle
	mdadm --quiet --stop /dev/md0
	pdadm stop nas
}
