#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --disks 2 --size 768M
# timeout: 900
# Plays the same faults on plain md and on md over paraid, which must keep all that plain md keeps.
# A seed's level is RAID-1, 5, 6 or 10, in turn. `make test-differential` plays more of them.
set -euo pipefail

# Nothing may assemble an array or hold a disk unasked.
udevadm control --exit
export MDADM_NO_UDEV=1 MDADM_NO_SYSTEMCTL=1
modprobe -a dm_flakey raid1 raid10 raid456
# Each change of a device-mapper table, and many of md, wait for a grace period.
echo 1 >/sys/kernel/rcu_expedited
echo 0 >/sys/module/md_mod/parameters/start_ro
echo 1000000 | tee /proc/sys/dev/raid/speed_limit_{min,max} >/dev/null

if (($# == 0)); then set -- 0..4; fi
/run/products/differential "$@"
