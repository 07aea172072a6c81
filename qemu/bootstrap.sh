#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
# Makes a Debian root in $1 with the kernel's toolchain and the guest's tools.
set -eu

# rustc must be trixie's own: Debian built the stock kernel with it, and Rust
# symbol names depend on the compiler.
build=rustc,rust-src,rustfmt,rust-clippy,bindgen,gcc,libc6-dev,make,flex,bison,bc
build=$build,libelf-dev,libssl-dev,libdw-dev,pahole,xz-utils,kmod,python3,shellcheck
guest=busybox-static,cpio,udev,mdadm,fio,jq,dmsetup,e2fsprogs,xfsprogs,sg3-utils
guest=$guest,hdparm,postmark,vdo,procps,mount,util-linux

# An interrupted run leaves a tree that mmdebstrap refuses to reuse.
rm -rf --one-file-system "$1"

# shellcheck disable=SC2016 # mmdebstrap gives the hook its own $1.
mmdebstrap --variant=apt --mode=root --skip=cleanup/apt/lists \
	--setup-hook='sed -n "1s/ trixie / trixie-backports /p" "$1/etc/apt/sources.list" > "$1/etc/apt/sources.list.d/backports.list"' \
	--include="$build,$guest" trixie "$1"
