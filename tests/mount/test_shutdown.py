"""The shutdown ioctl of ext4 and XFS."""

import ctypes
import errno
import fcntl
import mmap
import os
import struct

import harness
from client import PUT, Client, Op
from harness import ALICE
from transacting import opened

SHUTDOWN, FLUSH_LOG, FLUSH_NOTHING = 0x8004587D, 1, 2


def shut_down(path, how):
    with opened(path) as fd:
        fcntl.ioctl(fd, SHUTDOWN, struct.pack("I", how))


class Shutdown(harness.TestCase):
    def setUp(self):
        super().setUp()
        harness.require_root()
        self.store = self.new_store().mount("commit=86400000")
        (self.store / "synced").write_text("old")
        self.store.sync()
        (self.store / "unsynced").write_text("new")

    def test_what_was_not_durable_is_lost_and_nothing_more_is_taken(self):
        shut_down(self.store.dir, FLUSH_NOTHING)
        with self.assertErrno(errno.EIO):
            (self.store / "late").touch()
        with self.assertErrno(errno.EIO), Client(self.store.dir) as lapsefs:
            lapsefs.apply(Op(PUT, "late"))
        with self.assertErrno(errno.EIO), opened(self.store / "synced") as fd:
            os.fsync(fd)
        self.assertEqual(self.store.status()["failure"], "shut down on request")
        self.assertEqual(os.listdir(self.store.remount().dir), ["synced"])

    def test_it_can_flush_first(self):
        shut_down(self.store / "synced", FLUSH_LOG)
        self.assertEqual((self.store.remount() / "unsynced").read_text(), "new")

    def test_its_argument_may_lie_in_a_page_of_the_store_that_is_not_cached(self):
        (self.store / "argument").write_bytes(struct.pack("I", 7))
        self.store.remount()
        with opened(self.store / "argument", os.O_RDWR) as fd, mmap.mmap(fd, 0) as mapping:
            address = ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(mapping)))
            with self.assertErrno(errno.EINVAL):
                harness.libc("ioctl", fd, ctypes.c_ulong(SHUTDOWN), address)

    def test_it_is_refused_to_other_users_and_in_a_transaction(self):
        with self.assertErrno(errno.EPERM):
            harness.as_user(ALICE, shut_down, self.store.dir, FLUSH_LOG)
        with Client(self.store.dir) as lapsefs, lapsefs.begin() as transaction:
            with self.assertErrno(errno.EPERM):
                shut_down(transaction / "synced", FLUSH_LOG)
        self.assertEqual(self.store.status()["state"], "ok")
