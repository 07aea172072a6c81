#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
# A kernel post-removal hook: drops the Rust metadata that was made for release $1.
rm -rf "/var/cache/paraid/${1:?}"
