"""A process that makes the calls that it is sent, and what the calls have in common."""

import ctypes
import errno
import functools
import operator
import os
import pickle
import re
import socket
import traceback
import zlib
from collections.abc import Callable

SECTOR, PAGE = 512, 4096

CALLS: dict[str, Callable] = {}

_libc = ctypes.CDLL(None, use_errno=True)


def call(function: Callable) -> Callable:
    """Lets steps name `function`. It takes the Process and the step's arguments."""
    CALLS[function.__name__.rstrip("_")] = function
    return function


def libc(name: str, *arguments: int | str | bytes | ctypes.Array | None) -> int:
    """Calls a C function that takes and returns longs or pointers. Raises OSError for -1."""
    function = getattr(_libc, name)
    function.restype = ctypes.c_long if name in ("mmap", "syscall") else ctypes.c_int
    result = function(*(ctypes.c_long(a) if isinstance(a, int) else
                        os.fsencode(a) if isinstance(a, str) else a for a in arguments))
    if result == -1:
        raise OSError(ctypes.get_errno(), name)
    return result


def bits(names: str, values: dict[str, int]) -> int:
    """The value of flags such as "O_RDWR|O_CREAT"."""
    return functools.reduce(operator.or_, (values[name] for name in names.split("|") if name), 0)


def pattern(first: int, length: int) -> bytes:
    """Bytes to write. None is zero and each sector has the next value, so a misplaced one shows."""
    period = b"".join(bytes([(first + i - 1) % 251 + 1]) * SECTOR
                      for i in range(min(251, length // SECTOR + 1)))
    return (period * (length // len(period) + 1))[:length]


def summary(data: bytes) -> str:
    """Bytes that were read, as their length, their first runs of one value, and a checksum."""
    runs, start = [], 0
    while start < len(data) and len(runs) < 4:
        end = re.compile(re.escape(data[start:start + 1]) + b"+").match(data, start).end()
        runs.append(f"{data[start]}*{end - start}")
        start = end
    rest = f" ... crc {zlib.crc32(data):08x}" if start < len(data) else ""
    return f"{len(data)} bytes [{' '.join(runs)}{rest}]"


def outcome(function: Callable, *arguments: object) -> object:
    """What a function returns, "ok" for nothing, or the name of its errno."""
    try:
        result = function(*arguments)
    except OSError as error:
        return errno.errorcode[error.errno]
    return "ok" if result is None else result


def error_of(result: object) -> str | None:
    """The errno in an outcome. A batch's is a list, which ends with it."""
    last = result[-1] if isinstance(result, list) and result else result
    return last if last in errno.errorcode.values() else None


class Slots(dict):
    def __missing__(self, slot: int) -> None:
        raise OSError(errno.EBADF, "nothing is in this slot")


class Process:
    """What a process holds. `top` is the path of the tree."""

    def __init__(self, top: str):
        self.top = top
        self.fds, self.mappings = Slots(), Slots()
        self.programs, self.listeners = [], []
        self.transaction = None
        self.surveyed_ns = 0

    def path(self, name: str) -> str:
        """As if the tree were the root directory: no call may leave it, least of all root's."""
        if name.startswith("/"):
            return self.top + name
        if name.startswith("..") and os.path.samefile(".", self.top):
            return name[1:]
        return name

    def serve(self, channel: socket.socket) -> None:
        """Answers each (call, arguments) with its outcome, until it is sent None."""
        stream = channel.makefile("rwb")
        while request := pickle.load(stream):
            try:
                answer = outcome(CALLS[request[0]], self, *request[1])
            except Exception:
                answer = RuntimeError(traceback.format_exc())
            pickle.dump(answer, stream)
            stream.flush()
