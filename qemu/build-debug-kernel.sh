#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
# Builds the kernel of debug-kernel.config in /debug-kernel. Runs in the build root.
set -eu

wanted=/repo/qemu/debug-kernel.config
cd /debug-kernel

# A source of its own: Kbuild refuses O= once a tree has been prepared in place.
if [ ! -d linux ]; then
	mkdir -p unpacking
	tar -xf "$(readlink -f /usr/src/linux).tar.xz" -C unpacking --strip-components=1
	mv unpacking linux
fi
cd linux

# With gcc, KASAN silently turns Rust off.
export LLVM=1
make -s KCONFIG_ALLCONFIG="$wanted" allnoconfig
if grep '^CONFIG_' "$wanted" | grep -vxFf .config; then
	echo "this kernel does not take the options above: mend qemu/debug-kernel.config" >&2
	exit 1
fi
make -s -j"$(nproc)" bzImage modules
make -s INSTALL_MOD_PATH=/debug-kernel modules_install
cp arch/x86/boot/bzImage /debug-kernel/vmlinuz
