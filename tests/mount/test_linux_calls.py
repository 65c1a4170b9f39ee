"""What Linux adds to POSIX: unnamed files, whiteouts, birth times, copies and file handles."""

import ctypes
import errno
import itertools
import os
import stat
import struct
import time
from pathlib import Path

import harness
import surviving
import transacting
import tree
from harness import MIB, libc, run
from store import FORMAT_1
from surviving import noise
from transacting import opened

AT_FDCWD, AT_SYMLINK_FOLLOW, RENAME_WHITEOUT, STATX_BTIME = -100, 0x400, 4, 0x800


def handle_of(path):
    handle = ctypes.create_string_buffer(struct.pack("I", 128), 136)
    libc("name_to_handle_at", AT_FDCWD, path, handle, ctypes.byref(ctypes.c_int()), 0)
    return handle


def require_linux(*version):
    found = tuple(int(part) for part in os.uname().release.replace("-", ".").split(".")[:2])
    harness.require(found >= version, "Linux %d.%d" % version)


def give_name(fd, path):
    libc("linkat", AT_FDCWD, f"/proc/self/fd/{fd}", AT_FDCWD, path, AT_SYMLINK_FOLLOW)


def birth_of(path):
    """In nanoseconds, or None."""
    answer = ctypes.create_string_buffer(256)
    libc("statx", AT_FDCWD, path, 0, STATX_BTIME, answer)
    seconds, nanoseconds = struct.unpack_from("qI", answer, 80)
    known = struct.unpack_from("I", answer)[0] & STATX_BTIME
    return seconds * 10**9 + nanoseconds if known else None


class Calls(surviving.Plain):
    def test_an_unnamed_file_is_seen_only_once_it_is_linked(self):
        require_linux(6, 1)
        with opened(self.root, os.O_TMPFILE | os.O_RDWR) as kept, \
                opened(self.root, os.O_TMPFILE | os.O_RDWR) as dropped:
            for fd in kept, dropped:
                os.write(fd, noise(9000))
            self.assertEqual((os.listdir(self.root), os.fstat(kept).st_nlink), ([], 0))
            give_name(kept, self.root / "file")
        self.assertEqual(transacting.contents(self.root), {"file": noise(9000)})
        self.assertEqual(stat.S_IMODE((self.root / "file").stat().st_mode), 0o644)

    def test_a_rename_can_leave_a_whiteout(self):
        harness.require_root()
        libc("renameat2", AT_FDCWD, self.file("old", b"data"), AT_FDCWD, self.root / "new",
             RENAME_WHITEOUT)
        left = (self.root / "old").lstat()
        self.assertEqual((left.st_mode, left.st_rdev), (stat.S_IFCHR, 0))
        self.assertEqual((self.root / "new").read_bytes(), b"data")

    def test_a_birth_time_never_changes(self):
        require_linux(6, 6)
        before = time.time_ns()
        file = self.file("file")
        born = birth_of(file)
        self.assertLess(abs(born - before), 10**10)
        file.write_bytes(b"changed")
        os.utime(file, (1, 1))
        self.assertEqual(birth_of(file.rename(self.root / "moved")), born)

    def test_a_copy_has_the_bytes_and_the_holes_of_its_source(self):
        with opened(self.file("source", noise(5000)), os.O_RDWR) as source, \
                opened(self.file("copy", b"x" * MIB), os.O_RDWR) as copy:
            os.pwrite(source, noise(5000, 1), 3 * MIB)
            os.pread(copy, MIB, 0)  # so that the kernel has pages to drop
            done = 0
            while count := os.copy_file_range(source, copy, 4 * MIB, done + 7, done + 100):
                done += count
            self.assertEqual(os.pread(copy, 4 * MIB, 0), b"x" * 100 + os.pread(source, 4 * MIB, 7))
            self.assertLess(os.fstat(copy).st_blocks * 512, 8 * tree.BLOCK)


class CallsInTransaction(Calls, surviving.InTransaction):
    pass


class Lasting(transacting.TestCase):
    files = {"dir/file": b"data"}

    def test_an_unnamed_file_is_freed_after_a_crash_and_a_birth_time_stays(self):
        require_linux(6, 6)
        born, files = birth_of(self.root / "dir"), self.store.status()["files"]
        unnamed = self.open(self.root, os.O_TMPFILE | os.O_RDWR)
        os.write(unnamed, noise(MIB))
        os.fsync(unnamed)
        self.crash()
        self.store.checkpoint()
        self.assertEqual((birth_of(self.root / "dir"), self.store.status()["files"]), (born, files))

    def test_a_copy_into_a_view_is_part_of_its_transaction(self):
        with self.begin() as transaction:
            run("cp", self.root / "dir/file", transaction / "copy")
            self.assertEqual((transaction / "copy").read_bytes(), b"data")
        self.assertEqual(os.listdir(self.root), ["dir"])

    def test_a_file_handle_outlives_the_mount_and_not_the_file(self):
        harness.require_root()
        handles = {name: handle_of(self.root / name) for name in ("dir", "dir/file")}

        def through(name, call):
            with opened(self.root) as mount:
                fd = libc("open_by_handle_at", mount, handles[name], os.O_RDONLY)
            try:
                return call(Path(f"/proc/self/fd/{fd}"))
            finally:
                os.close(fd)
        self.lapsefs.sync()
        self.crash()
        self.assertEqual(through("dir/file", Path.read_bytes), b"data")
        self.assertEqual(through("dir", Path.readlink), self.root / "dir")
        (self.root / "dir/file").unlink()
        self.lapsefs.sync()
        self.crash()
        with self.assertErrno(errno.ESTALE):
            through("dir/file", Path.read_bytes)

    def test_a_file_handle_of_what_a_crash_lost_opens_nothing_else(self):
        harness.require_root()
        for mkfs, make in itertools.product(((), FORMAT_1), (Path.touch, Path.mkdir)):
            store = self.new_store(mkfs=mkfs).mount("commit=86400000")
            make(store / "old")
            store.remount()
            make(store / "lost")
            old, lost = handle_of(store / "old"), handle_of(store / "lost")
            number = (store / "lost").stat().st_ino
            store.crash()
            make(store / "other")
            self.assertEqual((store / "other").stat().st_ino, number)
            for _ in range(2):
                with self.subTest(mkfs=mkfs, make=make), opened(store.dir) as mount:
                    os.close(libc("open_by_handle_at", mount, old, os.O_RDONLY))
                    with self.assertErrno(errno.ESTALE):
                        os.close(libc("open_by_handle_at", mount, lost, os.O_RDONLY))
                store.remount()

    def test_overlayfs_takes_the_store_as_its_upper_layer(self):
        harness.require_root()
        harness.require("overlay" in Path("/proc/filesystems").read_text(), "overlayfs")
        lower, merged = self.tmp / "lower", self.tmp / "merged"
        transacting.populate(self.tmp, {"lower/edited": b"a", "lower/moved": b"b",
                                        "lower/gone/file": b"c", "merged": None})
        transacting.populate(self.root, {"upper": None, "work": None})
        for script in "echo x >>edited; mv moved new; rm -r gone; mkdir gone", "":
            run("mount", "-t", "overlay", "overlay", merged, "-o",
                f"lowerdir={lower},upperdir={self.root}/upper,workdir={self.root}/work")
            run("sh", "-ec", script, cwd=merged)
            self.assertEqual(transacting.contents(merged),
                             {"edited": b"ax\n", "new": b"b", "gone": None})
            run("umount", merged)
