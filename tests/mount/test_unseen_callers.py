"""What the daemon cannot find out about a caller, it does not guess."""

import ctypes
import fcntl
import os
import struct
import time
from errno import EACCES, EAGAIN
from unittest import mock

import client
import harness
import ioctls
import machine
import transacting
from client import ADD, CREATE, FETCH, LOCKING, MKDIR, PUT, RENAME, Op
from harness import ALICE, BOB, KIB, User, as_user
from test_batch_permissions import (CAPABILITY_VERSION_3, CLONE_NEWUSER, STAFF, PermissionsTestCase,
                                    reads, writes)
from transacting import contents

CLONE_NEWPID = 1 << 29
OWN_PID_NAMESPACE = ["unshare", "--pid", "--fork", "--kill-child"]
# The kernel then shows the daemon as little of /proc/PID as Yama shows an ordinary user's.
NO_TRACING = ["setpriv", "--bounding-set", "-sys_ptrace"]


def drop_capabilities():
    harness.libc("capset", struct.pack("Ii", CAPABILITY_VERSION_3, 0), bytes(24))


class WrappedTestCase(PermissionsTestCase):
    """Starts the daemon under `wrapper`."""

    wrapper = []

    def setUp(self):
        harness.require_root()
        self.enter(mock.patch("store.spawn", lambda *command, **options:
                              machine.spawn(*self.wrapper, *command, **options)))
        super().setUp()

    def assertRootNeedsItsCapabilities(self):
        self.set("dir", 0o700, BOB.uid, BOB.gid)
        self.prepare = drop_capabilities
        self.assertRefused(EACCES, Op(PUT, "dir/new", b"x"), *reads("dir/file"))

    def assertUmaskCounts(self):
        def create():
            lapsefs = client.Client(self.root)
            for mask, data in ((0o022, b"x"), (0o077, b"x"), (0o027, bytes(64 * KIB))):
                os.umask(mask)
                count = Op(ADD, "open/count", 1, flags=CREATE | FETCH)
                lapsefs.apply(count, Op(PUT, f"open/f{mask:o}", data), Op(MKDIR, f"open/d{mask:o}"))
        as_user(ALICE, create)
        self.assertEqual([self.owner_and_mode(f"open/{name}")[2]
                          for name in ("f22", "d22", "f77", "d77", "f27", "d27")],
                         [0o644, 0o755, 0o600, 0o700, 0o640, 0o750])
        self.assertEqual((self.root / "open/count").read_bytes(), struct.pack("<q", 3))


class OutsideThePidNamespace(WrappedTestCase):
    wrapper = OWN_PID_NAMESPACE

    def test_uid_0_is_no_capability_and_the_log_says_why(self):
        self.assertRootNeedsItsCapabilities()
        self.assertEqual(self.store.log().count("outside the daemon's pid namespace"), 1)

    def test_each_batch_obeys_the_umask_of_its_moment(self):
        self.assertUmaskCounts()

    def test_raw_batch_obeys_the_umask_that_its_writer_was_opened_under(self):
        os.umask(0o077)
        ioctls.Batch(Op(PUT, "new")).apply(self.writer())
        self.assertEqual(self.owner_and_mode("new")[2], 0o600)

    def test_group_that_could_forbid_is_not_assumed_away(self):
        self.user = User(ALICE.uid, ALICE.gid, (STAFF,))
        self.set("top", 0o606, gid=STAFF)
        self.assertRefused(EACCES, *reads("top"), *writes("top"))

    def test_set_id_bits_outlive_a_plain_change_just_if_the_caller_has_the_capability(self):
        def direct(path):
            with transacting.opened(path, os.O_WRONLY | os.O_DIRECT) as fd:
                os.write(fd, b"x")

        def without_capabilities(change):
            drop_capabilities()
            change(self.root / "top")
        for change in (lambda path: transacting.write_at(path, 0, b"x"), direct,
                       lambda path: os.truncate(path, 1)):
            self.set("top", 0o6777)
            change(self.root / "top")
            self.apply(Op(PUT, "other"))  # returns once the kernel has heard of earlier changes too
            self.assertEqual(self.owner_and_mode("top")[2], 0o6777)
            self.child(without_capabilities, change).result()
            harness.wait_until(lambda: self.owner_and_mode("top")[2] == 0o777, "the bits to go", 5)


class ForeignProc(WrappedTestCase):
    wrapper = OWN_PID_NAMESPACE

    def as_neighbour(self, function):
        """Runs it under the number that /proc shows this process by, with every capability."""
        number = os.getpid()

        def enter():
            harness.libc("setns", self.open(f"/proc/{self.store.pid}/ns/pid_for_children"),
                         CLONE_NEWPID)
            self.child(lambda: open("/proc/sys/kernel/ns_last_pid", "wb", 0).write(
                b"%d" % (number - 1))).result()
            self.child(attempt).result()

        def attempt():
            self.assertEqual(os.getpid(), number)
            function()
        self.child(enter).result()

    def test_caller_is_not_taken_for_the_process_that_has_its_number_there(self):
        def attempt():
            drop_capabilities()
            client.Client(self.root).apply(Op(PUT, "dir/new", mode=0o600))
        self.set("dir", 0o700, BOB.uid, BOB.gid)
        with self.assertErrno(EACCES):
            self.as_neighbour(attempt)
        self.assertIn("/proc is not that of", self.store.log())

    def test_file_lock_in_a_view_is_not_looked_for_in_that_process(self):
        def attempt():
            transaction = client.Client(self.root).begin()
            fcntl.flock(os.open(transaction / "top", os.O_RDONLY), fcntl.LOCK_EX)
            (transaction / "new").touch()
            transaction.commit()
        fcntl.flock(self.open(self.root / "top"), fcntl.LOCK_EX)
        with self.assertErrno(EAGAIN):
            self.as_neighbour(attempt)


class HiddenByProc(WrappedTestCase):
    wrapper = NO_TRACING

    def test_caller_gets_no_capability_and_keeps_its_umask(self):
        harness.libc("mount", "proc", "/proc", "proc", ctypes.c_ulong(0), f"hidepid=2,gid={STAFF}")
        self.addCleanup(harness.libc, "umount2", "/proc", machine.MNT_DETACH)
        self.assertUmaskCounts()
        self.set("top", 0o600, BOB.uid)
        self.assertRefused(EACCES, *reads("top"))
        self.assertIn("/proc hides it", self.store.log())


class Untraceable(WrappedTestCase):
    wrapper = NO_TRACING
    options = "lock_timeout=20000"

    def test_capabilities_count_just_in_the_daemons_user_namespace(self):
        def enter_namespace():
            harness.libc("unshare", ctypes.c_int(CLONE_NEWUSER))
            harness.libc("prctl", 4, 0)  # PR_SET_DUMPABLE: nor may the namespace's owner trace it
        self.set("top", 0o600, BOB.uid)
        self.send(*reads("top"))
        self.prepare = enter_namespace
        self.assertRefused(EACCES, *reads("top"))

    def commit_slowly(self, *ops):
        """Returns while the kernel has yet to hear of `ops`."""
        slow = [Op(PUT, str(number), mode=0o600) for number in range(3000)]
        contents(self.root / "dir")
        before = self.lapsefs.status()["commit"]
        committer = self.child(lambda: len(self.apply(*slow, *ops)))
        while self.lapsefs.status()["commit"] == before:
            pass
        return committer

    def test_plain_rename_takes_effect_while_a_commit_has_just_moved_its_source(self):
        committer = self.commit_slowly(Op(RENAME, "dir/file", target="dir/next"),
                                       Op(PUT, "dir/file", b"new"))
        (self.root / "dir/file").rename(self.root / "dir/next")
        committer.result()
        self.assertEqual(contents(self.root / "dir"), {"empty": None, "next": b"new"})

    def test_file_opened_just_after_a_commit_moved_it_is_the_same_file(self):
        old = self.open(self.root / "dir/file", os.O_RDWR)
        committer = self.commit_slowly(Op(RENAME, "dir/file", target="dir/next"))
        new = self.open(self.root / "dir/next")
        committer.result()
        self.assertEqual(os.pread(new, 9, 0), b"data")
        os.pwrite(old, b"D", 0)
        self.assertEqual(os.pread(new, 9, 0), b"Data")

    def test_reader_always_finds_a_name_that_commits_keep_replacing(self):
        def replace(name):
            lapsefs = client.Client(self.root)
            while True:
                (self.root / name).write_bytes(b"top")
                lapsefs.apply(Op(RENAME, name, target="top"), flags=client.NOSYNC)
        for name in "ab":
            self.background(replace, name)
        first = (self.root / "top").stat().st_ino
        harness.wait_until(lambda: (self.root / "top").stat().st_ino != first, "a replacement")
        deadline = time.monotonic() + 0.5
        while time.monotonic() < deadline:
            self.assertEqual((self.root / "top").read_bytes(), b"top")

    def test_plain_rename_is_not_held_up_by_one_that_waits_for_a_lock(self):
        mover, holder = self.begin(LOCKING), self.begin(LOCKING)
        holder.lock("top")
        self.settle(self.child((mover / "top").rename, mover / "dir/top"))
        plain = self.child((self.root / "dir/file").rename, self.root / "open/file")
        harness.wait_until(lambda: transacting.has_ended(plain.pid), "the plain rename", 10)
        plain.result()
