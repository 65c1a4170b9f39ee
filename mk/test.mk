# The tests. docs/contributing.md says what each kind is for.

TEST_SECONDS ?= 600
# Passed on to tests/mount/run.py, to choose among its tests.
TESTS ?=

UNIT_TESTS := $(filter-out $(if $(WITH_CLUSTER),,%/test_tls),$(call programs,tests/unit/test_*.c))
SIM_TESTS := $(call programs,tests/sim/test_*.c)
SOAK := $(BUILD)/tests/sim/soak
EXAMPLES := $(call programs,examples/*.c)

SIM_SUPPORT := $(call support,tests/sim,test_%.c soak.c)

$(UNIT_TESTS): $(BUILD)/%: $(BUILD)/obj/%.o $(call support,tests/unit,test_%.c) $(UNDER_TEST)
$(BUILD)/tests/unit/test_heap: $(call objects,mount/process/heap.c)
$(BUILD)/tests/unit/test_sleeper: $(call objects,mount/process/sleeper.c)
$(SIM_TESTS) $(SOAK): $(BUILD)/%: $(BUILD)/obj/%.o $(SIM_SUPPORT) $(UNDER_TEST)
$(EXAMPLES): $(BUILD)/%: $(BUILD)/obj/%.o $(CLIENT)
$(UNIT_TESTS) $(SIM_TESTS) $(SOAK) $(EXAMPLES):
	@mkdir -p $(@D)
	$(LINK)

$(UNIT_TESTS) $(SIM_TESTS) $(SOAK): private PACKAGES += cmocka
# The simulator fails allocations on demand, and counts those that are never freed.
$(SIM_TESTS) $(SOAK): private ALL_LDLIBS += \
	-Wl,--wrap=malloc,--wrap=calloc,--wrap=realloc,--wrap=aligned_alloc,--wrap=free

# The programs of past releases, each built from the commit that its folder in tests/compat names.
# Builds in a subfolder, as the sanitizers' are, inherit the place and so share them.
export LAPSEFS_RELEASES := $(or $(LAPSEFS_RELEASES),$(abspath $(BUILD))/releases)
RELEASES := $(patsubst tests/compat/%/commit,$(LAPSEFS_RELEASES)/%/cluster-$(CLUSTER).stamp,\
	$(wildcard tests/compat/*/commit))

define build_release
$(RM) -r $(@D)
mkdir -p $(@D)
git archive $(file <$<) | tar -x -C $(@D)
+$(MAKE) --silent -C $(@D) BUILD=build CLUSTER=$(CLUSTER) CFLAGS=-O0 LDFLAGS= WARNINGS=-w
touch $@
endef

skip_release = @echo 'SKIPPED: the tests with the programs of $*, because this copy lacks commit \
	$(file <$<); use a full clone, or git fetch --unshallow' >&2; [ -z "$$CI" ]

$(RELEASES): $(LAPSEFS_RELEASES)/%/cluster-$(CLUSTER).stamp: tests/compat/%/commit
	$(if $(shell git cat-file -e $(file <$<) && echo yes),$(build_release),$(skip_release))

MOUNT_PYTHON = LAPSEFS_BUILD='$(abspath $(BUILD))' python3

.PHONY: test test-engine test-unit test-sim test-threads test-mount test-programs mount-programs \
	release-programs thread-programs soak demo demo-cluster single-node check-cluster-tests

test: packages-build packages-cluster packages-test
	$(SUBMAKE) test-programs release-programs
	$(MAKE) -j1 --keep-going test-engine test-mount

# The soak is built with the rest, so that it cannot rot between its rare runs.
test-programs: $(UNIT_TESTS) $(SIM_TESTS) $(call programs,tests/sim/soak.c) mount-programs
mount-programs: all $(EXAMPLES)
release-programs: $(RELEASES)

# Shows that a build without libraft still compiles and links, its tests included.
single-node:
	$(SUBMAKE) BUILD=$(BUILD)/single-node CLUSTER=no CFLAGS=-O0 test-programs

check-cluster-tests:
ifeq ($(WITH_CLUSTER),)
	@echo 'SKIPPED: the tests of clusters, because this build has no libraft' >&2; [ -z "$$CI" ]
endif

# The long programs come first, so that the short ones fill the cores at the end.
test-sim test-engine: $(SIM_TESTS)
test-unit test-engine: $(UNIT_TESTS)
test-threads thread-programs: $(filter %/test_dev_file %/test_heap %/test_tls,$(UNIT_TESTS))
test-engine test-unit test-sim test-threads: | check-cluster-tests
	@scripts/run-each $(TEST_SECONDS) $^

test-mount: mount-programs release-programs
	$(MOUNT_PYTHON) tests/mount/run.py $(TESTS)

soak: packages-build packages-cluster packages-test
	$(SUBMAKE) $(SOAK)
	$(SOAK)

demo: packages-build packages-test
	$(SUBMAKE) mount-programs
	$(MOUNT_PYTHON) tests/mount/demo.py

demo-cluster: packages-build packages-cluster packages-test
	$(SUBMAKE) CLUSTER=yes mount-programs
	$(MOUNT_PYTHON) tests/mount/demo_cluster.py
