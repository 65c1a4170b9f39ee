# The tests under sanitizers, and the fuzzers. Each build has a folder of its own under $(BUILD).
# They use clang: gcc has no libFuzzer, and its UBSan ignores log_path when ASan is linked too.

FUZZ_SEED ?= 1
FUZZ_RUNS ?= 1000

asan_FLAGS := -fsanitize=address,undefined -fno-sanitize-recover=all
tsan_FLAGS := -fsanitize=thread
# Inputs are edits to valid bytes, with no magic values to find: tracing comparisons only slows them.
fuzz_FLAGS := $(asan_FLAGS) -fsanitize=fuzzer-no-link -fno-sanitize-coverage=trace-cmp

# The simulator has one thread, so TSan has nothing to find in it.
asan_SUITES := test-engine test-mount
asan_PROGRAMS := test-programs
tsan_SUITES := test-threads test-mount
tsan_PROGRAMS := thread-programs mount-programs

# The mount tests that run by default: those that work the daemon's own code hardest, and for TSan
# its threads. TESTS=test_ chooses them all.
asan_TESTS := test_queue test_txn_nested test_cli_run_nested.Nested. \
	test_txn_coherence test_txn_lifetime test_txn_malformed test_txn_locking.Who \
	test_history.OnAMount test_cluster_replicas test_inotify
tsan_TESTS := test_txn_coherence test_txn_kill test_txn_refresh test_streams test_inotify.Beside

# The arguments of make that choose one of the builds above.
sanitized = BUILD=$(BUILD)/$(1) CC=clang CFLAGS='-O1 -g1 -fno-omit-frame-pointer $($(1)_FLAGS)'

FUZZERS := $(call programs,tests/fuzz/fuzz_*.c)

$(FUZZERS): $(BUILD)/%: $(BUILD)/obj/%.o $(call support,tests/fuzz,fuzz_%.c) $(UNDER_TEST)
	@mkdir -p $(@D)
	$(LINK) -fsanitize=fuzzer

.PHONY: test-asan test-tsan fuzz run-fuzzers

test-asan test-tsan: test-%: packages-build packages-cluster packages-test packages-sanitize
	$(SUBMAKE) $(call sanitized,$*) $($*_PROGRAMS)
	LAPSEFS_TEST_SLOWDOWN=8 scripts/run-sanitized $(MAKE) -j1 --keep-going \
		$(call sanitized,$*) TESTS='$(or $(TESTS),$($*_TESTS))' $($*_SUITES)

fuzz: packages-build packages-cluster packages-sanitize
	$(SUBMAKE) $(call sanitized,fuzz) run-fuzzers

# An input that fails is saved beside its fuzzer, which replays it when given the file.
run-fuzzers: $(FUZZERS)
	@scripts/run-sanitized scripts/run-each $(TEST_SECONDS) $^ -- -seed=$(FUZZ_SEED) \
		-runs=$(FUZZ_RUNS) -max_len=96 -len_control=0 -timeout=60 -verbosity=0 \
		-print_final_stats=1 -artifact_prefix=$(BUILD)/tests/fuzz/
