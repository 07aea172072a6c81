#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# What the benchmarks share, beside the library of their subject.

# Usage: median NUMBER...
median() { printf '%s\n' "$@" | sort -n | sed -n "$((($# + 1) / 2))p"; }
