# make install and make uninstall. Both follow one manifest, so they cannot drift apart.

PREFIX ?= /usr/local
BINDIR ?= $(PREFIX)/bin
SBINDIR ?= $(PREFIX)/sbin
LIBDIR ?= $(PREFIX)/lib
INCLUDEDIR ?= $(PREFIX)/include
MANDIR ?= $(PREFIX)/share/man
COMPLETIONDIR ?= $(PREFIX)/share/bash-completion/completions
UDEVRULESDIR ?= $(PREFIX)/lib/udev/rules.d
LDCONFIG ?= /sbin/ldconfig

# A trailing slash would make two names of one folder compare unequal.
override PREFIX := $(PREFIX:/=)
# Any other prefix is private: nothing is written outside it.
SYSTEM_WIDE := $(filter /usr /usr/local,$(PREFIX))

# mount(8) and umount(8) ignore PATH and look in /sbin, as fsck(8) does when PATH is unset. The
# path is resolved so that DESTDIR gets no folder where the system has a symbolic link.
HELPERDIR ?= $(if $(SYSTEM_WIDE),$(realpath /sbin),$(SBINDIR))
# How a link in HELPERDIR reaches SBINDIR: empty where the two are one folder.
HELPER_PATH := $(if $(filter-out $(SBINDIR) $(realpath $(SBINDIR)),$(HELPERDIR)),$(SBINDIR)/)
HELPERS := $(filter %.lapsefs,$(notdir $(PROGRAMS)))
# Where mount/cluster/load.c looks, whatever LIBDIR is.
MODULEDIR := $(abspath $(SBINDIR)/../lib/lapsefs)

define newline


endef

# Calls $(1)_file(MODE,SOURCE,PATH) and $(1)_link(TARGET,PATH) for all that is installed.
# The mount table calls a store fuse.lapsefs, and util-linux then asks for helpers of that name.
define manifest
$(if $(filter-out /%,$(firstword $(PREFIX))),$(error PREFIX must be an absolute path))
$(foreach helper,$(if $(HELPER_PATH),$(HELPERS)),\
	$(call $(1)_link,$(HELPER_PATH)$(helper),$(HELPERDIR)/$(helper)))
$(foreach verb,mount umount,\
	$(call $(1)_link,$(HELPER_PATH)$(verb).lapsefs,$(HELPERDIR)/$(verb).fuse.lapsefs))
$(foreach helper,$(HELPERS),$(call $(1)_file,755,$(BUILD)/bin/$(helper),$(SBINDIR)/$(helper)))
$(call $(1)_file,755,$(BUILD)/bin/lapsefs,$(BINDIR)/lapsefs)
$(if $(WITH_CLUSTER)$(filter uninstall,$(1)),\
	$(call $(1)_file,644,$(MODULE),$(MODULEDIR)/$(notdir $(MODULE))))
$(foreach library,$(CLIENT) $(SHARED),\
	$(call $(1)_file,644,$(library),$(LIBDIR)/$(notdir $(library))))
$(call $(1)_link,$(notdir $(SHARED)),$(LIBDIR)/liblapsefs.so.$(SOVERSION))
$(call $(1)_link,liblapsefs.so.$(SOVERSION),$(LIBDIR)/liblapsefs.so)
$(call $(1)_file,644,lib/lapsefs.pc.in,$(LIBDIR)/pkgconfig/lapsefs.pc)
$(call $(1)_file,644,udev/69-lapsefs.rules.in,$(UDEVRULESDIR)/69-lapsefs.rules)
$(foreach header,$(wildcard include/*.h),\
	$(call $(1)_file,644,$(header),$(INCLUDEDIR)/$(notdir $(header))))
$(foreach page,$(wildcard man/*.[1-8]),\
	$(call $(1)_file,644,$(page),$(MANDIR)/$(subst .,man,$(suffix $(page)))/$(notdir $(page))))
$(foreach script,$(wildcard completion/*),\
	$(call $(1)_file,644,$(script),$(COMPLETIONDIR)/$(notdir $(script:.bash=))))
endef

install_file = install -D -m $(1) $(2) '$(DESTDIR)$(3)'$(newline)
uninstall_file = $(RM) '$(DESTDIR)$(3)'$(newline)
install_link = scripts/manage-link add '$(1)' '$(DESTDIR)$(2)'$(newline)
uninstall_link = scripts/manage-link remove '$(1)' '$(DESTDIR)$(2)'$(newline)

REFRESH_LINKER_CACHE = $(if $(DESTDIR),,$(if $(SYSTEM_WIDE),$(LDCONFIG)))

.PHONY: install uninstall

install: all
	$(call manifest,install)
	sed -i -e 's|@PREFIX@|$(PREFIX)|' -e 's|@LIBDIR@|$(LIBDIR)|' -e 's|@VERSION@|$(VERSION)|' \
		-e 's|@INCLUDEDIR@|$(INCLUDEDIR)|' '$(DESTDIR)$(LIBDIR)/pkgconfig/lapsefs.pc'
	sed -i 's|@BINDIR@|$(BINDIR)|' '$(DESTDIR)$(UDEVRULESDIR)/69-lapsefs.rules'
	$(REFRESH_LINKER_CACHE)

uninstall:
	$(call manifest,uninstall)
	$(REFRESH_LINKER_CACHE)
