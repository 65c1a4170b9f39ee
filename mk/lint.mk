# Static checks of all the code, tests and benchmarks included, and what either choice of CLUSTER
# leaves out.

LINT_FOLDERS := $(wildcard $(PRODUCT_FOLDERS) bench examples tests)
C_FILES = $(sort $(shell find $(LINT_FOLDERS) -name '*.[ch]'))
SHELL_FILES = $(wildcard completion/*) \
	$(shell grep -rlIE '^\#!.*[/ ](ba)?sh$$' $(wildcard .ci scripts) $(LINT_FOLDERS))

# The analyzer's budget of paths for each function. Its own default, 225000, is for a slower search.
ANALYZER_NODES ?= 15000

.PHONY: lint lint-format lint-layers lint-shell lint-tidy format

lint: packages-build packages-cluster packages-test packages-lint
	$(SUBMAKE) CLUSTER=yes --keep-going --output-sync lint-format lint-layers lint-shell lint-tidy

lint-format:
	@clang-format --dry-run -Werror $(C_FILES)

lint-layers:
	@scripts/check-layers

lint-shell:
	@shellcheck $(SHELL_FILES)

lint-tidy: $(addprefix tidy/,$(filter %.c,$(C_FILES)))

# One file: make tidy/base/error.c. Without carets, clang does not count what it has suppressed.
tidy/%: %
	@clang-tidy --quiet $< -- $(ALL_CPPFLAGS) -std=gnu11 $(WARNINGS) -fno-caret-diagnostics \
		-Xclang -analyzer-config -Xclang max-nodes=$(ANALYZER_NODES)

format:
	@clang-format -i $(C_FILES)
