# The Debian package. dpkg-buildpackage writes in and above the source, so it is given a copy.

DEB_DIR := $(BUILD)/deb
DEB_SOURCE := $(DEB_DIR)/lapsefs-$(VERSION)

.PHONY: deb

# Our own variables must not reach the copy's make: its `make clean` would delete this BUILD.
deb: packages-build packages-deb
	$(RM) -r $(DEB_DIR)
	mkdir -p $(DEB_SOURCE)
	cp -R $(wildcard $(PRODUCT_FOLDERS) Makefile README.md completion debian docs examples man mk \
		scripts) $(DEB_SOURCE)
	cd $(DEB_SOURCE) && env -u BUILD -u MAKEFLAGS -u MAKELEVEL -u MFLAGS \
		dpkg-buildpackage --build=binary --no-sign
	$(RM) -r $(DEB_SOURCE)
	@echo "Install it with: sudo apt install" '$(abspath $(DEB_DIR))'/lapsefs_*.deb
