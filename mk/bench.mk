# The benchmarks; bench/README.md describes them. BENCH_FLAGS goes to `python3 -m bench`.

BENCH_PROGRAMS := $(BUILD)/bench/bin/bench-commit $(BUILD)/bench/bin/bench-files
BENCH_SUITES := bench bench-restart bench-cluster

.PHONY: $(BENCH_SUITES) bench-programs bench-docs

bench: private BENCH_SUITE := speed
bench-restart: private BENCH_SUITE := restart
bench-cluster: private BENCH_SUITE := cluster
bench-cluster: packages-cluster packages-bench-cluster

$(BENCH_SUITES): packages-build packages-bench
	$(SUBMAKE) $(if $(filter bench-cluster,$@),CLUSTER=yes) bench-programs
	python3 -m bench --build '$(BUILD)' $(BENCH_FLAGS) $(BENCH_SUITE)

bench-programs: $(filter-out %/fsck.lapsefs,$(PROGRAMS)) $(BENCH_PROGRAMS)

bench-docs:
	cp $(BUILD)/bench/speed.svg $(BUILD)/bench/crash.svg docs/

$(BUILD)/bench/bin/bench-commit: $(call objects,bench/commit bench/common base/buffer.c) $(CLIENT)
$(BUILD)/bench/bin/bench-commit: private PACKAGES += rocksdb sqlite3 lmdb hiredis libnghttp2
$(BUILD)/bench/bin/bench-files: $(call objects,bench/files bench/common)
$(BENCH_PROGRAMS):
	@mkdir -p $(@D)
	$(LINK)
