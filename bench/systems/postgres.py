"""A PostgreSQL server with its defaults, on a private Unix socket and no TCP port."""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from bench.harness.context import Context
from bench.harness.process import BenchError, Word


def _programs() -> Path:
    found = sorted(Path("/usr/lib/postgresql").glob("*/bin/pgbench"))
    if not found:
        raise BenchError("PostgreSQL is missing; run `scripts/install-packages bench`")
    return found[-1].parent


@contextmanager
def serving(context: Context, data: Path) -> Iterator[Callable[..., str]]:
    """Makes a cluster in `data`, and gives a function that runs pgbench on it."""
    # PostgreSQL refuses root. In a user namespace root's own files seem to be another user's.
    as_user = ("unshare", "--map-user=1", "--map-group=1") if os.geteuid() == 0 else ()

    def run(program: str, *words: Word) -> str:
        return context.shell.run(*as_user, _programs() / program, *words)

    with tempfile.TemporaryDirectory(prefix="postgres-") as sockets:
        run("initdb", "--no-sync", "--auth=trust", "--username=postgres", data)
        options = f"-c listen_addresses= -c unix_socket_directories={sockets}"
        run("pg_ctl", "start", "-D", data, "-l", Path(sockets, "log"), "-o", options)
        try:
            yield lambda *words: run("pgbench", "-h", sockets, "-U", "postgres", *words, "postgres")
        finally:
            run("pg_ctl", "stop", "-D", data, "-m", "immediate")
