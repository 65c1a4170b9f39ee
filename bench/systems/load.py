"""The load generators, bench-commit and bench-files, as Python sees them."""

import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from bench.harness.context import Context, wait_until
from bench.harness.process import Child, Word
from bench.harness.stats import Sample


@dataclass(frozen=True)
class Measurement:
    operations: int
    seconds: float
    latency_us: tuple[float, ...]
    acknowledged: list[int]  # commits, by client
    timeline: list[int]  # commits, by step

    @classmethod
    def parse(cls, line: str) -> "Measurement":
        members = json.loads(line)
        return cls(
            members["operations"],
            members["ns"] / 1e9,
            tuple(members[key] for key in ("p50_us", "p99_us", "p999_us") if key in members),
            members.get("acknowledged", []),
            members.get("timeline", []),
        )

    def rate(self) -> Sample:
        return Sample(self.operations / self.seconds, self.latency_us)

    def cost_us(self, parts: int = 1) -> Sample:
        """The time of an operation, or of each of its `parts`."""
        return Sample(self.seconds * 1e6 / self.operations / parts, self.latency_us)


def _words(settings: dict[str, int]) -> list[str]:
    return [f"{name}={value}" for name, value in settings.items()]


def files(context: Context, command: str, path: Path, **settings: int) -> Measurement:
    program = context.program("bench-files")
    return Measurement.parse(context.shell.run(program, command, path, *_words(settings)))


def milliseconds(seconds: float) -> int:
    return round(seconds * 1000)


@dataclass
class Records:
    """Records in one system. It remembers what their clients were told, to check it later."""

    context: Context
    engine: str
    path: Path
    count: int = 1000
    size: int = 100
    commits: int = 0  # acknowledged, in all
    _runs: int = 0
    _unchecked: list[tuple[dict[str, int], list[int]]] = field(default_factory=list)

    def _command(self, command: str, settings: dict[str, int]) -> list[Word]:
        settings = {"records": self.count, "size": self.size} | settings
        program = self.context.program("bench-commit")
        return [program, command, self.engine, self.path, *_words(settings)]

    def populate(self, **settings: int) -> "Records":
        self.context.shell.run(*self._command("populate", settings))
        return self

    @contextmanager
    def launch(
        self, command: str, start_server: Callable[[], None] = lambda: None, **settings: int
    ) -> Iterator[Callable[[], Measurement]]:
        """Starts `run` or `first`, and gives a function that waits for its result.

        The generator counts time from just before `start_server`, when it has itself loaded.
        """
        self._runs += 1
        settings["run"] = self._runs
        with self.context.shell.start(*self._command(command, settings | {"gated": 1})) as child:
            wait_until(lambda: self._is_ready(child), "the load generator to start")
            origin_ns = time.monotonic_ns()
            start_server()
            child.send(f"{origin_ns}\n")
            yield lambda: self._collect(child, settings)

    @staticmethod
    def _is_ready(child: Child) -> bool:
        child.require_running()
        return bool(child.output())

    def _collect(self, child: Child, settings: dict[str, int]) -> Measurement:
        measurement = Measurement.parse(child.finish().splitlines()[-1])
        self.commits += measurement.operations
        self._unchecked.append((settings, measurement.acknowledged))
        return measurement

    def run(self, seconds: float, **settings: int) -> Measurement:
        self._runs += 1
        settings |= {"run": self._runs, "ms": milliseconds(seconds)}
        with self.context.shell.start(*self._command("run", settings)) as child:
            return self._collect(child, settings)

    def check(self) -> None:
        """Fails if a commit acknowledged since the last check is lost."""
        while self._unchecked:
            settings, acknowledged = self._unchecked.pop()
            counts = ",".join(map(str, acknowledged))
            self.context.shell.run(*self._command("check", settings), stdin=counts)

    def check_all(self) -> None:
        """Also fails if any record at all is missing or not whole."""
        self.check()
        self.read_all()

    def read_all(self) -> None:
        """Reads every record, in order, and fails if one is missing or not whole."""
        self.context.shell.run(*self._command("check", {"all": 1}), stdin="0")
