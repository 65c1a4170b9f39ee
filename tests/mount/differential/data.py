"""Calls on a file's bytes: descriptors, write flags, holes, allocation and mappings."""

import contextlib
import ctypes
import errno
import fcntl
import mmap
import os
import stat
from collections.abc import Iterator
from typing import NamedTuple

from .process import PAGE, Process, bits, call, libc, outcome, pattern, summary

WRITE_FLAGS = {"RWF_DSYNC": 0x2, "RWF_APPEND": 0x10, "RWF_NOAPPEND": 0x20}
ALLOCATE_FLAGS = {"KEEP_SIZE": 0x1, "PUNCH_HOLE": 0x2, "ZERO_RANGE": 0x10}
MS_SYNC = 4
HERE = -1  # as an offset: the descriptor's position


class Mapping(NamedTuple):
    address: int
    length: int
    fd: int


@contextlib.contextmanager
def opened(path: str, flags: int) -> Iterator[int]:
    fd = os.open(path, flags | os.O_NONBLOCK, 0o666)
    try:
        yield fd
    finally:
        os.close(fd)


@call
def open_(process: Process, slot: int, path: str, flags: str, mode: str) -> None:
    fd = os.open(process.path(path), bits(flags, vars(os)) | os.O_NONBLOCK, int(mode, 8))
    outcome(close, process, slot)
    process.fds[slot] = fd


@call
def close(process: Process, slot: int) -> None:
    fd = process.fds[slot]
    del process.fds[slot]
    os.close(fd)


@call
def set_flags(process: Process, slot: int, flags: str) -> None:
    fcntl.fcntl(process.fds[slot], fcntl.F_SETFL, bits(flags, vars(os)) | os.O_NONBLOCK)


@call
def put(process: Process, path: str, first: int, length: int) -> int:
    with opened(process.path(path), os.O_WRONLY | os.O_CREAT | os.O_TRUNC) as fd:
        return os.pwrite(fd, pattern(first, length), 0)


@call
def get(process: Process, path: str) -> str:
    with opened(process.path(path), os.O_RDONLY) as fd:
        return summary(_read_all(fd))


def _read_all(fd: int) -> bytes:
    """Goes by the end of the data, and not by the size."""
    data = bytearray()
    while piece := os.pread(fd, 1 << 18, len(data)):
        data += piece
    return bytes(data)


def _regular(process: Process, slot: int) -> int:
    """A descriptor whose position means something. A FIFO's bytes would outlive an abort."""
    fd = process.fds[slot]
    if not stat.S_ISREG(os.fstat(fd).st_mode):
        raise OSError(errno.ESPIPE, "not a regular file")
    return fd


def prepare_transfer(process: Process, slot: int, offset: int, length: int,
                     flags: int | None = None) -> tuple[int, int, mmap.mmap]:
    """A descriptor, an offset and a buffer. `flags` are a write's. For direct I/O, ext4 needs all
    of it aligned, and the end of the file too if the write goes there."""
    fd = _regular(process, slot) if offset == HERE else process.fds[slot]
    mode = fcntl.fcntl(fd, fcntl.F_GETFL)
    if mode & os.O_DIRECT:
        offset = max(offset, 0) // PAGE * PAGE
        length += -length % PAGE
        if flags is not None and (mode & os.O_APPEND or flags & WRITE_FLAGS["RWF_APPEND"]):
            if excess := os.fstat(fd).st_size % PAGE:
                os.ftruncate(fd, os.fstat(fd).st_size - excess)
    return fd, offset, mmap.mmap(-1, length)


@call
def write(process: Process, slot: int, offset: int, first: int, length: int, flags: str) -> int:
    value = bits(flags, WRITE_FLAGS)
    fd, offset, buffer = prepare_transfer(process, slot, offset, length, value)
    buffer[:] = pattern(first, len(buffer))
    return os.pwritev(fd, [buffer], offset, value)


@call
def read(process: Process, slot: int, offset: int, length: int) -> str:
    fd, offset, buffer = prepare_transfer(process, slot, offset, length)
    return summary(buffer[:os.preadv(fd, [buffer], offset)])


@call
def seek(process: Process, slot: int, offset: int, whence: str) -> int:
    return os.lseek(_regular(process, slot), offset, vars(os)[whence])


def read_sparsely(fd: int) -> str:
    """What `cp` would copy. Where a file system puts its holes is its own affair."""
    data, end = bytearray(os.fstat(fd).st_size), 0
    while (start := outcome(os.lseek, fd, end, os.SEEK_DATA)) != "ENXIO":
        end = os.lseek(fd, start, os.SEEK_HOLE) if isinstance(start, int) else None
        if end is None or end <= start:
            return f"SEEK_DATA gave {start}, and SEEK_HOLE {end}"
        data[start:end] = os.pread(fd, end - start, start)
    return summary(bytes(data))


@call
def get_sparsely(process: Process, path: str) -> str:
    with opened(process.path(path), os.O_RDONLY) as fd:
        return read_sparsely(fd) if stat.S_ISREG(os.fstat(fd).st_mode) else "not a regular file"


@call
def copy_range(process: Process, source: int, target: int, start: int, to: int, length: int) -> int:
    """A short copy is allowed, so this goes on to the end."""
    fds, done = (process.fds[source], process.fds[target]), 0
    if any(fcntl.fcntl(fd, fcntl.F_GETFL) & os.O_DIRECT for fd in fds):
        return 0
    while done < length and (n := os.copy_file_range(*fds, length - done, start + done, to + done)):
        done += n
    return done


@call
def truncate(process: Process, file: str | int, size: int) -> None:
    os.truncate(process.fds[file] if isinstance(file, int) else process.path(file), size)


@call
def fallocate(process: Process, slot: int, flags: str, offset: int, length: int) -> None:
    libc("fallocate", process.fds[slot], bits(flags, ALLOCATE_FLAGS), offset, length)


@call
def fsync(process: Process, slot: int) -> None:
    os.fsync(process.fds[slot])


@call
def drop_cache(process: Process, slot: int) -> None:
    os.posix_fadvise(process.fds[slot], 0, 0, os.POSIX_FADV_DONTNEED)


@call
def map_(process: Process, slot: int, file: int, flags: str, length: int) -> None:
    fd = process.fds[file]
    writable = fcntl.fcntl(fd, fcntl.F_GETFL) & os.O_RDWR or flags == "MAP_PRIVATE"
    protection = mmap.PROT_READ | (mmap.PROT_WRITE if writable else 0)
    address = libc("mmap", None, length, protection, vars(mmap)[flags], fd, 0)
    outcome(unmap, process, slot)
    process.mappings[slot] = Mapping(address, length, os.dup(fd))


@call
def unmap(process: Process, slot: int) -> None:
    mapping = process.mappings[slot]
    del process.mappings[slot]
    libc("munmap", mapping.address, mapping.length)
    os.close(mapping.fd)


@call
def msync(process: Process, slot: int) -> None:
    libc("msync", *process.mappings[slot][:2], MS_SYNC)


def _memory(mapping: Mapping, offset: int, length: int) -> ctypes.Array:
    """The kernel copies to and from this for us, so that a bad page is EFAULT and not SIGBUS."""
    length = max(min(length, mapping.length - offset), 0)
    return (ctypes.c_char * length).from_address(mapping.address + offset)


@call
def load(process: Process, slot: int, offset: int, length: int) -> str:
    with open(os.memfd_create("load"), "r+b", buffering=0) as scratch:
        count = scratch.write(_memory(process.mappings[slot], offset, length))
        return summary(os.pread(scratch.fileno(), count, 0))


@call
def store(process: Process, slot: int, offset: int, first: int, length: int) -> int:
    """Stops at the end of the file: what becomes of the rest of its last page is unspecified."""
    mapping = process.mappings[slot]
    memory = _memory(mapping, offset, min(length, os.fstat(mapping.fd).st_size - offset))
    with open(os.memfd_create("store"), "r+b", buffering=0) as scratch:
        scratch.write(pattern(first, len(memory)))
        return os.preadv(scratch.fileno(), [memory], 0)
