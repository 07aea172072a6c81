#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
# Installs Debian's stock kernel and its source. Runs in the build root.
set -eu

series=7.3
available=$(apt-cache search --names-only '^linux-source-[0-9]' |
	sed 's/^linux-source-\([^ ]*\) .*/\1/' | sort -V)
if ! echo "$available" | grep -qxF "$series"; then
	series=$(echo "$available" | tail -n 1)
	echo "the preferred kernel series is gone; using $series" >&2
fi

# Source version 1.2.3-1~bpo13+1 belongs to release 1.2.3+deb13-amd64.
version=$(apt-cache policy "linux-source-$series" | sed -n 's/^ *Candidate: //p')
release=${version%%-*}+deb13-amd64

DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
	"linux-source-$series" "linux-headers-$release" \
	"linux-binary-$release" "linux-modules-$release"
depmod "$release"

cd /usr/src
tar xf "linux-source-$series.tar.xz"
ln -sfn "linux-source-$series" linux
echo "$release" >/etc/paraid-release
