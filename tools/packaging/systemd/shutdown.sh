#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
# systemd runs this last of all, when the file systems, and any LVM or LUKS
# devices on top of a set, are gone.
[ -e /dev/paraid-control ] || exit 0
exec /usr/sbin/pdadm stop --all
