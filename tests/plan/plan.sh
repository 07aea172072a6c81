#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus scsi-debug --disks 5 --size 128M
# timeout: 900
# shellcheck source=tests/plan/lib.sh
. /repo/tests/plan/lib.sh

gear_is() { pdadm status nas --json | jq -e ".gear == $1"; }
export -f gear_is

pdadm create nas --level 5 --gears 2,3,5 --replica-size 10% "${disks[@]}"
pdadm set nas short_window_s=1 medium_window_s=1 long_window_s=1 up_percent=100 \
	cycles_per_day=1000 linger_s=1
make_md 5 --chunk 64 --assume-clean
mkfs.ext4 -q -b 4096 -J size=4 -E lazy_itable_init=0,lazy_journal_init=0,nodiscard -N 1024 /dev/md0
mount -o noatime /dev/md0 /mnt
mkdir /mnt/cold
head -c 24M /dev/urandom | split -b 96K - /mnt/cold/
for name in -n 'a b' $'two\nlines' ';exit 1' $'\xff'; do echo "$name" >"/mnt/cold/$name"; done
cd /mnt/cold
sha256sum -- * | sed 's|  |  ./|' | sort >/tmp/sums
sync
asleep

echo "== A command runs in the hinted gear, and its status is passed on"
pdadm hint nas --gear top -- bash -c 'gear_is 5'
status=0
pdadm hint nas --gear 3 -- sh -c 'exit 7' || status=$?
[ "$status" = 7 ]
asleep

echo "== A hint ends with its process, and with its time"
pdadm hint nas --up 4 &
await '.leases == 1 and .disks[4].power == "active" and .disks[3].power == "standby"'
kill -KILL $!
await '.leases == 0'
asleep
pdadm hint nas --gear top --for 1 -- \
	sh -c 'until pdadm status nas --json | jq -e ".leases == 0" >/dev/null; do sleep 0.3; done'
asleep
refused "gear" pdadm hint nas --gear 4 --for 1
refused "slot" pdadm hint nas --up 5 --for 1

echo "== Wrong hints lose nothing, and keep to the cycle budget"
pdadm hint nas --down 0,1 --slow 2 -- dd if=aa of=/tmp/aa bs=96K iflag=direct status=none
cmp aa /tmp/aa
pdadm set nas cycles_per_day=1
cycles=$(field '.disks[4].cycles')
pdadm hint nas --up 4 -- true
pdadm hint nas --down 4 --for 2
[ "$(field '.disks[4] | "\(.power) \(.cycles)"')" = "active $cycles" ]
pdadm set nas cycles_per_day=1000
asleep

echo "== A window holds its gear while it is open"
pdadm hint nas --gear top --daily "$(date -u -d '12 hours' +%H:%M)" --for 1h --days sat-mon
pdadm hint nas --gear 3 --daily "$(date -u -d '1 minute ago' +%H:%M)" --for 2h
await '.gear == 3 and .reason == "hint"'
pdadm hint nas --remove 1
pdadm hint nas --list --json | jq -e 'map([.minutes, .gear, .weekdays]) == [[60, "5", 97]]'
asleep

echo "== A cold read wakes the disks that layout names"
for file in [b-j]?; do
	wakes=$(pdadm layout "$file" --json | jq -c .wake)
	[ "$wakes" = "[]" ] || break
done
[ "$wakes" != "[]" ]
pdadm set nas linger_s=3600
dd if="$file" of=/dev/null bs=96K iflag=direct status=none
[ "$(field '[.disks[].power] | indices("active")[2:] | tojson')" = "$wakes" ]
pdadm set nas linger_s=1
pdadm hint nas --down 2,3,4 -- true
asleep

echo "== A planned pass gives the same sums, and takes the sleepers in turn"
refused "not UTF-8" pdadm plan . --json
find . -name '??' | pdadm plan --files-from - --json >/tmp/plan.json
jq -e '[.steps[].disks] | . as $tags | unique | length as $kinds | $kinds > 3 and
	([range(1; $tags | length) | select($tags[.] != $tags[. - 1])] | length) == $kinds - 1' /tmp/plan.json
echo 1 >/proc/sys/vm/drop_caches
pdadm plan . -- sha256sum | sort | cmp - /tmp/sums
[ "$(field '[.disks[2:][].woke_for] | index("hint") != null')" = true ]
printf '%s\0' * | pdadm plan --files-from - -0 | xargs -0 sha256sum | sed 's|  \(\./\)\?|  ./|' |
	sort | cmp - /tmp/sums
refused "use --null" pdadm plan .
printf 'aa\r\n\nnone\n' >/tmp/list
refused "line 3: cannot find" pdadm plan --files-from /tmp/list
refused "failed" pdadm plan aa ab -- false
