"""Linux's asynchronous writes, which Python lacks."""

import ctypes
import os
import platform
import struct

import harness

_SETUP, _DESTROY, _SUBMIT, _GETEVENTS = {
    "x86_64": (206, 207, 209, 208), "aarch64": (0, 1, 2, 4), "riscv64": (0, 1, 2, 4),
}.get(platform.machine(), (None,) * 4)
_PWRITE = 1


class Context:
    """One write at a time. It cannot be used across a fork."""

    def __enter__(self):
        harness.require(_SETUP is not None, "the numbers of this processor's system calls")
        self._id = ctypes.c_ulong()
        harness.libc("syscall", _SETUP, 1, ctypes.byref(self._id))
        return self

    def __exit__(self, *_):
        harness.libc("syscall", _DESTROY, self._id)

    def write(self, fd, buffer, offset, flags=0):
        """Writes a writable buffer with these RWF_ flags, and waits for the result."""
        address = ctypes.addressof(ctypes.c_char.from_buffer(buffer))
        request = ctypes.create_string_buffer(struct.pack(
            "=QIIHhIQQq16x", 0, 0, flags, _PWRITE, 0, fd, address, len(buffer), offset))
        event, one = ctypes.create_string_buffer(32), ctypes.c_long(1)
        harness.libc("syscall", _SUBMIT, self._id, one,
                     ctypes.byref(ctypes.c_void_p(ctypes.addressof(request))))
        harness.libc("syscall", _GETEVENTS, self._id, one, one, event, None)
        result = struct.unpack("=QQqq", event.raw)[2]
        if result < 0:
            raise OSError(-result, os.strerror(-result))
        return result
