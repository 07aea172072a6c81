# SPDX-License-Identifier: GPL-2.0

paraid-y += rust/compr/sys/shims.o
