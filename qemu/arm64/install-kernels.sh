#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
# Installs the source and the headers of Debian's arm64 kernels.
# Runs in the cross root.
set -eu
# shellcheck source=qemu/kernel-lib.sh
. /repo/qemu/kernel-lib.sh

dpkg --add-architecture arm64
apt-get update
choose_kernel
DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
	"linux-source-$series" "linux-headers-$stem-arm64:arm64" "linux-headers-$stem-arm64-16k:arm64"
apt-get clean
echo "$stem" >/etc/paraid-release
