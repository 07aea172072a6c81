# SPDX-License-Identifier: GPL-2.0

# A prepared kernel tree with CONFIG_RUST=y and its rust/*.rmeta files.
KDIR ?= /lib/modules/$(shell uname -r)/build
PREFIX ?= /usr/local
CARGO ?= cargo

KBUILD = $(MAKE) -C $(KDIR) M=$(CURDIR) MO=$(CURDIR)/target/kbuild

.PHONY: all module pdadm install demo test test-debug bench lint clean

all: module pdadm

module:
	@test -e $(KDIR)/rust/libkernel.rmeta || { \
		echo "$(KDIR) has no Rust metadata: set KDIR to a kernel tree with" \
			"CONFIG_RUST=y in which 'make modules_prepare' has run" >&2; \
		exit 1; }
	mkdir -p target/kbuild
	$(KBUILD) modules

pdadm:
	$(CARGO) build --release --package pdadm --target-dir target

# Builds nothing, so that it works under sudo, where cargo is seldom on PATH.
install:
	@test -e target/kbuild/paraid.ko -a -e target/release/pdadm || { \
		echo "nothing to install: run 'make' first" >&2; exit 1; }
	$(KBUILD) $(if $(DESTDIR),INSTALL_MOD_PATH=$(abspath $(DESTDIR))) modules_install
	install -D -m 755 target/release/pdadm $(DESTDIR)$(PREFIX)/sbin/pdadm

demo test lint:
	$(CARGO) xtask $@

test-debug:
	$(CARGO) xtask test --debug-kernel

# TRACES names a folder of I/O traces for the energy simulator.
bench:
	$(CARGO) xtask bench
	$(CARGO) run --release --package paraid-sim --example bench -- $(if $(TRACES),"$(TRACES)")

clean:
	$(CARGO) clean
