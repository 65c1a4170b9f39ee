"""Child processes, each with a time limit. Waits use pidfds, since polling would blur timings."""

import os
import select
import shlex
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

TIMEOUT_S = 900.0
KILL_TIMEOUT_S = 30.0

Word = str | int | Path


class BenchError(Exception):
    """A row cannot be measured, or its data came back wrong."""


def has_exited(pidfd: int, timeout_s: float) -> bool:
    return bool(select.select([pidfd], [], [], timeout_s)[0])


def kill(pidfd: int) -> bool:
    """Sends SIGKILL and tells whether the process is gone; one stuck in a mount may not be."""
    if not has_exited(pidfd, 0):
        signal.pidfd_send_signal(pidfd, signal.SIGKILL)
    return has_exited(pidfd, KILL_TIMEOUT_S)


class Child:
    """A running command. Its output goes to files, which never fill up and block it."""

    def __init__(self, words: list[str], output: IO[str], errors: IO[str]) -> None:
        self._command = shlex.join(words)
        self._output = output
        self._errors = errors
        try:
            self._process = subprocess.Popen(
                words, stdin=subprocess.PIPE, stdout=output, stderr=errors, text=True
            )
        except FileNotFoundError as error:
            raise BenchError(
                f"{words[0]} is missing; run `scripts/install-packages bench` and "
                "`make bench-programs`, and give --build the folder that make used"
            ) from error
        self._pidfd = os.pidfd_open(self._process.pid)

    def output(self) -> str:
        return _contents(self._output)

    def send(self, text: str) -> None:
        """Gives the command all of its standard input."""
        assert self._process.stdin is not None
        try:
            with self._process.stdin as stdin:
                stdin.write(text)
        except BrokenPipeError:
            pass  # It has exited, and finish() says why.

    def require_running(self) -> None:
        if has_exited(self._pidfd, 0):
            raise self._failure("ended early")

    def finish(self) -> str:
        """Waits for the command to succeed, and returns its output."""
        if not has_exited(self._pidfd, TIMEOUT_S):
            raise self._failure(f"did not end within {TIMEOUT_S:.0f} s")
        if self._process.wait() != 0:
            raise self._failure(f"exited with {self._process.returncode}")
        return self.output()

    def close(self) -> None:
        if kill(self._pidfd):
            self._process.wait()
        os.close(self._pidfd)

    def _failure(self, what: str) -> BenchError:
        said = (_contents(self._errors) or self.output()).strip()[-2000:]
        return BenchError(f"`{self._command}` {what}: {said or 'it printed nothing'}")


def _contents(file: IO[str]) -> str:
    size = os.fstat(file.fileno()).st_size
    return os.pread(file.fileno(), size, 0).decode(errors="replace")


class Shell:
    """Starts commands, and with `echo` shows each in a form that can be pasted."""

    def __init__(self, echo: bool) -> None:
        self._echo = echo

    @contextmanager
    def start(self, *command: Word) -> Iterator[Child]:
        """The command is killed if it outlives the block."""
        words = [str(word) for word in command]
        if self._echo:
            print("+", shlex.join(words), file=sys.stderr)
        with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
            child = Child(words, output, errors)
            try:
                yield child
            finally:
                child.close()

    def run(self, *command: Word, stdin: str = "") -> str:
        with self.start(*command) as child:
            child.send(stdin)
            return child.finish()
