"""Every suite, and its rows in the order that they run."""

from bench.harness.results import Suite
from bench.suites import (
    cluster,
    commits,
    files,
    footprint,
    instructions,
    jobs,
    recovery,
    restart,
    scaling,
)

SUITES = (
    Suite("speed", commits.ROWS + instructions.ROWS + files.ROWS + jobs.ROWS + scaling.ROWS),
    Suite("restart", restart.ROWS + recovery.ROWS + footprint.ROWS),
    Suite("cluster", cluster.ROWS),
)
