# Builds into $(BUILD). docs/contributing.md lists the targets; mk/ holds all but the build itself.

BUILD ?= build
CFLAGS ?= -O2 -g
PKG_CONFIG ?= pkg-config
NM ?= nm
OBJCOPY ?= objcopy

VERSION := $(shell sed -n 's/.*LAPSEFS_VERSION "\(.*\)"/\1/p' base/version.h)
SOVERSION := 1

WARNINGS := -Wall -Wextra -Wshadow -Wconversion -Wstrict-prototypes -Wmissing-prototypes \
	-Wold-style-definition -Wwrite-strings -Wformat=2 -Wundef -Wvla -Wpointer-arith $(WERROR)

# Expanded on use, so that `make run` can install the packages first.
package_cflags = $(patsubst -I%,-isystem %,$(shell $(PKG_CONFIG) --silence-errors --cflags $(1)))
package_libs = $(shell $(PKG_CONFIG) --silence-errors --libs $(1))
PACKAGES = fuse3 liburing libxxhash blkid mount uuid libseccomp zlib libmd \
	$(if $(WITH_CLUSTER),raft openssl)

# Clusters are built if libraft is there. CLUSTER=no leaves them out, and CLUSTER=yes insists.
CLUSTER ?= $(if $(shell $(PKG_CONFIG) --exists raft openssl && echo yes),yes,no)
$(if $(filter yes no,$(CLUSTER)),,$(error CLUSTER must be yes or no, not '$(CLUSTER)'))
WITH_CLUSTER := $(filter yes,$(CLUSTER))
CLUSTER_CHOICE := $(if $(filter file,$(origin CLUSTER)),auto,$(CLUSTER))
LEFT_OUT := $(if $(WITH_CLUSTER),%_absent.c,repl/% %/replica.c %/cluster.c mount/cluster/member.c \
	mount/cluster/load.c)

# The given options, if the compiler takes them all.
if_accepted = $(shell $(CC) -Werror $(1) -E -x c /dev/null >/dev/null 2>&1 && echo $(1))

# gcc moves each key through memory into a vector register, and clears small structures with
# `rep stos`. Both stall the processor. Beyond 1 KiB the strategy is gcc's own.
STRATEGY := libcall:1024:noalign,rep_8byte:8192:noalign,libcall:-1:noalign
TUNING := $(call if_accepted,-fno-tree-slp-vectorize) \
	$(call if_accepted,-mmemset-strategy=$(STRATEGY) -mmemcpy-strategy=$(STRATEGY))

# Only the daemon is optimised at link time. Its objects hold ordinary code too, so that the other
# programs link quickly.
LTO ?= $(if $(filter -O2 -O3,$(CFLAGS)),yes,no)
LTO_CFLAGS := $(if $(filter yes,$(LTO)),$(call if_accepted,-flto=auto -ffat-lto-objects \
	--param=max-inline-insns-auto=80 --param=inline-unit-growth=100))
LTO_LDFLAGS := $(if $(LTO_CFLAGS),-fno-lto)

ALL_CPPFLAGS = -I. -Iinclude -D_GNU_SOURCE -D_FILE_OFFSET_BITS=64 -D_TIME_BITS=64 \
	-DFUSE_USE_VERSION=35 $(call package_cflags,$(PACKAGES)) $(CPPFLAGS)
ALL_CFLAGS = -std=gnu11 -pthread $(WARNINGS) $(TUNING) $(CFLAGS)
ALL_LDLIBS = -Wl,--as-needed $(call package_libs,$(PACKAGES)) $(LDLIBS)
LINK = $(CC) $(ALL_CFLAGS) $(LTO_LDFLAGS) $(LDFLAGS) -o $@ $(filter %.o %.a,$^) $(ALL_LDLIBS)

# The objects of the given sources or folders, with their subfolders.
objects = $(patsubst %.c,$(BUILD)/obj/%.o,$(filter-out $(LEFT_OUT),$(filter %.c,$(1)) \
	$(wildcard $(addsuffix /*.c,$(1)) $(addsuffix /*/*.c,$(1)) $(addsuffix /*/*/*.c,$(1)))))
# The programs built from the given sources.
programs = $(patsubst %.c,$(BUILD)/%,$(sort $(wildcard $(1))))
# The objects that a folder's programs share: those of all its sources but the given ones.
support = $(call objects,$(filter-out $(addprefix $(1)/,$(2)),$(wildcard $(1)/*.c)))

ENGINE_FOLDERS := base dev wal store changeset ckpt repl txn fs
PRODUCT_FOLDERS := $(ENGINE_FOLDERS) include lib cli mkfs fsck mount

ENGINE := $(BUILD)/libengine.a
CLIENT := $(BUILD)/lib/liblapsefs.a
SHARED := $(BUILD)/lib/liblapsefs.so.$(VERSION)
MODULE := $(BUILD)/lib/lapsefs/cluster.so
PROGRAMS := $(addprefix $(BUILD)/bin/,\
	lapsefs mkfs.lapsefs fsck.lapsefs mount.lapsefs umount.lapsefs)
# What the C tests and the fuzzers link with.
UNDER_TEST := $(filter-out %/main.o,$(call objects,fsck tests/simdev)) $(ENGINE)

# A target that installs packages builds in a second make, once they are there, on every core.
SUBMAKE = +$(MAKE) $(if $(filter -j%,$(MAKEFLAGS)),,-j$(shell nproc))
MAKEFLAGS += --no-print-directory

.PHONY: all clean check-packages
.DELETE_ON_ERROR:

all: $(PROGRAMS) $(CLIENT) $(SHARED)

check-packages:
	@CC='$(CC)' PKG_CONFIG='$(PKG_CONFIG)' scripts/install-packages --check build
ifneq ($(WITH_CLUSTER),)
	@PKG_CONFIG='$(PKG_CONFIG)' scripts/install-packages --check cluster || { \
		echo 'make CLUSTER=no builds for a single node, without them' >&2; false; }
endif

# Installs a group of scripts/install-packages. The lock keeps `make -j` to one apt-get at a time.
packages-%:
	@flock --close scripts scripts/install-packages $*

# Unless clusters were insisted on, a machine that cannot have their packages does without.
packages-cluster:
ifeq ($(CLUSTER_CHOICE),no)
	@:
else
	@flock --close scripts scripts/install-packages cluster $(if $(filter auto,$(CLUSTER_CHOICE)),\
		|| echo 'Going on without the packages for clusters' >&2)
endif

# Makes a change of CLUSTER link everything again.
$(BUILD)/cluster-%.stamp:
	@mkdir -p $(@D)
	@$(RM) $(BUILD)/cluster-*.stamp
	@touch $@

$(BUILD)/obj/%.o: %.c | check-packages
	@mkdir -p $(@D)
	$(CC) $(ALL_CPPFLAGS) $(ALL_CFLAGS) -MMD -MP -c -o $@ $<

$(BUILD)/obj/lib/%.o: ALL_CFLAGS += -fPIC -fno-lto
$(call objects,base wal store changeset ckpt txn fs mount): ALL_CFLAGS += $(LTO_CFLAGS)

# Across files, gcc cannot tell that a result is used only after success.
$(BUILD)/bin/mount.lapsefs: private LTO_LDFLAGS := \
	$(if $(LTO_CFLAGS),$(LTO_CFLAGS) -Wno-maybe-uninitialized)

# The static library is one object that exports what the shared library does, and nothing else.
$(BUILD)/obj/liblapsefs.o: $(call objects,lib) $(SHARED)
	$(NM) --dynamic --defined-only $(SHARED) | awk -F '[ @]' '{ print $$3 }' > $@.exports
	$(LD) --relocatable --force-group-allocation -o $@ $(filter %.o,$^)
	$(OBJCOPY) --keep-global-symbols=$@.exports $@

$(ENGINE): $(call objects,$(ENGINE_FOLDERS)) $(BUILD)/cluster-$(CLUSTER).stamp
$(CLIENT): $(BUILD)/obj/liblapsefs.o
%.a:
	@mkdir -p $(@D)
	$(RM) $@
	$(AR) rcs $@ $(filter %.o,$^)

# Compiled on its own, without any sanitizer: the tests load it into Python, which has no runtime
# for one. The same code is instrumented in the static library.
$(SHARED): $(wildcard lib/*.[ch] include/*.h) lib/exports.map | check-packages
	@mkdir -p $(@D)
	$(CC) $(ALL_CPPFLAGS) $(filter-out -fsanitize%,$(ALL_CFLAGS) $(LDFLAGS)) -fPIC -shared \
		-Wl,-soname,liblapsefs.so.$(SOVERSION) -Wl,--version-script=lib/exports.map \
		-o $@ $(filter %.c,$^)
	ln -sf $(@F) $(@D)/liblapsefs.so.$(SOVERSION)
	ln -sf $(@F) $(@D)/liblapsefs.so

# mount/cluster/load.c says why this is a module. The daemon exports just what it calls.
ifneq ($(WITH_CLUSTER),)
MODULE_OBJECTS := $(call objects,repl fs/replica.c mount/cluster/member.c)
$(MODULE_OBJECTS): ALL_CFLAGS += -fPIC -fno-semantic-interposition

$(MODULE): $(MODULE_OBJECTS)
	@mkdir -p $(@D)
	$(LINK) -shared -Wl,-Bsymbolic

$(BUILD)/obj/module.flags: $(MODULE)
	$(NM) --dynamic --undefined-only $< | awk '$$1 == "U" && $$2 !~ /@|^raft_/ \
		{ print "--undefined=" $$2, "--export-dynamic-symbol=" $$2 }' > $@

$(BUILD)/bin/mount.lapsefs: $(BUILD)/obj/module.flags
$(BUILD)/bin/mount.lapsefs: private LINK += -Wl,@$(BUILD)/obj/module.flags
endif

$(BUILD)/bin/lapsefs: $(call objects,cli lib) $(ENGINE)
$(BUILD)/bin/mkfs.lapsefs: $(call objects,mkfs) $(ENGINE)
$(BUILD)/bin/fsck.lapsefs: $(call objects,fsck) $(ENGINE)
$(BUILD)/bin/mount.lapsefs: $(filter-out $(MODULE_OBJECTS) $(call objects,mount/umount),\
	$(call objects,mount)) $(ENGINE)
$(BUILD)/bin/umount.lapsefs: $(call objects,mount/umount) $(ENGINE)
$(PROGRAMS):
	@mkdir -p $(@D)
	$(LINK)

clean:
	$(RM) -r $(BUILD)

include $(sort $(wildcard mk/*.mk))
-include $(shell find $(BUILD)/obj -name '*.d' 2>/dev/null)
