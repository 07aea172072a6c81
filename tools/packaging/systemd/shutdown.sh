#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
# systemd runs this last of all, when the file systems are gone. It cannot remove
# the LVM, LUKS or md devices that a compr device or a set holds, so pdadm does.
[ -e /dev/paraid-control ] || exit 0
exec /usr/sbin/pdadm stop --all
