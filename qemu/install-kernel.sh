#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
# Installs Debian's stock kernel and its source. Runs in the build root.
set -eu
# shellcheck source=qemu/kernel-lib.sh
. /repo/qemu/kernel-lib.sh

choose_kernel
release=$stem-amd64

DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
	"linux-source-$series" "linux-headers-$release" \
	"linux-binary-$release" "linux-modules-$release"
depmod "$release"

cd /usr/src
tar xf "linux-source-$series.tar.xz"
ln -sfn "linux-source-$series" linux
echo "$release" >/etc/paraid-release
