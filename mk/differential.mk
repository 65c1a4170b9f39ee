# The long run of the differential tester. `make test` runs the first few seeds.

DIFFERENTIAL_SEED ?= 1000
DIFFERENTIAL_SEEDS ?= 1000

.PHONY: soak-differential

soak: soak-differential

soak-differential: packages-build packages-test
	$(SUBMAKE) all
	PYTHONPATH=tests/mount $(MOUNT_PYTHON) -m differential --verbose \
		--seed $(DIFFERENTIAL_SEED) --seeds $(DIFFERENTIAL_SEEDS)
