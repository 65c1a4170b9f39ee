# The cluster's simulator and fuzzer. They join the runs of test.mk and sanitize.mk.

ifneq ($(WITH_CLUSTER),)

CLUSTER_TESTS := $(call programs,tests/cluster/test_*.c)
CLUSTER_SOAK := $(BUILD)/tests/cluster/soak
CLUSTER_FUZZERS := $(call programs,tests/cluster/fuzz_*.c)

$(CLUSTER_TESTS) $(CLUSTER_SOAK): $(BUILD)/%: $(BUILD)/obj/%.o \
		$(call support,tests/cluster,test_%.c fuzz_%.c soak.c) \
		$(call support,tests/sim,test_%.c soak.c) $(UNDER_TEST)
	@mkdir -p $(@D)
	$(LINK) $(call package_libs,cmocka) $(addprefix -Xlinker --wrap=,$(WRAPPED))

$(CLUSTER_FUZZERS): $(BUILD)/%: $(BUILD)/obj/%.o $(UNDER_TEST)
	@mkdir -p $(@D)
	$(LINK) -fsanitize=fuzzer

WRAPPED := malloc calloc realloc aligned_alloc free

.PHONY: soak-cluster

test-programs: $(CLUSTER_TESTS) $(CLUSTER_SOAK)
test-sim test-engine: $(CLUSTER_TESTS)
run-fuzzers: $(CLUSTER_FUZZERS)
soak: soak-cluster

soak-cluster: packages-build packages-test
	$(SUBMAKE) $(CLUSTER_SOAK)
	$(CLUSTER_SOAK)

endif
