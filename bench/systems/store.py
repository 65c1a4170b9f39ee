"""A lapsefs store on an image file, driven through the programs that a user has."""

import fcntl
import json
import os
from pathlib import Path
from typing import Any

from bench.harness import host, process
from bench.harness.context import Context, wait_until
from bench.harness.process import BenchError


def is_mounted(path: Path) -> bool:
    """Unlike os.path.ismount, this never touches the mount, whose server may be dead."""
    wanted = os.fsencode(path)
    for special in b"\\ \t\n":
        wanted = wanted.replace(bytes([special]), b"\\%03o" % special)
    lines = Path("/proc/self/mounts").read_bytes().splitlines()
    return any(line.split(b" ")[1] == wanted for line in lines)


def detach(context: Context, path: Path) -> None:
    if is_mounted(path):
        context.shell.run("fusermount3", "-u", "-z", path)


class Store:
    """Freshly made and mounted. Unless told otherwise, mkfs and mount use their defaults."""

    def __init__(self, context: Context, size: int, log_size: int = 0, options: str = "") -> None:
        self._context = context
        self._pidfd: int | None = None
        folder = context.directory("lapsefs")
        self.image = folder / "store.img"
        self.path = folder / "mount"
        self.options = options
        self.pid = 0
        self.path.mkdir()
        context.cleanup.callback(self._discard)
        log = ("-l", str(log_size)) if log_size else ()
        self._run("mkfs.lapsefs", "-s", size, *log, self.image)
        self.mount()

    def _run(self, program: str, *words: process.Word) -> str:
        return self._context.shell.run(self._context.program(program), *words)

    def start(self) -> None:
        """Mounts, and does nothing else: this part is timed. `attach` must follow."""
        options = ("-o", self.options) if self.options else ()
        self._run("mount.lapsefs", self.image, self.path, *options)

    def attach(self) -> None:
        """Learns which process the daemon is."""
        self.pid = self.number("pid")
        self._pidfd = os.pidfd_open(self.pid)

    def mount(self) -> None:
        self.start()
        self.attach()

    def unmount(self) -> None:
        self._run("umount.lapsefs", self.path)
        self.kill()

    def remount(self) -> None:
        """After this, what is read comes from the device."""
        self.unmount()
        self.drop_cache()
        self.mount()

    def kill(self) -> None:
        """kill -9. The dead mount stays, for the next mount to clear."""
        if self._pidfd is None:
            return
        if not process.kill(self._pidfd):
            raise BenchError(f"daemon {self.pid} outlived SIGKILL; try `umount -f {self.path}`")
        os.close(self._pidfd)
        self._pidfd = None

    def drop_cache(self) -> None:
        wait_until(self._is_released, f"the dead daemon to release {self.image}")
        host.drop_cache(self.image)

    def _is_released(self) -> bool:
        with self.image.open("rb") as image:
            try:
                fcntl.flock(image, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return False
        return True

    def _discard(self) -> None:
        try:
            self.kill()
        finally:
            detach(self._context, self.path)

    def status(self) -> dict[str, Any]:
        return dict(json.loads(self._run("lapsefs", "status", "--json", self.path)))

    def number(self, key: str) -> int:
        """One figure of `lapsefs status`."""
        status = self.status()
        if key not in status:
            raise BenchError(f"`lapsefs status --json` has no key {key}")
        return int(status[key])

    def sync(self) -> None:
        self._run("lapsefs", "sync", self.path)

    def checkpoint(self) -> None:
        self._run("lapsefs", "checkpoint", self.path)

    def transact(self, *command: process.Word) -> None:
        self._run("lapsefs", "run", "-C", self.path, "--", *command)

    def log_laps(self) -> float:
        """How many times over the log has been written since the mount."""
        return self.number("log_written_bytes") / self.number("log_bytes")
