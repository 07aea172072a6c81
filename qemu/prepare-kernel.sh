#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
# Rebuilds the Rust metadata that Debian's header packages lack. Runs in the
# build root.
set -eu

release=$(cat /etc/paraid-release)
cd /usr/src/linux
cp "/usr/lib/modules/$release/config" .config
cp "/usr/src/linux-headers-$release/Module.symvers" .
make olddefconfig
make -j"$(nproc)" KERNELRELEASE="$release" modules_prepare
