"""When plain calls become durable, and when the device must not be written at all.

kill -9 spares the host's cache, so these show what the daemon has handed to the device. The
simulator in tests/sim cuts the power.
"""

import errno
import hashlib
import itertools
import mmap
import os
import time

import harness
import tree
from client import PUT, READ_ONLY, Client, Op
from surviving import fsync, noise


def is_durable(store):
    status = store.status()
    return status["durable_commit"] >= status["commit"]


class OnRequest(harness.MountedTestCase):
    options = "commit=60000"  # so that only the call under test can have made a write durable

    def assertSurvivesKill(self, write, flags=0):
        write(self.open(self.store / "file", os.O_RDWR | os.O_CREAT | flags), b"precious")
        self.store.crash()
        self.assertEqual((self.store / "file").read_bytes(), b"precious")

    def test_fsync(self):
        self.assertSurvivesKill(lambda fd, data: (os.write(fd, data), os.fsync(fd)))

    def test_fdatasync(self):
        self.assertSurvivesKill(lambda fd, data: (os.write(fd, data), os.fdatasync(fd)))

    def test_o_sync(self):
        self.assertSurvivesKill(os.write, os.O_SYNC)

    def test_o_sync_with_o_direct(self):
        self.assertSurvivesKill(os.write, os.O_SYNC | os.O_DIRECT)

    def test_o_sync_with_copy_file_range(self):
        def write(fd, data):
            (self.store / "source").write_bytes(data)
            os.copy_file_range(self.open(self.store / "source", os.O_RDONLY), fd, len(data))
        self.assertSurvivesKill(write, os.O_SYNC)

    def test_fsync_of_a_directory(self):
        self.assertSurvivesKill(lambda fd, data: (os.write(fd, data), fsync(self.store.dir)))

    def test_lapsefs_sync(self):
        self.assertSurvivesKill(lambda fd, data: (os.write(fd, data), self.store.sync()))

    def test_msync(self):
        def write(fd, data):
            os.ftruncate(fd, len(data))
            with mmap.mmap(fd, 0) as mapping:
                mapping[:] = data
                mapping.flush()
        self.assertSurvivesKill(write)

    def test_unmounting_keeps_what_a_mapping_wrote_without_msync(self):
        (self.store / "file").write_bytes(bytes(8))
        with open(self.store / "file", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
            mapping[:] = b"precious"
        self.store.remount()
        self.assertEqual((self.store / "file").read_bytes(), b"precious")

    def test_unmounting_makes_waiting_writes_durable(self):
        (self.store / "file").write_bytes(b"precious")
        time.sleep(0.2)  # four times the default interval
        self.assertFalse(is_durable(self.store))
        self.store.remount()
        self.assertEqual((self.store / "file").read_bytes(), b"precious")


class Unasked(harness.MountedTestCase):
    options = "commit=20"

    def test_a_plain_write_becomes_durable_with_no_further_call(self):
        (self.store / "file").write_bytes(b"precious")
        time.sleep(1)  # asking for the status would wake the daemon, and hide a missing timer
        self.store.crash()
        self.assertEqual((self.store / "file").read_bytes(), b"precious")

    def test_a_kill_leaves_a_prefix_of_the_plain_calls(self):
        def make_files(folder):
            for number in itertools.count():
                (folder / "new").write_bytes(noise(3000, number))
                (folder / "new").rename(folder / str(number))

        for lap in range(3):
            folder = self.store / f"lap{lap}"
            folder.mkdir()
            start = self.store.status()["commit"]
            writer = self.child(make_files, folder)
            harness.wait_until(lambda: self.store.status()["durable_commit"] > start + 300,
                               "some calls to become durable")
            writer.require_running()
            self.store.kill()
            writer.kill()
            self.store.mount()
            numbers = sorted(int(name) for name in os.listdir(folder) if name != "new")
            self.assertEqual(numbers, list(range(max(numbers) + 1)))
            for number in numbers:
                self.assertEqual((folder / str(number)).read_bytes(), noise(3000, number))


class NoWrites(harness.MountedTestCase):
    size = "16M"

    def setUp(self):
        super().setUp()
        for number in range(20):
            (self.store / str(number)).write_bytes(noise(number * 10_000, number))

    def device_state(self):
        """The time shows even a write of the same bytes."""
        device = self.store.device
        return device.stat().st_mtime_ns, hashlib.sha1(device.read_bytes()).hexdigest()

    def test_a_read_only_mount_serves_an_unfinished_log_and_writes_nothing(self):
        self.open(self.store / "0")
        (self.store / "0").unlink()  # leaves an orphan, which a writable mount would reclaim
        expected = tree.describe(self.store.dir)
        self.store.sync()
        self.store.kill()
        before = self.device_state()
        for recovery in ("lazy", "background", "eager"):
            self.store.mount(f"ro,recovery={recovery}")
            tree.assert_same(expected, tree.describe(self.store.dir), f"under {recovery} recovery")
            fsync(self.store / "1")
            self.store.umount()
        self.assertEqual(self.device_state(), before)

    def test_a_read_only_mount_refuses_every_kind_of_change(self):
        self.store.remount("ro")
        file, lapsefs = self.store / "1", self.enter(Client(self.store.dir))
        for change in (file.unlink, (self.store / "new").mkdir, lambda: file.write_bytes(b""),
                       lambda: file.chmod(0), lapsefs.begin, lambda: lapsefs.apply(Op(PUT, "new"))):
            with self.assertErrno(errno.EROFS):
                change()
        self.assertEqual((lapsefs.begin(READ_ONLY) / "1").read_bytes(), noise(10_000, 1))
        self.assertEqual(self.store.status()["state"], "read-only")

    def test_an_idle_or_merely_read_mount_writes_nothing(self):
        self.store.checkpoint()
        before = self.device_state()
        tree.describe(self.store.dir)
        fsync(self.store / "1")
        time.sleep(1.5)
        self.assertEqual(self.device_state(), before)
