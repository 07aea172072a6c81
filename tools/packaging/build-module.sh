#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
# Usage: build-module.sh KDIR OUTPUT CACHE
# Builds OUTPUT/paraid.ko, for make and for DKMS. Where the kernel's headers lack
# the Rust metadata, as Debian's do, it is made from the source and kept in CACHE.
# CROSS_COMPILE is passed on to Kbuild.
set -eu

fail() {
	echo "paraid: $*" >&2
	exit 1
}

option() { sed -n "s/^CONFIG_$1=//p" "$kdir/.config" | tr -d '"'; }

# Rust's symbol names depend on the compiler, so only the kernel's own will do.
find_compiler() {
	wanted=$(option RUSTC_VERSION_TEXT)
	for compiler in "${RUSTC:-rustc}" /usr/bin/rustc /usr/bin/rustc-*; do
		if [ "$("$compiler" --version 2>/dev/null)" = "$wanted" ]; then
			command -v "$compiler"
			return
		fi
	done
	fail "Linux $release was built by \"$wanted\", which is not installed." \
		"On Debian 13: apt install rustc/trixie rust-src/trixie bindgen/trixie." \
		"Elsewhere, set RUSTC to that compiler."
}

# Prints the archive of exactly the source that these headers came from.
find_source() {
	version=$(dpkg-query -W -f '${Version}' "linux-headers-$release" 2>/dev/null) ||
		fail "$kdir has no Rust metadata. Run 'make modules_prepare' in the kernel's tree," \
			"or install the package that has it (Ubuntu: linux-lib-rust-$release)."
	package=linux-source-$(echo "$release" | cut -d . -f 1,2)
	if [ "$(dpkg-query -W -f '${Version}' "$package" 2>/dev/null)" != "$version" ] ||
		[ ! -e "/usr/src/$package.tar.xz" ]; then
		fail "the headers of Linux $release have no Rust metadata." \
			"Debian: apt install $package=$version. Ubuntu: apt install linux-lib-rust-$release."
	fi
	echo "/usr/src/$package.tar.xz"
}

# Leaves in $prepared no more of the kernel's tree than a module's build reads.
prepare_metadata() {
	archive=$(find_source)
	echo "paraid: making the Rust metadata of Linux $release, once (a few minutes, 2 GB of space)" >&2
	work=$prepared.work
	rm -rf "$work"
	trap 'rm -rf "$work"' EXIT
	mkdir -p "$work/source" "$work/kept"
	tar -xf "$archive" -C "$work/source" --strip-components=1
	cp "$kdir/.config" "$kdir/Module.symvers" "$work/source"
	kbuild "$work/source" olddefconfig
	grep -qx CONFIG_RUST=y "$work/source/.config" || {
		kbuild "$work/source" rustavailable || true
		fail "the kernel's build refuses the Rust toolchain: apt install rust-src bindgen."
	}
	# The headers' own tools will do. Building them would need libelf-dev, which apt cannot
	# install once a kernel from backports has brought a newer libelf.
	kbuild "$work/source" CONFIG_OBJTOOL= CONFIG_BPF= modules_prepare
	ln -s "$(realpath "$kdir")/tools" "$work/kept/tools"
	(
		cd "$work/source"
		cp -al --parents .config Makefile Module.symvers "arch/$arch" include scripts \
			rust/*.rmeta rust/*.so ../kept
	)
	mv "$work/kept" "$prepared"
}

# BTF needs vmlinux, which a merely prepared tree does not have.
kbuild() {
	make -s -j"$(nproc)" ARCH="$arch" KERNELRELEASE="$release" RUSTC="$rustc" BINDGEN="$bindgen" \
		${llvm:+LLVM=1} CONFIG_DEBUG_INFO_BTF_MODULES= -C "$@"
}

kdir=$1
if [ ! -e "$kdir/.config" ] || [ ! -e "$kdir/include/generated/utsrelease.h" ]; then
	fail "$kdir is not a prepared kernel tree: install the kernel's headers, or set KDIR."
fi
release=$(cut -d '"' -f 2 "$kdir/include/generated/utsrelease.h")
case $(option X86_64),$(option ARM64) in
y,) arch=x86 flavour=amd64 ;;
,y) arch=arm64 flavour=arm64 ;;
*) fail "Linux $release is for neither x86-64 nor arm64." ;;
esac
if [ "$(option RUST)" != y ] || ! printf '%s\n' 7.2 "$release" | sort -CV; then
	fail "Linux $release will not do: the module needs 7.2 or later, with CONFIG_RUST=y." \
		"On Debian 13: apt install -t trixie-backports linux-image-$flavour linux-headers-$flavour linux-source."
fi
rustc=$(find_compiler)
bindgen=$(command -v "${BINDGEN:-bindgen}") ||
	fail "bindgen is not installed: apt install bindgen, or set BINDGEN."
llvm=$(option CC_IS_CLANG)

if [ ! -e "$kdir/rust/libkernel.rmeta" ]; then
	# A kernel that is built again under the same name gets new symbols.
	prepared=$3/$release/$(cksum <"$kdir/Module.symvers" | cut -d ' ' -f 1)
	[ -d "$prepared" ] || prepare_metadata
	kdir=$prepared
fi
mkdir -p "$2"
kbuild "$kdir" M="$(realpath "$(dirname "$0")/../..")" MO="$(realpath "$2")" modules
