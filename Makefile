# SPDX-License-Identifier: GPL-2.0

# The headers, or the prepared tree, of a kernel with CONFIG_RUST=y.
KDIR ?= /lib/modules/$(shell uname -r)/build
PREFIX ?= /usr/local
CARGO ?= cargo

PACKAGING = tools/packaging
MODULE = target/kbuild/paraid.ko
PDADM = target/release/pdadm
RELEASE = $(firstword $(shell PATH="$$PATH:/usr/sbin" modinfo -F vermagic $(MODULE)))
INTO = $(DESTDIR)$(PREFIX)

# Usage: $(call place,MODE,FILE,DESTINATION). The files name pdadm as /usr/sbin/pdadm.
place = sed 's|/usr/sbin/pdadm|$(PREFIX)/sbin/pdadm|' $(2) | install -D -m $(1) /dev/stdin "$(3)"
need = @test -e $(1) || { echo "$(1) is missing: run 'make' first" >&2; exit 1; }

.PHONY: all module pdadm install install-module install-pdadm deb demo lint mutants clean
.PHONY: test test-debug test-boot test-differential fuzz bench

all: module pdadm

module:
	sh $(PACKAGING)/build-module.sh "$(KDIR)" target/kbuild target/kernels

pdadm:
	$(CARGO) build --release --package pdadm --target-dir target

# These build nothing, so that they work under sudo, where cargo is seldom on PATH.
install: install-module install-pdadm

install-module:
	$(call need,$(MODULE))
	install -D -m 644 $(MODULE) "$(DESTDIR)/lib/modules/$(RELEASE)/updates/paraid.ko"
	$(if $(DESTDIR),,depmod $(RELEASE))

install-pdadm:
	$(call need,$(PDADM))
	install -D -m 755 $(PDADM) "$(INTO)/sbin/pdadm"
	set -e; for file in $(PACKAGING)/udev/*.rules; do \
		$(call place,644,$$file,$(INTO)/lib/udev/rules.d/$$(basename $$file)); done
	set -e; for file in $(PACKAGING)/systemd/paraid-*; do \
		$(call place,644,$$file,$(INTO)/lib/systemd/system/$$(basename $$file)); done
	@# systemd looks for shutdown hooks under no other prefix.
	$(call place,755,$(PACKAGING)/systemd/shutdown.sh,$(DESTDIR)/usr/lib/systemd/system-shutdown/paraid)
	set -e; made=$$(mktemp -d); trap 'rm -r "$$made"' EXIT; \
		$(PDADM) man "$$made"; \
		for shell in bash zsh fish; do $(PDADM) completions $$shell >"$$made/$$shell"; done; \
		install -D -m 644 -t "$(INTO)/share/man/man5" "$$made"/*.5; \
		install -D -m 644 -t "$(INTO)/share/man/man8" "$$made"/*.8; \
		install -D -m 644 "$$made/bash" "$(INTO)/share/bash-completion/completions/pdadm"; \
		install -D -m 644 "$$made/zsh" "$(INTO)/share/zsh/site-functions/_pdadm"; \
		install -D -m 644 "$$made/fish" "$(INTO)/share/fish/vendor_completions.d/pdadm.fish"

deb demo lint test test-boot fuzz mutants:
	$(CARGO) xtask $@

test-debug:
	$(CARGO) xtask test --debug-kernel

# STEPS, such as "3 4 7", plays only the steps with those numbers.
SEEDS ?= 0..52
test-differential:
	$(CARGO) xtask test-differential $(SEEDS) $(STEPS)

# TRACES names a folder of I/O traces for the energy simulator.
bench:
	$(CARGO) xtask bench
	$(CARGO) bench --package paraid-engine --bench compr
	$(CARGO) bench --package paraid-plan
	$(CARGO) run --release --package paraid-sim --example bench -- $(if $(TRACES),"$(TRACES)")

clean:
	$(CARGO) clean
