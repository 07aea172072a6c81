#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
# Installs every kernel series of trixie-backports, with its headers and source.
# Runs in the server's root.
set -eu
export DEBIAN_FRONTEND=noninteractive

echo MODULES=list >/etc/initramfs-tools/conf.d/small
printf '%s\n' virtio_blk ext4 >/etc/initramfs-tools/modules

set --
for source in $(apt-cache search --names-only '^linux-source-[0-9]' | cut -d ' ' -f 1); do
	version=$(apt-cache policy "$source" | sed -n 's/^ *Candidate: //p')
	release=${version%%-*}+deb13-amd64
	case $version in
	*~bpo*) set -- "$@" "$source" "linux-headers-$release" "linux-image-$release" ;;
	esac
done
apt-get install -y --no-install-recommends -t trixie-backports "$@"
apt-get clean
