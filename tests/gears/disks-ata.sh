#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus ata --disks 3 --size 24M --sectors 512e
# Behind libata a sleeper gets ATA's STANDBY IMMEDIATE, and then nothing until it is needed.
# shellcheck source=tests/lib.sh
. /repo/tests/lib.sh
sleeper=/dev/paraid/nas/2
trace=/sys/kernel/tracing

# The commands that the third disk has been sent since the last call.
commands() {
	grep "ata_port=$port " $trace/trace | grep -o 'cmd=[A-Z_a-z0-9]*' || true
	: >$trace/trace
}

[[ $(realpath "/sys/block/${disks[2]##*/}") =~ /ata([0-9]+)/ ]]
port=${BASH_REMATCH[1]}
mount -t tracefs tracefs $trace
echo 1 >$trace/events/libata/ata_qc_issue/enable
pdadm probe --rest 0 "${disks[2]}" | tee report
sent=$(commands)
[[ $sent == *STANDBYNOW1*STANDBYNOW1*IDLEIMMEDIATE* && $sent != *WRITE* ]]
# QEMU's disk takes the commands and goes on running. Its serial number is disk2.
[[ $(<report) == *ahci*"SCSI standby  refused"*"SCSI stop     ignored"*"expect no saving"* ]]
[[ $(pdadm probe --rest 0 --json /dev/disk/by-id/ata-*disk2)$(<report) != *disk2* ]]

pdadm create nas --level 5 --gears 2,3 "${disks[@]}"
udevadm settle
commands >/dev/null
pdadm shift nas 2 --wait
[[ $(commands) == *ATA_CMD_FLUSH*ATA_CMD_STANDBYNOW1* ]]
[ "$(field '.disks[2] | .power == "standby" and .control != "none"')" = true ]

head -c 1M /dev/urandom >expected
dd if=expected of=$sleeper bs=1M oflag=direct conv=fsync status=none
cmp -n 1M expected $sleeper
# Asking for the power mode does not wake a disk.
[ "$(commands | grep -cv ATA_CMD_CHK_POWER)" = 0 ]

pdadm shift nas top --wait
[ "$(field '.disks[2].power')" = active ]
dd if="${disks[2]}" bs=1M skip=1 count=1 iflag=direct status=none | cmp - expected

echo "== The ata method, which USB bridges need, passes its own commands through"
pdadm power nas 2 ata
commands >/dev/null
pdadm shift nas 2 --wait
[[ $(commands) == *ATA_CMD_STANDBYNOW1* ]]
holds '.disks[2].control == "ata"'
pdadm shift nas top --wait
[[ $(commands) == *ATA_CMD_IDLEIMMEDIATE* ]]
cmp -n 1M expected $sleeper
