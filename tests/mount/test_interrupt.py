"""Signals to callers that wait for the device. Waits for locks are in test_txn_locking.py."""

import contextlib
import ctypes
import os
import signal
import time

import client
import harness
from client import PUT, Client, Op
from harness import GIB, MIB
from transacting import has_ended, opened, process_status


def sleeps(pid):
    before = process_status(pid, "voluntary_ctxt_switches")
    time.sleep(0.02)
    return (process_status(pid, "State") in "SD"
            and process_status(pid, "voluntary_ctxt_switches") == before)


class StalledDevice(harness.TestCase):
    """The store's device is a file in another store, whose daemon the test stops."""

    def setUp(self):
        super().setUp()
        harness.require(harness.IS_ROOT and os.path.exists("/dev/loop-control"),
                        "root and loop devices")
        self.host = self.new_store("128M").mount()
        harness.run("truncate", "-s", "64M", self.host / "image")
        device = harness.run("losetup", "--find", "--show", "--direct-io=on",
                             self.host / "image").stdout.strip()
        self.addCleanup(harness.run, "losetup", "--detach", device)
        self.store = self.new_store(mkfs=["-s", "48M"], device=device).mount("recovery=lazy")
        harness.require("io_uring" in self.store.log(), "io_uring")
        for name in ("first", "cold", "last"):
            harness.run("fallocate", "-l", 4 * MIB, self.store / name)
        (self.store / "written").write_bytes(b"x" * MIB)
        self.store.checkpoint()
        self.store.remount()
        self.lapsefs = self.enter(Client(self.store.dir))
        self.cold = self.open(self.store / "cold", os.O_RDWR)
        self.warm = self.open(self.store / "warm", os.O_RDWR | os.O_CREAT)

    @contextlib.contextmanager
    def stalled(self):
        self.host.daemon.send_signal(signal.SIGSTOP)
        try:
            harness.wait_until(lambda: process_status(self.host.pid, "State") == "T", "the stop")
            os.write(self.warm, b"not yet durable")
            yield
        finally:
            self.host.daemon.send_signal(signal.SIGCONT)

    def waiting(self, call):
        """A child that waits in `call`, and has a handler for SIGUSR2."""
        def handle_and_call():
            signal.signal(signal.SIGUSR2, lambda *_: None)
            os.write(ready, b"x")
            call()
        started, ready = os.pipe()
        child = self.child(handle_and_call)
        os.close(ready)
        os.read(started, 1)
        os.close(started)
        harness.wait_until(lambda: has_ended(child.pid) or sleeps(child.pid), "the wait")
        if has_ended(child.pid):
            self.fail(f"it did not wait, and returned {child.result()!r}")
        return child

    def calls(self):
        transaction = self.lapsefs.begin()
        os.write(self.open(transaction / "new", os.O_WRONLY | os.O_CREAT), b"x")
        size = ctypes.c_uint64(0)
        return {
            "sync": self.lapsefs.sync,
            "checkpoint": self.lapsefs.checkpoint,
            "grow": lambda: client._call("grow", self.lapsefs._handle, ctypes.byref(size)),
            "durable batch": lambda: self.lapsefs.apply(Op(PUT, "put", b"x")),
            "restoring batch": lambda: self.lapsefs.apply(
                Op(client.WRITE, "cold", b"x", offset=2 * MIB)),
            "commit": transaction.commit,
            "fsync": lambda: harness.libc("fsync", self.warm),
            "truncate": lambda: harness.libc("ftruncate", self.cold, ctypes.c_int64(2 * MIB + 1)),
        }

    def test_a_killed_caller_goes_even_after_a_signal_that_it_handles(self):
        calls = self.calls()
        with self.stalled():
            for number, (name, call) in enumerate(calls.items()):
                child = self.waiting(call)
                if number % 2:
                    os.kill(child.pid, signal.SIGUSR2)
                    harness.wait_until(lambda: sleeps(child.pid), "the wait to go on")
                os.kill(child.pid, (signal.SIGKILL, signal.SIGTERM)[number % 3 == 0])
                harness.wait_until(lambda: has_ended(child.pid), f"the end of {name}")
        self.store.checkpoint()
        self.assertEqual(os.fstat(self.cold).st_size, 4 * MIB)
        self.assertEqual(os.pread(self.cold, 1, 2 * MIB), b"\0")

    def test_a_signal_with_a_handler_fails_none_of_these_waits(self):
        calls = self.calls()
        with self.stalled():
            children = [self.waiting(call) for call in calls.values()]
            for child in children:
                os.kill(child.pid, signal.SIGUSR2)
            time.sleep(0.15)
        for child in children:
            child.result()


class LongCalls(harness.MountedTestCase):
    size = "8G"

    def test_a_killed_fallocate_stops_and_leaves_the_size_as_it_was(self):
        file = self.store / "file"
        file.write_bytes(b"hello")
        free = os.statvfs(self.store.dir).f_bavail
        with opened(file, os.O_WRONLY) as fd:
            child = self.child(os.posix_fallocate, fd, 0, 7 * GIB)
        harness.wait_until(lambda: os.statvfs(self.store.dir).f_bavail < free - 2000, "a step")
        child.stop()
        self.assertEqual(file.read_bytes(), b"hello")
        blocks = file.stat().st_blocks
        self.assertLess(blocks * 512, 6 * GIB)
        self.store.remount()
        self.assertEqual((file.stat().st_size, file.stat().st_blocks), (5, blocks))
