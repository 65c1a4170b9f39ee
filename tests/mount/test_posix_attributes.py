"""Owners, modes, times, extended attributes, file locks and foreign ioctls."""

import errno
import fcntl
import os
import stat
import termios
import time

import harness
import surviving
from harness import ALICE, BOB, User, as_user

FS_IOC_GETVERSION = 0x80087601
UNASSIGNED_LAPSEFS_IOCTL = 0xB6FF


def mode_of(path):
    return stat.S_IMODE(path.lstat().st_mode)


def owner_of(path):
    return path.lstat().st_uid, path.lstat().st_gid


class Attributes(surviving.Plain):
    def test_modes_follow_the_umask_and_chmod(self):
        os.umask(0o027)
        file, folder = self.file("file"), self.root / "folder"
        folder.mkdir()
        self.assertEqual((mode_of(file), mode_of(folder)), (0o640, 0o750))
        file.chmod(0o6751)
        folder.chmod(0o1777)
        self.assertEqual((mode_of(file), mode_of(folder)), (0o6751, 0o1777))

    def test_chown_sets_either_id_to_any_32_bit_value(self):
        harness.require_root()
        file, link = self.file("file"), self.root / "link"
        link.symlink_to("file")
        os.chown(file, 4_000_000_000, -1)
        os.chown(file, -1, 4_000_000_001)
        os.lchown(link, 1, 2)
        self.assertEqual((owner_of(file), owner_of(link)), ((4_000_000_000, 4_000_000_001), (1, 2)))

    def test_a_set_gid_directory_passes_on_its_group(self):
        harness.require_root()
        folder = self.root / "folder"
        folder.mkdir()
        os.chown(folder, 0, 777)
        folder.chmod(0o2775)
        inner = folder / "inner"
        inner.mkdir()
        self.assertEqual(owner_of(self.file("folder/file")), (0, 777))
        self.assertEqual((owner_of(inner), mode_of(inner)), ((0, 777), 0o2755))

    def test_times_keep_nanoseconds_before_1970_and_after_2038(self):
        for number, times in enumerate([(1_234_567_890_123_456_789, 987_654_321_000_000_001),
                                        (-1_000_000_000_000_000_001, 10_000_000_000_999_999_999)]):
            file = self.file(str(number))
            os.utime(file, ns=times)
            self.assertEqual((file.stat().st_atime_ns, file.stat().st_mtime_ns), times)

    def assertStamps(self, path, change, expected):
        """`change()` must set exactly the `expected` times of `path` to the present."""
        os.utime(path, ns=(1, 1))
        before = path.stat()
        time.sleep(0.011)  # a file system may read a clock that ticks every 10 ms
        change()
        after = path.stat()
        stamped = [name for name in ("mtime", "ctime")
                   if getattr(after, f"st_{name}_ns") > before.st_ctime_ns]
        self.assertEqual(stamped, expected)
        self.assertLessEqual(after.st_ctime_ns, time.time_ns())

    def test_content_changes_stamp_mtime_and_others_only_ctime(self):
        file = self.file("file", b"content")
        fd = self.open(file, os.O_RDWR)
        self.assertStamps(file, lambda: os.write(fd, b"x"), ["mtime", "ctime"])
        self.assertStamps(file, lambda: os.truncate(file, 1), ["mtime", "ctime"])
        self.assertStamps(file, lambda: file.chmod(0o600), ["ctime"])
        self.assertStamps(file, lambda: os.link(file, self.root / "link"), ["ctime"])
        self.assertStamps(file, lambda: os.unlink(self.root / "link"), ["ctime"])
        self.assertStamps(file, lambda: os.setxattr(file, "user.a", b""), ["ctime"])
        self.assertStamps(file, file.read_bytes, [])

    def test_a_directory_is_stamped_when_its_names_change(self):
        folder = self.root / "folder"
        folder.mkdir()
        self.assertStamps(folder, lambda: self.file("folder/a"), ["mtime", "ctime"])
        self.assertStamps(folder, lambda: self.file("folder/a", b"rewritten"), [])
        self.assertStamps(folder, lambda: os.rename(folder / "a", folder / "b"), ["mtime", "ctime"])
        self.assertStamps(folder, (folder / "b").unlink, ["mtime", "ctime"])
        os.utime(folder, ns=(5, 7))  # a time set by hand outlives the stamps before it

    def test_extended_attributes_are_set_listed_replaced_and_removed(self):
        (self.root / "folder").mkdir()
        values = {"user.empty": b"", "user.bytes": bytes(range(256)) * 8, "user." + "n" * 250: b"x"}
        for path in (self.file("file"), self.root / "folder"):
            for name, value in values.items():
                os.setxattr(path, name, b"replaced")
                os.setxattr(path, name, value)
            os.setxattr(path, "user.removed", b"x")
            os.removexattr(path, "user.removed")
            self.assertEqual({name: os.getxattr(path, name) for name in os.listxattr(path)}, values)

    def test_extended_attribute_calls_report_what_is_present_or_absent(self):
        file = self.file("file")
        os.setxattr(file, "user.a", b"value", os.XATTR_CREATE)
        with self.assertErrno(errno.EEXIST):
            os.setxattr(file, "user.a", b"other", os.XATTR_CREATE)
        with self.assertErrno(errno.ENODATA):
            os.setxattr(file, "user.b", b"other", os.XATTR_REPLACE)
        for call in (os.getxattr, os.removexattr):
            with self.assertErrno(errno.ENODATA):
                call(file, "user.b")
        self.assertEqual(harness.libc("getxattr", file, "user.a", None, None), len("value"))

    def test_extended_attributes_span_blocks_and_one_too_many_harms_no_other(self):
        file, kept = self.file("file"), {}
        with self.assertErrno(errno.ENOSPC):
            for number in range(1000):
                os.setxattr(file, f"user.{number}", surviving.noise(3000, number))
                kept[f"user.{number}"] = surviving.noise(3000, number)
        self.assertGreater(len(kept), 10)
        os.removexattr(file, "user.1")
        del kept["user.1"]
        self.assertTrue({name: os.getxattr(file, name) for name in os.listxattr(file)} == kept)

    def test_a_new_file_inherits_nothing_from_a_deleted_one(self):
        os.setxattr(self.file("file", b"secret"), "user.a", b"secret")
        (self.root / "file").unlink()
        os.truncate(self.file("file"), 6)
        self.assertEqual(os.listxattr(self.root / "file"), [])
        self.assertEqual((self.root / "file").read_bytes(), bytes(6))

    def test_flock_excludes_until_it_is_released(self):
        holder, other = self.open(self.file("file")), self.open(self.root / "file")
        fcntl.flock(holder, fcntl.LOCK_EX)
        with self.assertErrno(errno.EWOULDBLOCK):
            fcntl.flock(other, fcntl.LOCK_SH | fcntl.LOCK_NB)
        fcntl.flock(holder, fcntl.LOCK_SH)
        fcntl.flock(other, fcntl.LOCK_SH | fcntl.LOCK_NB)

    def test_a_record_lock_excludes_its_range_under_every_name(self):
        def try_lock(start):
            fcntl.lockf(os.open(self.root / "link", os.O_RDWR), fcntl.LOCK_EX | fcntl.LOCK_NB,
                        10, start)

        os.link(self.file("file"), self.root / "link")
        fd = self.open(self.root / "file", os.O_RDWR)
        fcntl.lockf(fd, fcntl.LOCK_EX, 10, 0)
        with self.assertErrno(errno.EAGAIN):
            self.child(try_lock, 5).result()
        self.child(try_lock, 10).result()
        fcntl.lockf(fd, fcntl.LOCK_UN, 10, 0)
        self.child(try_lock, 5).result()

    def test_unknown_ioctls_get_enotty(self):
        for fd in (self.open(self.file("file")), self.open(self.root)):
            for request in (termios.TCGETS, FS_IOC_GETVERSION, UNASSIGNED_LAPSEFS_IOCTL):
                with self.assertErrno(errno.ENOTTY):
                    fcntl.ioctl(fd, request, bytes(64))


class AttributesInTransaction(Attributes, surviving.InTransaction):
    pass


class OtherUsers(surviving.Plain):
    def setUp(self):
        harness.require_root()
        super().setUp()
        self.root.chmod(0o1777)

    def test_a_new_file_belongs_to_its_maker(self):
        self.assertEqual(owner_of(as_user(ALICE, self.file, "file")), (ALICE.uid, ALICE.gid))

    def test_mode_bits_and_supplementary_groups_decide_access(self):
        file = as_user(ALICE, self.file, "file", b"private")
        file.chmod(0o640)
        colleague = User(BOB.uid, BOB.gid, [ALICE.gid])
        self.assertEqual(as_user(colleague, file.read_bytes), b"private")
        with self.assertErrno(errno.EACCES):
            as_user(colleague, file.write_bytes, b"")
        with self.assertErrno(errno.EACCES):
            as_user(BOB, file.read_bytes)
        with self.assertErrno(errno.EPERM):
            as_user(BOB, file.chmod, 0o666)

    def test_a_sticky_directory_protects_each_owners_names(self):
        file = as_user(ALICE, self.file, "file")
        with self.assertErrno(errno.EPERM):
            as_user(BOB, file.unlink)
        as_user(ALICE, file.unlink)

    def test_a_descriptor_keeps_its_rights_when_the_mode_changes(self):
        def write_read_only_file():
            fd = os.open(self.root / "file", os.O_WRONLY | os.O_CREAT, 0o444)
            os.write(fd, b"written")
            os.ftruncate(fd, 5)

        as_user(ALICE, write_read_only_file)
        self.assertEqual((self.root / "file").read_bytes(), b"writt")

    def test_writing_truncating_and_chown_clear_set_id_bits(self):
        file = self.file("file", b"program")
        for change in (lambda: as_user(ALICE, lambda: os.write(os.open(file, os.O_WRONLY), b"x")),
                       lambda: as_user(ALICE, os.truncate, file, 1),
                       lambda: as_user(ALICE, os.open, file, os.O_WRONLY | os.O_TRUNC),
                       lambda: os.chown(file, BOB.uid, -1)):
            file.chmod(0o6777)
            change()
            self.assertEqual(mode_of(file), 0o777)

    def test_trusted_attributes_are_hidden_from_ordinary_users(self):
        file = self.file("file")
        os.setxattr(file, "trusted.a", b"x")
        os.setxattr(file, "user.a", b"x")
        self.assertEqual(as_user(ALICE, os.listxattr, file), ["user.a"])
