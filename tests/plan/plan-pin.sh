#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# vm: --bus virtio --disks 5 --size 640M
# timeout: 900
# shellcheck source=tests/plan/lib.sh
. /repo/tests/plan/lib.sh

pinned_stays_asleep 0
