#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# One trace goes to the module and to pdadm sim. Their shifts and each disk's I/O must agree.
# vm: --disks 5 --size 64M --iops 100
# timeout: 400
# shellcheck source=tests/lib.sh
. /repo/tests/lib.sh

# With up_percent=100 only a queue shifts up, and only the burst has one, however slow the guest is.
settings=(short_window_s=1 medium_window_s=2 long_window_s=3 queue_ms=1500 up_percent=100)
cd /tmp
printf '%s\n' 'active_w 12' 'idle_w 8' 'standby_w 1' 'spin_up_s 0' 'spin_up_j 0' \
	'access_ms 10' 'transfer_mb_s 200' >profile

# Usage: requests ACTION BYTES COUNT FIRST_US GAP_US. The places are scattered over 64 MiB.
requests() {
	for ((n = 0; n < $3; n++)); do
		echo "$(($4 + n * $5)) /dev/md0 $1 $(((n * 389 + $2 / 512) % 1024 * 65536 / $2 * $2)) $2"
	done
}
iolog() { printf '%s\n' 'fio version 3 iolog' '0 /dev/md0 add' '0 /dev/md0 open' "$(cat "$@")"; }

requests read 512 1 0 0 >first
# Whole chunks, which are too long to be read ahead.
requests read 262144 120 10000000 50000 >quiet
requests write 4096 40 16000000 50000 >writes
# Only the hosts' own chunks: how much of a replica is read ahead in a burst depends on the guest's speed.
requests read 512 3000 20000000 40 | awk '$4 / 262144 % 5 < 2' >burst
requests read 512 1 90000000 0 >last
simulate() {
	iolog first "$@" last | pdadm sim - --gears 2,5 --chunk 256K --disk-size 64M \
		--profile profile "${settings[@]/#/--set=}" --json
}
simulate quiet writes burst >simulated
# md's reads for the writes meet on a host, and are read ahead, by chance. So reads are compared without them.
simulate quiet burst >simulated-reads

replay() {
	iolog "$1" >log
	fio --name replay --read_iolog log --replay_no_stall 1 --direct 1 --ioengine libaio \
		--iodepth "$2" --output /dev/null
}
counters() {
	for disk in "${disks[@]}"; do
		echo $(($(sectors read "$disk") * 512)) $(($(sectors written "$disk") * 512))
	done
}
shifts() { dmesg | sed -n 's/.*gear [0-9]* to \([0-9]*\): .*/\1/p' | paste -sd ' '; }
await_shifts() { until [[ $(shifts) == "$1"* ]]; do sleep 0.5; done; }

pdadm create nas --level 5 --gears 2,5 "${disks[@]}"
pdadm shift nas top
make_md 5 --chunk 256K --data-offset 1M --assume-clean
# How often md marks itself clean would depend on the guest's speed, and udev's probes are not in the trace.
echo 0 >/sys/block/md0/md/safe_mode_delay
udevadm settle
hush_udev
pdadm sync nas
pdadm set nas "${settings[@]}"
pdadm shift nas auto
await_shifts 2

counters >before
replay quiet 1
counters >before-writes
replay writes 1
counters >after-writes
[[ $(shifts) == 2 ]]
replay burst 64
await_shifts '2 5 2'
counters >after

[[ $(shifts) == "$(jq -r '[.policies.paraid.first_shifts[].gear] | join(" ")' simulated)" ]]
paste before after <(jq '.policies.paraid.disks[].read_bytes' simulated-reads) \
	<(jq '.policies.paraid.disks[].written_bytes' simulated) before-writes after-writes | awk '
	function compare(what, real, simulated) {
		printf "disk %d %s: %d KiB, simulated %d\n", NR - 1, what, real / 1024, simulated / 1024
		# The fixed part is for superblocks and ledgers.
		if ((real - simulated) ^ 2 > (0.05 * simulated + 49152) ^ 2) differs = 1
	}
	{ compare("read", $3 - $1 - ($9 - $7), $5); compare("wrote", $4 - $2, $6) }
	END { exit differs || NR != 5 }'
resume_udev
stop_all
