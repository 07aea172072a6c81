# SPDX-License-Identifier: GPL-2.0

obj-m := paraid.o
paraid-y := rust/paraid.o rust/sys/shims.o

# objtool does not know that the panic of a finished future never returns, so a trap must follow it.
rustflags-$(CONFIG_OBJTOOL) += -Ztrap-unreachable=n -Cllvm-args=-trap-unreachable

# Bindings for our shims and for what kernel::bindings lacks. The types that it has are not
# generated again: rust/sys/bindings.rs imports them.
generated := rust/sys/bindings_generated.rs
targets += $(generated)

wanted := --no-recursive-allowlist \
	--allowlist-file '.*/rust/sys/shims\.c' \
	--allowlist-file '.*/linux/(lz4|lzo|zconf|zlib|zstd|zstd_errors|zstd_lib)\.h' \
	--allowlist-type 'ZSTD_.*|internal_state' \
	--allowlist-function 'crc32c|(un)?register_reboot_notifier'

# libclang refuses many of gcc's options, and needs only those that change declarations.
libclang_flags = $(if $(CONFIG_ARM64),--target=aarch64-linux-gnu) \
	$(NOSTDINC_FLAGS) $(LINUXINCLUDE) -include $(srctree)/include/linux/compiler_types.h \
	$(filter -D% -std=% -funsigned-char -fshort-wchar,$(KBUILD_CPPFLAGS) $(KBUILD_CFLAGS)) \
	-DMODULE -DKBUILD_MODNAME='"paraid"' -fms-extensions -fno-builtin -w

quiet_cmd_generate = BINDGEN $@
      cmd_generate = $(BINDGEN) $(src)/rust/sys/shims.c -o $@ $(wanted) --rust-target 1.85 --use-core \
	--ctypes-prefix kernel::ffi --no-doc-comments --no-layout-tests --no-derive-debug \
	--formatter none -- $(libclang_flags)

# shims.o is rebuilt whenever shims.c or one of its headers changes.
$(obj)/$(generated): $(obj)/rust/sys/shims.o FORCE
	$(call if_changed,generate)

$(obj)/rust/paraid.o: $(obj)/$(generated)
$(obj)/rust/paraid.o: export PARAID_BINDINGS := $(abspath $(obj)/$(generated))
