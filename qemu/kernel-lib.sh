#!/bin/sh
# SPDX-License-Identifier: GPL-2.0

# Sets $series, and $stem: the stock kernels' release, without its flavour.
choose_kernel() {
	series=7.3
	available=$(apt-cache search --names-only '^linux-source-[0-9]' |
		sed 's/^linux-source-\([^ ]*\) .*/\1/' | sort -V)
	if ! echo "$available" | grep -qxF "$series"; then
		series=$(echo "$available" | tail -n 1)
		echo "the preferred kernel series is gone; using $series" >&2
	fi

	# Source version 1.2.3-1~bpo13+1 belongs to releases such as 1.2.3+deb13-amd64.
	version=$(apt-cache policy "linux-source-$series" | sed -n 's/^ *Candidate: //p')
	# shellcheck disable=SC2034 # The caller uses it.
	stem=${version%%-*}+deb13
}
