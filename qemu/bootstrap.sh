#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
# Usage: bootstrap.sh ROOT PACKAGE,...
# Makes a Debian trixie root, with backports enabled.
set -eu

# Ubuntu's apt trusts none of Debian's keys, so the keyring is named. trixie is
# signed with its own keys and with bookworm's.
keyring=/usr/share/keyrings/debian-archive-keyring.gpg
if ! grep -qaE '12/bookworm|13/trixie' "$keyring"; then
	echo "$keyring is too old to verify Debian trixie:" \
		"install debian-archive-keyring 2023.3 or later (Ubuntu 24.04 has it)" >&2
	exit 1
fi

# An interrupted run leaves a tree that mmdebstrap refuses to reuse.
rm -rf --one-file-system "$1"

# shellcheck disable=SC2016 # mmdebstrap gives the hook its own $1.
mmdebstrap --variant=apt --mode=root --skip=cleanup/apt/lists \
	--keyring="$keyring" --skip=check/signed-by --dpkgopt=force-unsafe-io \
	--setup-hook='sed -n "1s/ trixie / trixie-backports /p" "$1/etc/apt/sources.list" > "$1/etc/apt/sources.list.d/backports.list"' \
	--include="$2" trixie "$1"
