#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus scsi-debug --disks 4 --size 32M
# timeout: 600
# A raidtab with a spare and a failed disk, the monitor beside md, and the views.
# shellcheck source=tests/lib.sh
. /repo/tests/lib.sh
md=/sys/block/md127/md

# Usage: await_prefix FILE PREFIX
await_prefix() { until [[ $(<"$1") == "$2"* ]]; do sleep 0.2; done; }
holds_top() { until [ "$(field .md_hold)" = "$1" ]; do sleep 0.2; done; }

echo "== A raidtab whose failed disk joins later"
printf '%s\n' "raiddev /dev/md/nas" "raid-level 5" "nr-raid-disks 3" "nr-spare-disks 1" "chunk-size 64" "gears 2,3" \
	"device ${disks[0]}" "raid-disk 0" "device ${disks[1]}" "failed-disk 1" \
	"device ${disks[3]}" "spare-disk 0" "device ${disks[2]}" "parity-disk 0" >raidtab
mkswap --quiet "${disks[1]}"
[[ $(pdadm mkraid -c raidtab --dry-run /dev/md/nas) == *"--spare-devices=1"*"/0 missing "* ]]
refused "no paraid superblock" pdadm examine "${disks[0]}"
pdadm mkraid -c raidtab /dev/md/nas
echo idle >$md/sync_action
await_prefix $md/degraded 0
refused "holds a signature (swap)" pdadm replace nas 1 "${disks[1]}"
refused "a slot has failed" pdadm replace nas 0 "${disks[1]}"
next=$(pdadm replace nas 1 "${disks[1]}" --force)
[[ $next == *"Next: mdadm /dev/md127 --add /dev/paraid/nas/1" ]]
${next##*Next: }

echo "== A check that begins in a low gear reads the platters"
pdadm sync nas
# Only this disk's platter is wrong: its replica is as md wrote it.
start=$((2048 + $(<$md/dev-paraid0d2/offset)))
dd if=/dev/urandom of="${disks[2]}" bs=4096 seek=$((start / 8)) count=1 oflag=direct status=none
udevadm settle
pdadm shift nas 2 --wait
monitor=$(pgrep -f "pdadm monitor nas")
kill -STOP "$monitor"
echo 512 >$md/sync_max
echo check >$md/sync_action
await_prefix $md/sync_completed "512 /"
[ "$(<$md/mismatch_cnt)" = 0 ]
command mdadm --wait /dev/md127 &
kill -CONT "$monitor"
await_prefix $md/mismatch_cnt 8
[ "$(<$md/sync_max) $(<$md/stripe_cache_size)" = "512 256" ]
[ "$(field '"\(.gear) \(.md_hold)"')" = "4 1" ]
pdadm why nas --json | jq -e '.wakes[-1] | .reason == "md" and .still_up == [2, 3]'
kill -0 $!
echo max >$md/sync_max
wait $!
[ "$(<$md/mismatch_cnt)" = 8 ]
holds_top 0
[[ $(pdadm scrub nas) == *": "[1-9]*" repaired." ]]
pdadm shift nas 2 --wait

echo "== The views and the doctor wake nothing"
mkdir mocks
printf '#!/bin/bash\nread -r <>mocks/fifo\n' | tee mocks/smartd >mocks/hd-idle
cat >mocks/smartctl <<'END'
#!/bin/bash
echo "$*" >>asked
echo '{"ata_smart_attributes": {"table": [{"id": 4, "raw": {"value": 45000}}]}}'
END
chmod +x mocks/*
mkfifo mocks/fifo
before=$(io_counts "${disks[2]}")
pdadm doctor
echo DEVICESCAN >smartd.conf
mocks/smartd -c smartd.conf 3<"${disks[2]}" &
smartd=$!
mocks/hd-idle -i 0 -a "${disks[3]}" -i 600 &
await_prefix /proc/$smartd/comm smartd
await_prefix /proc/$!/comm hd-idle
discard=/sys/module/raid456/parameters/devices_handle_discard_safely
echo Y >$discard
findings=$(PATH=$PWD/mocks:$PATH refused "to fix" pdadm doctor)
kill $smartd $!
echo N >$discard
echo "$findings"
for finding in "smartd wakes" "back: ${disks[3]##*/}." "has ${disks[2]} open" "45000 start-stop" "trusts discards"; do
	[[ $findings == *"$finding"* ]]
done
[[ $(<asked) == *"=standby"*"${disks[0]}"* && $(<asked) != *"${disks[2]}"* ]]
pdadm status | tee view
pdadm top | tee -a view
[ "$(wc -L <view)" -le 80 ]
[[ $(script -qec "pdadm top" /dev/null <<<q) == *"gear 2 of 2,3,4"*"q quits"* ]]
[[ $(pdadm metrics) == *'paraid_gear{set="nas"} 2'* ]]
[ "$(io_counts "${disks[2]}")" = "$before" ]

echo "== An idle array hears of a dead disk, and holds top gear until it is whole"
mdadm --quiet /dev/md127 --remove /dev/paraid/nas/1
scsi=/sys/block/${disks[2]##*/}/device/state
echo offline >"$scsi"
pdadm shift nas top
await_prefix $md/dev-paraid0d2/state faulty
holds_top 1
refused "no redundancy left" pdadm fail nas 0
echo running >"$scsi"
next=$(pdadm replace nas 2 "${disks[2]}")
refused "md127 is degraded" pdadm shift nas 2 --wait
${next##*Next: }
await_prefix $md/degraded 0
pdadm shift nas 2 --wait
pdadm power nas 3 none
pdadm rotate nas
[ "$(field '"\(.disks[3].method) \(.disks[3].role)"')" = "none host" ]
pdadm status --check
