# SPDX-License-Identifier: GPL-2.0

obj-m := paraid.o
paraid-y := rust/paraid.o rust/sys/shims.o rust/sys/compr_shims.o
