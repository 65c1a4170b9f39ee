"""inotify, for tests. Events come as text: "DIR CREATE name", by the label of their watch."""

import contextlib
import os
import struct
from pathlib import Path

from machine import libc

_NAMES = {0x2: "MODIFY", 0x4: "ATTRIB", 0x8: "CLOSE_WRITE", 0x40: "MOVED_FROM", 0x80: "MOVED_TO",
          0x100: "CREATE", 0x200: "DELETE", 0x400: "DELETE_SELF", 0x800: "MOVE_SELF",
          0x1: "ACCESS", 0x10: "CLOSE_NOWRITE", 0x20: "OPEN", 0x4000: "OVERFLOW"}
CHANGES, EVERYTHING, CREATE = 0xfce, 0xfff, 0x100
_IS_DIR = 0x40000000
_HEADER = struct.Struct("iIII")


def watches_of(pid):
    return sum(info.read_text().count("inotify wd:")
               for info in Path(f"/proc/{pid}/fdinfo").iterdir())


class Watcher:
    """Watches paths beneath `top`, which are their own labels. A directory's event ends in "/"."""

    def __init__(self, top, *paths, mask=CHANGES):
        self.fd = libc("inotify_init1", os.O_NONBLOCK | os.O_CLOEXEC)
        self._labels = {libc("inotify_add_watch", self.fd, top / path, mask): path
                        for path in paths}
        self.cookies = []  # of the moves that have been read

    def __enter__(self):
        return self

    def __exit__(self, *_):
        os.close(self.fd)

    def read(self):
        """The events that have come since the last call. It does not wait."""
        data, events = b"", []
        with contextlib.suppress(BlockingIOError):
            while True:
                data += os.read(self.fd, 1 << 20)
        at = 0
        while at < len(data):
            watch, mask, cookie, length = _HEADER.unpack_from(data, at)
            at += _HEADER.size + length
            name = os.fsdecode(data[at - length:at].rstrip(b"\0"))
            self.cookies += [cookie] if cookie else []
            if kind := _NAMES.get(mask & ~_IS_DIR):
                slash = "/" if name and mask & _IS_DIR else ""
                events.append(f"{self._labels.get(watch)} {kind} {name}{slash}".rstrip())
        return events
