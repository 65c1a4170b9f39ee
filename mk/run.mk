# A store to try things on. It lives outside $(BUILD), so `make clean` leaves its data alone.

STORE_IMAGE ?= playground/store.img
STORE_DIR ?= playground/mnt
STORE_SIZE ?= 512M

.PHONY: run stop

run: packages-build packages-cluster
	$(SUBMAKE) --silent all
	@scripts/playground start '$(BUILD)/bin' '$(STORE_DIR)' '$(STORE_IMAGE)' '$(STORE_SIZE)'

stop:
	$(SUBMAKE) --silent $(BUILD)/bin/umount.lapsefs
	@scripts/playground stop '$(BUILD)/bin' '$(STORE_DIR)'
