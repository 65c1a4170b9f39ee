"""Reads and writes through the kernel's two asynchronous interfaces, aio and io_uring."""

import ctypes
import functools
import mmap
import os
import struct

from .data import WRITE_FLAGS, prepare_transfer
from .process import Process, bits, call, libc, pattern, summary

# io_setup, io_submit and io_getevents. The newer architectures share one numbering.
AIO_CALLS = {"x86_64": (206, 209, 208), "ppc64le": (227, 230, 229), "s390x": (243, 246, 245)}
IO_SETUP, IO_SUBMIT, IO_GETEVENTS = AIO_CALLS.get(os.uname().machine, (0, 2, 4))
IO_URING_SETUP, IO_URING_ENTER = 425, 426
IORING_OP_READ, IORING_OP_WRITE = 22, 23
IORING_OFF_SQES = 0x10000000
IORING_ENTER_GETEVENTS = 1


class Aio:
    def __init__(self) -> None:
        context = (ctypes.c_ulong * 1)()
        libc("syscall", IO_SETUP, 1, context)
        self.context = context[0]

    def transfer(self, writing: bool, fd: int, address: int, length: int, offset: int,
                 flags: int) -> int:
        request = ctypes.create_string_buffer(
            struct.pack("QIIHhIQQq16x", 0, 0, flags, writing, 0, fd, address, length, offset))
        event = (ctypes.c_int64 * 4)()
        libc("syscall", IO_SUBMIT, self.context, 1, struct.pack("P", ctypes.addressof(request)))
        libc("syscall", IO_GETEVENTS, self.context, 1, 1, event, None)
        return event[2]


class Uring:
    """A ring with one entry, so that the submission array's only index is always right."""

    def __init__(self) -> None:
        parameters = (ctypes.c_uint32 * 30)()
        self.fd = libc("syscall", IO_URING_SETUP, 1, parameters)
        self.completions = parameters[1]
        self.sq_tail, self.cq_head, self.cqes = parameters[11], parameters[20], parameters[25]
        self.ring = mmap.mmap(self.fd, self.cqes + 16 * self.completions)
        self.entry = mmap.mmap(self.fd, 64, offset=IORING_OFF_SQES)
        self.count = 0

    def transfer(self, writing: bool, fd: int, address: int, length: int, offset: int,
                 flags: int) -> int:
        code = IORING_OP_WRITE if writing else IORING_OP_READ
        self.entry[:] = struct.pack("B3xiqQII32x", code, fd, offset, address, length, flags)
        completion = self.cqes + 16 * (self.count % self.completions)
        self.count += 1
        struct.pack_into("I", self.ring, self.sq_tail, self.count)
        libc("syscall", IO_URING_ENTER, self.fd, 1, 1, IORING_ENTER_GETEVENTS, None, 0)
        result, = struct.unpack_from("i", self.ring, completion + 8)
        struct.pack_into("I", self.ring, self.cq_head, self.count)
        return result


@functools.cache
def _queue(interface: str) -> Aio | Uring:
    return {"aio": Aio, "io_uring": Uring}[interface]()


def _transfer(interface: str, writing: bool, fd: int, buffer: mmap.mmap, offset: int,
              flags: int) -> int:
    """With O_NONBLOCK, io_uring would give up wherever a file system has to wait."""
    address = ctypes.addressof(ctypes.c_char.from_buffer(buffer))
    os.lseek(fd, 0, os.SEEK_CUR)  # ESPIPE for a FIFO, which would wait for ever
    os.set_blocking(fd, True)
    result = _queue(interface).transfer(writing, fd, address, len(buffer), offset, flags)
    if result < 0:
        raise OSError(-result, interface)
    return result


@call
def queue_write(process: Process, interface: str, slot: int, offset: int, first: int, length: int,
                flags: str) -> int:
    value = bits(flags, WRITE_FLAGS)
    fd, offset, buffer = prepare_transfer(process, slot, offset, length, value)
    buffer[:] = pattern(first, len(buffer))
    return _transfer(interface, True, fd, buffer, offset, value)


@call
def queue_read(process: Process, interface: str, slot: int, offset: int, length: int) -> str:
    fd, offset, buffer = prepare_transfer(process, slot, offset, length)
    return summary(buffer[:_transfer(interface, False, fd, buffer, offset, 0)])
