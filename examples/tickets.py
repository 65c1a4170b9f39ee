#!/usr/bin/env python3
"""Files a numbered ticket in a lapsefs directory, through the raw ioctls.

    tickets.py DIR TEXT

The counter and the ticket change together, so no number is used twice or skipped, whatever runs
at the same time and whenever it crashes. docs/ioctl.md has the layouts used here.
"""

import contextlib
import errno
import fcntl
import os
import struct
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

BEGIN = struct.Struct("=IIQ64s")  # flags, lock_timeout_ms, id, view
COMMIT = struct.Struct("=QQII1000s")  # id, commit, flags, reserved, conflict
ATTEMPTS = 1000


def request(handle: int, number: int, argument: bytes) -> bytearray:
    """Sends _IOWR(0xB6, number, argument), and returns the argument as it came back."""
    buffer = bytearray(argument)
    fcntl.ioctl(handle, 3 << 30 | len(buffer) << 16 | 0xB6 << 8 | number, buffer)
    return buffer


def attempt(directory: Path, work: Callable[[Path], T]) -> T:
    """Calls `work` on a private view of `directory`, and commits unless it raises."""
    handle = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
    try:
        _, _, transaction, view = BEGIN.unpack(request(handle, 1, BEGIN.pack(0, 0, 0, b"")))
        result = work(directory / os.fsdecode(view.partition(b"\0")[0]))
        request(handle, 2, COMMIT.pack(transaction, 0, 0, 0, b""))
        return result
    finally:
        os.close(handle)  # aborts the transaction if it is still open


def transact(directory: Path, work: Callable[[Path], T]) -> T:
    """Repeats `work` until it commits without a conflict."""
    for _ in range(ATTEMPTS - 1):
        with contextlib.suppress(BlockingIOError):  # EAGAIN
            return attempt(directory, work)
    return attempt(directory, work)


def file_ticket(view: Path, text: str) -> int:
    counter = view / "last"
    number = int(counter.read_text()) + 1 if counter.exists() else 1
    counter.write_text(f"{number}\n")
    (view / f"{number}.txt").write_bytes(os.fsencode(text) + b"\n")
    return number


def main() -> None:
    if len(sys.argv) != 3:
        sys.exit("Usage: tickets.py DIR TEXT")
    directory, text = Path(sys.argv[1]), sys.argv[2]
    try:
        print(transact(directory, lambda view: file_ticket(view, text)))
    except OSError as error:
        cause = "not in a lapsefs store" if error.errno == errno.ENOTTY else error.strerror
        sys.exit(f"tickets.py: {directory}: {cause}")


if __name__ == "__main__":
    main()
