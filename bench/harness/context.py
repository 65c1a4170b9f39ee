"""What a row is given: the settings, the programs, scratch space and clean-up."""

import shutil
import tempfile
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar, cast

from bench.harness.process import TIMEOUT_S, BenchError, Shell

T = TypeVar("T")

KIB = 1024
MIB = 1024 * KIB
GIB = 1024 * MIB


@dataclass(frozen=True)
class Settings:
    build: Path
    scratch: Path
    quick: bool
    large: bool
    rounds: int | None
    seconds: float | None


@dataclass(frozen=True)
class Context:
    settings: Settings
    shell: Shell
    cleanup: ExitStack  # unwinds when the row ends
    suite_cleanup: ExitStack  # unwinds when the last row has ended
    fixtures: dict[Hashable, object] = field(default_factory=dict)

    def scaled(self, full: T, quick: T) -> T:
        return quick if self.settings.quick else full

    def rounds(self, full: int) -> int:
        return self.settings.rounds or self.scaled(full, 1)

    def seconds(self, full: float) -> float:
        """The length of one timed window."""
        return self.settings.seconds or self.scaled(full, full / 3)

    def program(self, name: str) -> Path:
        folder = "bench/bin" if name.startswith("bench-") else "bin"
        return self.settings.build / folder / name

    def directory(self, name: str) -> Path:
        """A new directory on the disk under test."""
        path = Path(tempfile.mkdtemp(prefix=f"{name}-", dir=self.settings.scratch))
        self.cleanup.callback(shutil.rmtree, path)
        return path

    @contextmanager
    def scope(self) -> Iterator["Context"]:
        """A context whose directories and servers last until the end of the block."""
        with ExitStack() as cleanup:
            yield replace(self, cleanup=cleanup)

    def shared(self, key: Hashable, make: Callable[["Context"], T]) -> T:
        """Something slow to make, which later rows that ask for the same key get too."""
        if key not in self.fixtures:
            self.fixtures[key] = make(replace(self, cleanup=self.suite_cleanup))
        return cast(T, self.fixtures[key])


def wait_until(condition: Callable[[], bool], what: str, poll_s: float = 0.01) -> None:
    deadline = time.monotonic() + TIMEOUT_S
    while not condition():
        if time.monotonic() > deadline:
            raise BenchError(f"waited {TIMEOUT_S:.0f} s in vain for {what}")
        time.sleep(poll_s)
