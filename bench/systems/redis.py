"""A private Redis server: no TCP port, and a socket in a directory that only its user can enter."""

import tempfile
from contextlib import ExitStack
from pathlib import Path

from bench.harness import host
from bench.harness.context import Context, wait_until
from bench.harness.process import BenchError, Child

# Rewrites happen only when asked for: one in progress would slow the load and outlive a kill.
SETTINGS = {
    "port": "0",
    "save": "",
    "appendonly": "yes",
    "appendfsync": "always",
    "aof-use-rdb-preamble": "yes",
    "auto-aof-rewrite-percentage": "0",
    "rdbcompression": "no",
}


class Redis:
    """Started with no data."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._data = context.directory("redis")
        # The scratch directory's path may be longer than a socket's can be.
        sockets = context.cleanup.enter_context(tempfile.TemporaryDirectory(prefix="bench-redis-"))
        self.path = Path(sockets) / "socket"
        self._running = context.cleanup.enter_context(ExitStack())
        self._server: Child | None = None
        self.start()
        self.attach()

    def start(self) -> None:
        """Returns at once: clients wait for the server by themselves."""
        settings = SETTINGS | {"dir": str(self._data), "unixsocket": str(self.path)}
        words = [word for name, value in settings.items() for word in (f"--{name}", value)]
        self.path.unlink(missing_ok=True)
        self._server = self._running.enter_context(
            self._context.shell.start("redis-server", *words)
        )

    def attach(self) -> None:
        wait_until(self._is_listening, f"Redis to listen on {self.path}")

    def _is_listening(self) -> bool:
        assert self._server is not None
        self._server.require_running()
        return self.path.exists()

    def kill(self) -> None:
        self._running.close()

    def drop_cache(self) -> None:
        for path in self._data.rglob("*"):
            if path.is_file():
                host.drop_cache(path)

    def _ask(self, *words: str) -> str:
        return self._context.shell.run("redis-cli", "-s", self.path, *words)

    def checkpoint(self) -> None:
        """Rewrites the append-only file as a snapshot, the form that Redis loads fastest."""
        self._ask("BGREWRITEAOF")
        wait_until(
            lambda: "aof_rewrite_in_progress:0" in self._ask("INFO", "persistence"),
            "Redis to rewrite its append-only file",
            poll_s=0.1,
        )
        if "aof_last_bgrewrite_status:ok" not in self._ask("INFO", "persistence"):
            raise BenchError("Redis could not rewrite its append-only file; is the disk full?")
