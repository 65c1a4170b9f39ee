"""The requests of <lapsefs_ioctl.h>, encoded without the library, so that they can be wrong."""

import ctypes
import os
import struct

import client
from machine import libc

ABI_VERSION, SIZE_MAX, HANDOVER = 2, 16376, 0x100
IN_TRANSACTION, INFO_READ_ONLY = 0x1, 0x2
REPORT_STATUS, REPORT_TRANSACTIONS, REPORT_CHANGES = 1, 2, 3
(INFO, BEGIN, COMMIT, ABORT, LOCK, APPLY, BUFFER_PUT, BUFFER_GET, APPLY_BUFFER, REPORT, SYNC,
 CHECKPOINT, GROW) = range(13)
QUEUE = 17
NONE, IN, OUT, BOTH = range(4)
DIRECTIONS = {INFO: OUT, ABORT: IN, LOCK: IN, APPLY_BUFFER: IN, SYNC: NONE, CHECKPOINT: NONE}
UNREACHED = 12345  # the result that an operation is sent with


class Layout:
    """A structure, from its fields' names and struct codes. A field left out is zero."""

    def __init__(self, **codes):
        self.zeros = {name: b"" if code.endswith("s") else 0 for name, code in codes.items()}
        self.struct = struct.Struct("=" + "".join(codes.values()))
        self.size = self.struct.size

    def pack(self, **fields):
        return bytearray(self.struct.pack(*{**self.zeros, **fields}.values()))

    def unpack(self, data, offset=0):
        return dict(zip(self.zeros, self.struct.unpack_from(data, offset)))


LAYOUTS = {
    INFO: Layout(abi_version="I", flags="I", commit="Q", uuid="16s", pid="I", reserved="I",
                 control="32s"),
    BEGIN: Layout(flags="I", lock_timeout_ms="I", id="Q", view="64s"),
    COMMIT: Layout(id="Q", commit="Q", flags="I", reserved="I", conflict="1000s"),
    ABORT: Layout(id="Q"),
    LOCK: Layout(id="Q", path="4096s"),
    APPLY_BUFFER: Layout(id="Q"),
    REPORT: Layout(kind="I", reserved="I", id="Q", size="Q"),
    GROW: Layout(size="Q"),
    QUEUE: Layout(depth="I", bytes="I", name="16s", cookie="Q"),
}
HEADER = Layout(flags="I", count="I", commit="Q", reserved="Q")
OP = Layout(code="I", flags="I", mode="I", reserved="I", path_at="Q", target_at="Q", offset="Q",
            data_at="Q", length="Q", result="q")
BUFFER = Layout(offset="Q", length="Q", id="Q")


def send(fd, number, data, direction=None):
    """One ioctl whose argument is the bytearray `data`, which the reply overwrites."""
    direction = DIRECTIONS.get(number, BOTH) if direction is None else direction
    request = direction << 30 | len(data) << 16 | 0xB6 << 8 | number
    libc("ioctl", fd, ctypes.c_ulong(request), (ctypes.c_char * len(data)).from_buffer(data))
    return data


def call(fd, number, **fields):
    """Sends a request of fixed size, and returns the fields of the reply."""
    return LAYOUTS[number].unpack(send(fd, number, LAYOUTS[number].pack(**fields)))


def text(field):
    return os.fsdecode(field.split(b"\0")[0])


def begin(fd, flags=0):
    """The transaction's id, and its view relative to `fd`."""
    reply = call(fd, BEGIN, flags=flags)
    return reply["id"], text(reply["view"])


def open_writer(fd, flags=os.O_CREAT | os.O_RDWR):
    return os.open(f"{text(call(fd, INFO)['control'])}/writer", flags, 0o600, dir_fd=fd)


def put_buffer(fd, data, offset=0):
    """Returns the buffer's id."""
    reply = send(fd, BUFFER_PUT, BUFFER.pack(offset=offset, length=len(data)) + data)
    return BUFFER.unpack(reply)["id"]


def get_buffer(fd, length, offset=0):
    reply = send(fd, BUFFER_GET, BUFFER.pack(offset=offset, length=length) + bytes(length))
    return reply[BUFFER.size:][:BUFFER.unpack(reply)["length"]]


class Batch:
    """The encoding of some client.Op, in `data`."""

    def __init__(self, *ops, **header):
        self.count = len(ops)
        self.data = HEADER.pack(**{"count": len(ops), **header}) + bytes(OP.size * len(ops))
        for index, op in enumerate(ops):
            payload = struct.pack("=q", op.data) if isinstance(op.data, int) else op.data
            self.set(index, code=op.code, flags=op.flags & ~client.FETCH, mode=op.mode,
                     offset=op.offset, length=len(payload), result=UNREACHED,
                     data_at=self._append(payload) if payload else 0,
                     target_at=self._append(os.fsencode(op.target) + b"\0") if op.target else 0,
                     path_at=self._append(os.fsencode(op.path) + b"\0"))

    def _append(self, payload):
        self.data += payload
        return len(self.data) - len(payload)

    def op(self, index):
        return OP.unpack(self.data, HEADER.size + OP.size * index)

    def set(self, index, **fields):
        at = HEADER.size + OP.size * index
        self.data[at:at + OP.size] = OP.pack(**{**self.op(index), **fields})
        return self

    def payload(self, index):
        op = self.op(index)
        return bytes(self.data[op["data_at"]:op["data_at"] + op["length"]])

    def results(self):
        return [self.op(index)["result"] for index in range(self.count)]

    def apply(self, fd):
        """Returns its commit number."""
        return HEADER.unpack(send(fd, APPLY, self.data))["commit"]

    def apply_buffered(self, fd):
        call(fd, APPLY_BUFFER, id=put_buffer(fd, self.data))
