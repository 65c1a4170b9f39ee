# The Debian package. dpkg-buildpackage writes in and above the source, so it is given a copy.

DEB_DIR := $(BUILD)/deb
DEB_SOURCE := $(DEB_DIR)/lapsefs-$(VERSION)

.PHONY: deb deb-package

deb: packages-build packages-cluster packages-deb
	$(SUBMAKE) deb-package

# Our own variables must not reach the copy's make: its `make clean` would delete this BUILD.
deb-package:
	$(RM) -r $(DEB_DIR)
	mkdir -p $(DEB_SOURCE)
	cp -R $(wildcard $(PRODUCT_FOLDERS) Makefile README.md completion debian docs examples man mk \
		scripts udev) $(DEB_SOURCE)
	cd $(DEB_SOURCE) && env -u BUILD -u MAKEFLAGS -u MAKELEVEL -u MFLAGS \
		dpkg-buildpackage --build=binary --no-sign \
		$(if $(WITH_CLUSTER),,--build-profiles=pkg.lapsefs.nocluster)
	$(RM) -r $(DEB_SOURCE)
	@echo "Install it with: sudo apt install" '$(abspath $(DEB_DIR))'/lapsefs_*.deb
