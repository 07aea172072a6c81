#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus virtio --disks 3 --size 24M
# timeout: 600
# While the module's allocations fail, requests are refused cleanly and no data is lost.
# shellcheck source=tests/lib.sh
. /repo/tests/lib.sh
sleeper=/dev/paraid/nas/2
faults=/sys/kernel/debug/failslab
allowance=1000000

# Only allocations with the module's code on their stack fail.
mapfile -t code < <(grep ' [tT] .*\[paraid\]$' /proc/kallsyms | cut -d ' ' -f 1 | sort)
echo "0x${code[0]}" >$faults/require-start
printf '0x%x\n' $((0x${code[-1]} + 4096)) >$faults/require-end
echo 32 >$faults/stacktrace-depth
echo N >$faults/ignore-gfp-wait
echo 0 >$faults/verbose

# Usage: failing PERCENT COMMAND...
failing() {
	echo $allowance >$faults/times
	echo "$1" >$faults/probability
	"${@:2}"
	echo 0 >$faults/probability
	local failed=$((allowance - $(<$faults/times)))
	echo "$failed allocations failed"
	((failed > 0))
}

# Fails one allocation, later on each try, until a try needs none that late.
assemble_failing() {
	local bytes refusals=0 unused=0
	for ((bytes = 64; !unused; bytes *= 2)); do
		echo "$bytes" >$faults/space
		echo 1 >$faults/times
		echo 100 >$faults/probability
		pdadm assemble nas "${disks[@]}" || ((++refusals))
		echo 0 >$faults/probability
		unused=$(<$faults/times)
		if [ -e /dev/paraid0d0 ]; then pdadm stop nas; fi
	done
	echo 0 >$faults/space
	echo "refused $refusals times"
	((refusals > 1))
}

verify() {
	fio --name verify --filename "$1" --size 2M --rw randwrite --bsrange 4k-64k --direct 1 \
		--ioengine libaio --iodepth 8 --fsync 8 --verify crc32c --verify_state_save 0 \
		--eta never --output /dev/null "${@:2}"
}

hush_udev
pdadm create nas --level 5 --gears 2,3 "${disks[@]}"
pdadm stop nas

echo "== Assembly"
assemble_failing
pdadm assemble nas "${disks[@]}"

for gear in top 2; do
	echo "== I/O in gear $gear"
	pdadm shift nas $gear --wait
	failing 30 verify $sleeper --randseed ${#gear}
	pdadm shift nas top --wait
	verify $sleeper --randseed ${#gear} --verify_only
done
[ "$(field 'any(.members[]; .failed)')" = false ]
pdadm stop nas

# Whatever a refusal left behind now shows as a reference or a leak.
rmmod paraid
