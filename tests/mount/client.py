"""liblapsefs from Python. <lapsefs.h> is the reference; a negative result raises OSError.

    with Client(store.dir) as lapsefs:
        with lapsefs.begin(LOCKING) as transaction:  # aborts unless committed
            (transaction / "a").write_text("x")
            transaction.commit()
        lapsefs.apply(Op(COMPARE, "a", b"x"), Op(ADD, "n", 5, flags=CREATE))
"""

import ctypes
import functools
import os
import struct
from ctypes import byref, c_char_p, c_int, c_int64, c_size_t, c_uint32, c_uint64, c_void_p
from pathlib import Path

from machine import BUILD

READ_ONLY, LOCKING, NOSYNC = 0x1, 0x2, 0x4
(READ, COMPARE, EXISTS, ABSENT, WRITE, PUT, APPEND, ADD, TRUNCATE, MKDIR, UNLINK, RMDIR,
 RENAME) = range(1, 14)
NOREPLACE, EXCHANGE, CREATE, FETCH = 0x1, 0x2, 0x4, 0x10000


class _Op(ctypes.Structure):
    _fields_ = [("code", c_int), ("path", c_char_p), ("offset", c_uint64), ("data", c_void_p),
                ("length", c_size_t), ("target", c_char_p), ("mode", c_uint32),
                ("flags", c_uint32), ("result", c_int64), ("reserved", c_uint64 * 3)]


class _Outcome(ctypes.Structure):
    _fields_ = [("commit", c_uint64), ("conflict", ctypes.c_char * 1000)]


class _Done(ctypes.Structure):
    _fields_ = [("tag", c_void_p), ("result", c_int), ("commit", c_uint64)]


class _Change(ctypes.Structure):
    _fields_ = [("path", c_char_p), ("kind", ctypes.c_char)]


class _Stat(ctypes.Structure):
    _fields_ = [("key", c_char_p), ("value", c_char_p), ("type", ctypes.c_char)]


class _Open(ctypes.Structure):
    _fields_ = [("id", c_uint64), ("age_ms", c_uint64), ("bytes", c_uint64), ("uid", c_uint32),
                ("pid", c_uint32), ("flags", c_uint32), ("reserved", c_uint32)]


@functools.cache
def library():
    """The shared library, for calls that this module does not wrap."""
    loaded = ctypes.CDLL(str(BUILD / "lib" / "liblapsefs.so"))
    loaded.lapsefs_txn_id.restype = c_uint64
    return loaded


def _check(result, name, path=None):
    if result < 0:
        raise OSError(-result, f"lapsefs_{name}: {os.strerror(-result)}", path)
    return result


def _call(name, *arguments):
    return _check(getattr(library(), f"lapsefs_{name}")(*arguments), name)


def _collect(name, handle, element, convert):
    """Calls a function that returns an array for the caller to free."""
    array, count = ctypes.POINTER(element)(), c_size_t()
    _call(name, handle, byref(array), byref(count))
    items = [convert(array[index]) for index in range(count.value)]
    ctypes.CDLL(None).free(array)
    return items


class Op:
    """One operation of a batch. `data` is bytes, or an int for ADD; READ takes `length`.

    The batch sets `result`, and `data` too for READ and for ADD with FETCH.
    """

    def __init__(self, code, path, data=b"", *, offset=0, length=0, target=None, mode=0, flags=0):
        self.code, self.path, self.offset, self.target = code, path, offset, target
        self.mode, self.flags = mode, flags
        self.data = bytes(length) if code == READ else data
        self.result = None
        self._buffer = None

    def _encode(self):
        data = struct.pack("q", self.data) if isinstance(self.data, int) else self.data
        self._buffer = ctypes.create_string_buffer(bytes(data), len(data))
        return _Op(self.code, os.fsencode(self.path), self.offset,
                   ctypes.addressof(self._buffer) if data else None, len(data),
                   None if self.target is None else os.fsencode(self.target), self.mode, self.flags)

    def _decode(self, raw):
        self.result = raw.result
        if self.code == READ:
            self.data = self._buffer.raw[:max(raw.result, 0)]
        elif self.code == ADD and self.flags & FETCH:
            self.data = struct.unpack("q", self._buffer.raw)[0]


class Transaction:
    """`path` is its view and `fd` a descriptor of that. `transaction / "name"` is a path in it."""

    def __init__(self, handle):
        self._handle = handle
        self.id = library().lapsefs_txn_id(handle)
        self.fd = _call("txn_dirfd", handle)
        self.path = Path(os.readlink(f"/proc/self/fd/{self.fd}"))

    def __truediv__(self, name):
        return self.path / name

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.abort()

    def _live(self):
        assert self._handle, "the transaction is over"
        return self._handle

    def error(self):
        """0, or the (positive) errno that has doomed or ended it."""
        return -library().lapsefs_txn_error(self._live())

    def lock(self, path):
        _call("lock", self._live(), os.fsencode(path))

    def changes(self):
        """Pairs such as ("A", "path")."""
        return _collect("changes", self._live(), _Change,
                        lambda change: (change.kind.decode(), os.fsdecode(change.path)))

    def commit(self):
        """Returns its commit number. A conflict is EAGAIN, with the path as `filename`."""
        handle, self._handle, outcome = self._live(), None, _Outcome()
        result = library().lapsefs_commit_outcome(handle, byref(outcome))
        _check(result, "commit", os.fsdecode(outcome.conflict) or None)
        return outcome.commit

    def abort(self):
        """Does nothing if the transaction is over."""
        handle, self._handle = self._handle, None
        library().lapsefs_abort(handle)


class Queue:
    def __init__(self, store, depth):
        self._handle, self._batches, self._tag = c_void_p(), {}, 0
        _call("queue_open", store, depth, byref(self._handle))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        handle, self._handle = self._handle, None
        library().lapsefs_queue_close(handle)

    def fileno(self):
        return _call("queue_fd", self._handle)

    def submit(self, *ops, flags=0):
        """Returns the batch's tag. Its operations get their results when it is reaped."""
        array = (_Op * len(ops))(*(op._encode() for op in ops))
        _call("queue_submit", self._handle, array, c_size_t(len(ops)), flags, c_void_p(self._tag + 1))
        self._tag += 1
        self._batches[self._tag] = ops, array
        return self._tag

    def reap(self, most=1024, timeout_ms=-1):
        """Triples of a tag, a (positive) errno or 0, and a commit number."""
        done = (_Done * most)()
        count = _call("queue_reap", self._handle, done, c_size_t(most), timeout_ms)
        for item in done[:count]:
            for op, raw in zip(*self._batches.pop(item.tag)):
                op._decode(raw)
        return [(item.tag, -item.result, item.commit) for item in done[:count]]

    def drain(self):
        """The errno or 0 of each batch in flight."""
        results = []
        while self._batches:
            results += [result for _, result, _ in self.reap()]
        return results


class Client:
    """An open directory of a store. Closing it aborts the transactions that it began."""

    def __init__(self, folder):
        self._handle = c_void_p()
        self._begun = []
        _call("open", os.fsencode(folder), byref(self._handle))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        for transaction in self._begun:
            transaction.abort()
        handle, self._handle = self._handle, None
        library().lapsefs_close(handle)

    def begin(self, flags=0, lock_timeout_ms=0):
        handle = c_void_p()
        _call("begin_timeout", self._handle, flags, lock_timeout_ms, byref(handle))
        transaction = Transaction(handle)
        self._begun = [begun for begun in self._begun if begun._handle] + [transaction]
        return transaction

    def apply(self, *ops, flags=0):
        """Runs a batch and returns its operations, which hold their results even if it fails."""
        array = (_Op * len(ops))(*(op._encode() for op in ops))
        result = library().lapsefs_apply(self._handle, array, c_size_t(len(ops)), flags)
        for op, raw in zip(ops, array):
            op._decode(raw)
        _check(result, "apply")
        return ops

    def queue(self, depth=64):
        return Queue(self._handle, depth)

    def sync(self):
        _call("sync", self._handle)

    def checkpoint(self):
        _call("checkpoint", self._handle)

    def abort_id(self, number):
        _call("abort_id", self._handle, c_uint64(number))

    def status(self):
        def convert(stat):
            text = os.fsdecode(stat.value)
            number = float if "." in text else int
            return stat.key.decode(), text if stat.type == b"s" else number(text)
        return dict(_collect("status", self._handle, _Stat, convert))

    def transactions(self):
        """A dictionary for each open transaction, with the fields of lapsefs_ioc_transaction."""
        return _collect("transactions", self._handle, _Open,
                        lambda item: {name: getattr(item, name) for name, _ in item._fields_})
