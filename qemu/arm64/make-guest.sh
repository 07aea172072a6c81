#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
# Usage: make-guest.sh PACKAGE...
# Unpacks an arm64 system with both kernels in /guest. No package is configured, as that would
# need an emulator. Runs in the cross root.
set -eu

stem=$(cat /etc/paraid-release)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir "$work/partial"
touch "$work/status"
for release in "$stem-arm64" "$stem-arm64-16k"; do
	set -- "$@" "linux-binary-$release" "linux-modules-$release"
done
apt-get install -y --download-only --no-install-recommends -o APT::Architecture=arm64 \
	-o APT::Sandbox::User=root -o APT::Architectures=arm64 -o Dir::State::status="$work/status" -o Dir::Cache="$work" \
	-o Dir::Cache::archives="$work" '?essential' apt mawk "$@"

rm -rf --one-file-system /guest
mkdir /guest
for package in "$work"/base-files_*.deb "$work"/*.deb; do
	dpkg-deb --fsys-tarfile "$package" | tar -x --keep-directory-symlink -C /guest
done
mkdir -p /guest/mnt /guest/srv /guest/usr/local/sbin
ln -s mawk /guest/usr/bin/awk
cp /guest/usr/share/base-passwd/passwd.master /guest/etc/passwd
cp /guest/usr/share/base-passwd/group.master /guest/etc/group
