#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
# Usage: install-packages.sh PACKAGE...
# Adds packages to the build root, in which it runs, and upgrades none that it need not.
set -eu

apt-get update
DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends --no-upgrade "$@"
