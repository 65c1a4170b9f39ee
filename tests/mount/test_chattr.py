"""chattr's flags, which bind root, batches and commits."""

import ctypes
import errno
import json
import mmap
import os
import struct

import harness
import surviving
import transacting
from client import APPEND, MKDIR, PUT, RENAME, TRUNCATE, UNLINK, WRITE, Op
from harness import ALICE, run
from transacting import opened

AT_FDCWD, SYS_OPENAT2 = -100, 437
CAPABILITY = struct.pack("<5I", 0x02000000, 1, 0, 0, 0)  # cap_chown=p


def flags_of(path):
    return run("lsattr", "-d", path).stdout.split()[0].replace("-", "")


def require():
    harness.require_root()
    harness.require_programs("chattr")


class Flags(surviving.Plain):
    def setUp(self):
        require()
        super().setUp()

    def assertForbidden(self, *calls):
        for number, (call, *arguments) in enumerate(calls):
            with self.subTest(number=number, call=call), self.assertErrno(errno.EPERM):
                call(*arguments)

    def rewrites(self, file):
        return [(os.open, file, os.O_WRONLY), (os.open, file, os.O_RDWR), (os.truncate, file, 0),
                (os.open, file, os.O_WRONLY | os.O_APPEND | os.O_TRUNC), (os.unlink, file),
                (os.rename, file, self.root / "moved"), (os.rename, self.file("other"), file),
                (os.link, file, self.root / "linked"), (os.chmod, file, 0o600),
                (os.chown, file, 1, 1), (os.utime, file, (1, 1)),
                (os.setxattr, file, "user.a", b"")]

    def test_an_immutable_file_can_only_be_read(self):
        file = self.file("file", b"data")
        with opened(file, os.O_WRONLY) as earlier:
            run("chattr", "+i", file)
            self.assertForbidden(*self.rewrites(file), (os.utime, file), (os.write, earlier, b"x"),
                                 (os.open, file, os.O_WRONLY | os.O_APPEND),
                                 (os.posix_fallocate, earlier, 0, 9000))
        self.assertEqual((file.read_bytes(), flags_of(file), os.access(file, os.W_OK)),
                         (b"data", "i", False))
        run("chattr", "-i", file)
        file.write_bytes(b"new")

    def test_an_append_only_file_can_only_grow(self):
        file = self.file("file", b"data")
        run("chattr", "+a", file)
        self.assertForbidden(*self.rewrites(file))
        transacting.append(file, b" and more")
        os.utime(file)
        self.assertEqual(file.read_bytes(), b"data and more")

    def test_a_directory_keeps_its_names_and_if_immutable_takes_none(self):
        transacting.populate(self.root, {"i/file": b"", "a/file": b""})
        for flag in "ia":
            folder = self.root / flag
            run("chattr", f"+{flag}", folder)
            (folder / "file").write_bytes(b"its content is free")
            self.assertForbidden((os.unlink, folder / "file"),
                                 (os.rename, folder / "file", self.root / "moved"))
        self.assertForbidden((os.mkdir, self.root / "i/new"))
        (self.root / "a/new").mkdir()

    def test_an_immutable_directory_is_not_writable_but_what_is_in_it_is(self):
        transacting.populate(self.root, {"dir/file": b"", "dir/dir/file": b""})
        folder = self.root / "dir"
        (self.root / "link").symlink_to("dir")
        run("chattr", "+i", folder)
        for path, cwd, status in ((folder, "/", 1), (".", folder, 1), ("link", self.root, 1),
                                  ("..", folder / "dir", 1), (folder / "file", "/", 0),
                                  ("dir", folder, 0), ("..", folder, 0)):
            with self.subTest(path=path, cwd=cwd):
                run("test", "-w", path, cwd=cwd, status=status)
        self.assertTrue(os.access(folder, os.R_OK | os.X_OK))
        run("chattr", "-i", folder)
        self.assertTrue(os.access(folder, os.W_OK))

    def test_openat2_is_bound_as_open_is(self):
        def openat2(path, flags):
            how = ctypes.create_string_buffer(struct.pack("QQQ", flags, 0, 0), 24)
            os.close(harness.libc("syscall", SYS_OPENAT2, AT_FDCWD, path, how, ctypes.c_size_t(24)))
        file = self.file("file")
        run("chattr", "+a", file)
        openat2(file, os.O_RDONLY)
        openat2(file, os.O_WRONLY | os.O_APPEND)
        self.assertForbidden((openat2, file, os.O_WRONLY))

    def test_an_append_takes_the_privileges_of_an_append_only_file(self):
        file = self.file("file", b"data")
        for way in (lambda fd: os.write(fd, b"more")), (lambda fd: os.posix_fallocate(fd, 0, 9000)):
            file.chmod(0o6777)
            os.setxattr(file, "security.capability", CAPABILITY)
            run("chattr", "+a", file)
            self.assertForbidden((os.removexattr, file, "security.capability"),
                                 (os.chown, file, 1, 1))
            self.assertEqual(os.listxattr(file), ["security.capability"])
            with opened(file, os.O_WRONLY | os.O_APPEND) as fd:
                harness.as_user(ALICE, way, fd)
            self.assertEqual((file.stat().st_mode & 0o7777, os.listxattr(file)), (0o777, []))
            run("chattr", "-a", file)

    def test_a_file_with_a_writable_mapping_cannot_become_append_only(self):
        file = self.file("file", b"data")
        with opened(file, os.O_RDWR) as fd, mmap.mmap(fd, 0, access=mmap.ACCESS_READ):
            with mmap.mmap(fd, 0) as mapping:
                mapping[:2] = b"DA"
                self.assertIn("busy", run("chattr", "+a", file, status=1).stderr)
                mapping[2:] = b"TA"
            run("chattr", "+a", file)
        self.assertEqual(file.read_bytes(), b"DATA")

    def test_harmless_flags_are_inherited_and_unknown_ones_refused(self):
        (self.root / "dir").mkdir()
        run("chattr", "+dA", self.root / "dir")
        run("chattr", "+c", self.root / "dir", status=1)
        self.assertEqual(flags_of(self.file("dir/file")), "dA")

    def test_setting_a_flag_sets_the_change_time(self):
        file = self.file("file")
        before = file.stat().st_ctime_ns
        run("chattr", "+d", file)
        self.assertGreater(file.stat().st_ctime_ns, before)

    def test_what_was_stored_through_a_mapping_before_the_flag_stays(self):
        file = self.file("file", b"data")
        with opened(file, os.O_RDWR) as fd, mmap.mmap(fd, 0) as mapping:
            mapping[:] = b"DATA"
            run("chattr", "+i", file)
        self.assertEqual(file.read_bytes(), b"DATA")


class FlagsInTransaction(Flags, surviving.InTransaction):
    pass


class Commits(transacting.TestCase):
    files = {"file": b"data", "dir/file": b""}

    def setUp(self):
        require()
        super().setUp()

    def test_flags_bind_batches_and_outlast_a_crash(self):
        run("chattr", "+a", self.root / "file")
        run("chattr", "+i", self.root / "dir")
        self.apply(Op(APPEND, "file", b"!"))
        self.crash()
        with self.assertUnchanged():
            for op in (Op(WRITE, "file", b"x"), Op(PUT, "file"), Op(TRUNCATE, "file"),
                       Op(UNLINK, "file"), Op(RENAME, "file", target="moved"), Op(MKDIR, "dir/new"),
                       Op(RENAME, "dir/file", target="out")):
                with self.subTest(code=op.code), self.assertErrno(errno.EPERM):
                    self.apply(op)

    def test_a_transaction_loses_to_a_flag_that_was_set_since_it_began(self):
        for name, change in ("file", "file"), ("dir", "dir/new"):
            transaction = self.begin()
            (transaction / change).write_bytes(b"changed")
            run("chattr", "+i", self.root / name)
            with self.assertUnchanged(), self.assertErrno(errno.EAGAIN):
                transaction.commit()

    def test_a_flag_that_a_commit_sets_binds_the_next_open(self):
        (self.root / "file").stat()
        self.store.run("chattr", "+i", "file")
        with self.assertErrno(errno.EPERM):
            os.open(self.root / "file", os.O_RDWR)

    def test_a_run_lists_and_reports_a_change_of_flags(self):
        report = self.tmp / "report"
        listed = self.store.run("chattr", "+i", "dir", "file",
                                flags=("--dry-run", "--report", report))
        self.assertEqual(listed.stdout, "M dir\nM file\n")
        self.assertEqual([(change["path"], change["differs"])
                          for change in json.loads(report.read_text())["changes"]],
                         [("dir", ["flags"]), ("file", ["flags"])])

    def test_an_owner_cannot_clear_a_flag_even_in_a_run(self):
        os.chown(self.root / "file", ALICE.uid, ALICE.gid)
        run("chattr", "+i", self.root / "file")
        run("chattr", "-i", self.root / "file", user=ALICE, status=1)
        self.store.run("chattr", "-i", "file", user=ALICE, status=1)
        self.assertEqual(flags_of(self.root / "file"), "i")

    def test_a_store_through_an_older_mapping_is_refused_and_undone(self):
        mapping = self.map(self.root / "file")
        run("chattr", "+i", self.root / "file")
        mapping[:] = b"DATA"
        with self.assertErrno(errno.EPERM, errno.EIO):
            mapping.flush()
        harness.wait_until(lambda: mapping[:] == b"data", "the page to be dropped")
        self.assertHolds({"file": b"data", "dir/file": b""})
