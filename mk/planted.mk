# Shows that the simulators can fail. BUGS chooses among them by a word of their descriptions.

BUGS ?=

.PHONY: planted-bugs

planted-bugs: packages-build packages-cluster packages-test
	@scripts/planted-bugs $(BUGS)
