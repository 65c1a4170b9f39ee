"""The base of the tests that mount a store. A test file imports this and, for the library, client.

    class Rename(harness.MountedTestCase):
        def test_rename_survives_a_kill(self):
            (self.store / "a").write_text("x")
            (self.store / "a").rename(self.store / "b")
            self.store.sync()
            self.store.crash()
            self.assertEqual(os.listdir(self.store.dir), ["b"])

LAPSEFS_BUILD names the build, whose programs come first on PATH. LAPSEFS_TEST_SLOWDOWN multiplies
the watchdog's patience, for instrumented builds. Importing this enters a private mount namespace.
"""

import contextlib
import errno
import os
import shutil
import signal
import subprocess
import tempfile
import time
import unittest
from pathlib import Path

from machine import (ALICE, BIN, BOB, BUILD, GIB, IS_ROOT, KIB, MIB, SOURCE, Child, User, as_user,
                     force_unmount, libc, mounts, require, require_programs, require_root, run,
                     spawn, wait_until)
from store import Store

__all__ = ["ALICE", "BIN", "BOB", "BUILD", "GIB", "IS_ROOT", "KIB", "MIB", "SOURCE", "Child",
           "MountedTestCase", "Store", "TestCase", "User", "as_user", "force_unmount", "libc",
           "mounts", "require", "require_programs", "require_root", "run", "spawn", "wait_until"]


def _watch(folder, seconds, test_pid):
    """The watchdog. It is a process because a fault on a mapped page holds Python's global lock."""
    time.sleep(seconds)
    (folder / "timed-out").touch()
    while True:  # the clean-up may get stuck as well
        os.kill(test_pid, signal.SIGUSR1)
        force_unmount(folder)
        time.sleep(20)


def _on_watchdog(_signal, _frame):
    raise AssertionError("the watchdog found the test stuck here")


def _stop(process):
    process.kill()
    with process:  # closes its pipes and waits
        pass


class TestCase(unittest.TestCase):
    """Gives a test a folder (`self.tmp`) that any user can enter, and undoes all that it made.

    The test also fails if it outlasts `timeout`, a daemon crashes, a sanitizer reports, or fsck
    finds fault with one of its stores.
    """

    timeout = 60  # seconds

    def setUp(self):
        self.addCleanup(os.umask, os.umask(0o022))
        self.tmp = Path(tempfile.mkdtemp(prefix="lapsefs-test-")).resolve()
        self.tmp.chmod(0o755)
        self.addCleanup(shutil.rmtree, self.tmp)
        self.addCleanup(force_unmount, self.tmp)
        self._store_count = 0
        self._start_watchdog()
        self._collect_sanitizer_reports()

    def _start_watchdog(self):
        seconds = self.timeout * float(os.environ.get("LAPSEFS_TEST_SLOWDOWN", 1))
        signal.signal(signal.SIGUSR1, _on_watchdog)
        self.addCleanup(lambda: self.assertFalse((self.tmp / "timed-out").exists(),
                                                 f"the test took over {seconds:g} s"))
        self.child(_watch, self.tmp, seconds, os.getpid())

    def _collect_sanitizer_reports(self):
        folder = self.tmp / "sanitizers"
        folder.mkdir()
        folder.chmod(0o1777)
        for name in ("ASAN_OPTIONS", "UBSAN_OPTIONS", "TSAN_OPTIONS"):
            before = os.environ.get(name, "")
            self.addCleanup(os.environ.update, {name: before})
            os.environ[name] = f"{before}:log_path={folder}/report"

        def check():
            if reports := [path.read_text(errors="replace") for path in folder.iterdir()]:
                self.fail("a sanitizer reported:\n" + "\n".join(reports))
        self.addCleanup(check)

    def enter(self, manager):
        """Enters a context manager until the test ends."""
        value = manager.__enter__()
        self.addCleanup(manager.__exit__, None, None, None)
        return value

    def new_store(self, size="64M", mkfs=(), device=None):
        """A formatted Store, not yet mounted."""
        self._store_count += 1
        store = Store(self.tmp / f"store{self._store_count}", size, mkfs, device)
        self.addCleanup(store.close)
        return store

    def loop_device(self, size_bytes):
        """A loop device over a new sparse file. Returns the paths of both."""
        require(IS_ROOT and os.path.exists("/dev/loop-control"), "root and loop devices")
        fd, backing = tempfile.mkstemp(dir=self.tmp, suffix=".loop")
        os.ftruncate(fd, size_bytes)
        os.close(fd)
        device = Path(run("losetup", "--find", "--show", backing).stdout.strip())
        self.addCleanup(run, "losetup", "--detach", device)
        return device, Path(backing)

    def open(self, path, flags=os.O_RDONLY, mode=0o644, **options):
        """A descriptor that is closed when the test ends, even if its daemon is dead by then."""
        fd = os.open(path, flags, mode, **options)

        def close():
            with contextlib.suppress(OSError):
                os.close(fd)
        self.addCleanup(close)
        return fd

    def spawn(self, *command, **options):
        """machine.spawn of a process that is killed, if need be, when the test ends."""
        options.setdefault("stdin", subprocess.DEVNULL)
        process = spawn(*command, **options)
        self.addCleanup(_stop, process)
        return process

    def child(self, function, *arguments, user=None):
        """A Child that is killed, if need be, when the test ends."""
        child = Child(function, *arguments, user=user)
        self.addCleanup(child.kill)
        return child

    def background(self, function, *arguments):
        """A Child that must keep running until the test ends, such as a load."""
        self.addCleanup(self.child(function, *arguments).stop)

    @contextlib.contextmanager
    def assertErrno(self, *numbers):
        """The block must raise OSError with one of these errno values."""
        with self.assertRaises(OSError) as caught:
            yield caught
        self.assertIn(errno.errorcode.get(caught.exception.errno, repr(caught.exception)),
                      [errno.errorcode[number] for number in numbers])


class MountedTestCase(TestCase):
    """Starts each test with `self.store`, made and mounted as the class's attributes say."""

    size = "64M"
    mkfs = ()
    options = ""

    def setUp(self):
        super().setUp()
        self.store = self.new_store(self.size, self.mkfs).mount(self.options)
