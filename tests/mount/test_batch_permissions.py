"""A batch can do nothing that its caller could not do with ordinary calls from its directory."""

import ctypes
import os
import resource
import stat
import struct
from errno import EACCES, EBADF, ECANCELED, EFBIG, ELOOP, ENOENT, ENOTTY, EPERM, EROFS, EXDEV

import client
import harness
import ioctls
import transacting
from client import (ABSENT, ADD, APPEND, COMPARE, CREATE, EXCHANGE, EXISTS, MKDIR, PUT, READ,
                    RENAME, RMDIR, TRUNCATE, UNLINK, WRITE, Op)
from harness import ALICE, BOB, User, as_user

STAFF = 61100
CLONE_NEWUSER, CAPABILITY_VERSION_3 = 1 << 28, 0x20080522


def reads(path):
    return [Op(READ, path, length=4), Op(COMPARE, path, b"")]


def writes(path):
    return [Op(WRITE, path, b"x"), Op(APPEND, path, b"x"), Op(TRUNCATE, path, offset=1),
            Op(PUT, path, b"x")]


def name_changes(folder):
    """Changes of the names in a folder that holds `file` and `empty`."""
    return [Op(PUT, f"{folder}/new"), Op(APPEND, f"{folder}/log", flags=CREATE),
            Op(MKDIR, f"{folder}/sub"), Op(RENAME, f"{folder}/file", target=f"{folder}/moved"),
            Op(RMDIR, f"{folder}/empty")]


class PermissionsTestCase(transacting.TestCase):
    files = {"top": b"top", "dir/file": b"data", "dir/empty": None, "open": None}

    def setUp(self):
        super().setUp()
        (self.root / "open").chmod(0o777)
        self.folder, self.user, self.prepare = self.root, None, lambda: None

    def send(self, *ops):
        """Applies a batch in self.folder, as self.user, in a process that has run self.prepare."""
        def in_child():
            self.prepare()
            return [op.data for op in client.Client(self.folder).apply(*ops)]
        return as_user(self.user, in_child)

    def assertRefused(self, error, *ops):
        with self.assertUnchanged():
            for op in ops:
                with self.subTest(code=op.code, path=op.path), self.assertErrno(error):
                    self.send(op)

    def set(self, path, mode, uid=0, gid=0):
        os.chown(self.root / path, uid, gid)
        (self.root / path).chmod(mode)

    def owner_and_mode(self, path):
        info = (self.root / path).stat()
        return info.st_uid, info.st_gid, stat.S_IMODE(info.st_mode)


class Modes(PermissionsTestCase):
    def setUp(self):
        harness.require_root()
        super().setUp()
        self.user = ALICE

    def test_only_the_class_that_the_caller_is_in_counts(self):
        for uid, gid, shift in [(ALICE.uid, ALICE.gid, 6), (0, ALICE.gid, 3), (0, 0, 0)]:
            self.set("top", 0o666 & ~(0o2 << shift), uid, gid)
            self.send(*reads("top"))
            self.assertRefused(EACCES, *writes("top"), Op(ADD, "top", 1))
            self.set("top", 0o666 & ~(0o4 << shift), uid, gid)
            self.send(*writes("top"))
            self.assertRefused(EACCES, *reads("top"), Op(ADD, "top", 1))

    def test_change_of_mode_applies_to_the_next_batch_on_an_open_handle(self):
        def twice():
            lapsefs = client.Client(self.root)
            lapsefs.apply(Op(WRITE, "top", b"x"))
            (self.root / "top").chmod(0o444)
            lapsefs.apply(Op(WRITE, "top", b"y"))
        self.set("top", 0o644, ALICE.uid)
        with self.assertErrno(EACCES):
            as_user(ALICE, twice)
        self.assertEqual((self.root / "top").read_bytes(), b"xop")

    def test_batch_has_the_rights_of_its_sender_not_of_whoever_opened_the_handle(self):
        self.apply(Op(WRITE, "top", b"t"))
        with self.assertUnchanged(), self.assertErrno(EACCES):
            as_user(ALICE, self.apply, Op(WRITE, "top", b"x"))

    def test_names_change_only_in_a_writable_directory(self):
        self.assertRefused(EACCES, *name_changes("dir"), Op(UNLINK, "dir/file"),
                           Op(RENAME, "dir/file", target="open/file"))
        self.set("dir", 0o733)
        self.send(*name_changes("dir"), Op(UNLINK, "dir/moved"))
        self.assertRefused(EACCES, Op(RENAME, "dir/new", target="new"))

    def test_directory_changes_parent_only_if_it_is_writable_itself(self):
        self.set("dir", 0o777)
        self.send(Op(RENAME, "dir/empty", target="dir/renamed"), Op(PUT, "open/file"))
        self.assertRefused(EACCES, Op(RENAME, "dir/renamed", target="open/moved"),
                           Op(RENAME, "open/file", target="dir/renamed", flags=EXCHANGE))

    def test_directory_that_cannot_be_searched_tells_nothing(self):
        self.set("dir", 0o766)
        self.assertRefused(EACCES, *reads("dir/file"), *name_changes("dir"), *reads("dir/../top"),
                           *(Op(code, path) for code in (EXISTS, ABSENT)
                             for path in ("dir/file", "dir/absent")))
        with self.assertErrno(EACCES):
            as_user(ALICE, ioctls.Batch(*reads("file")).apply, self.handle(self.root / "dir"))

    def test_supplementary_groups_count(self):
        self.set("dir", 0o770, gid=STAFF)
        self.set("dir/file", 0o660, gid=STAFF)
        self.assertRefused(EACCES, *reads("dir/file"))
        self.user = User(ALICE.uid, ALICE.gid, (*range(50_000, 52_000), STAFF))
        self.send(*reads("dir/file"), *writes("dir/file"), *name_changes("dir"))
        self.set("top", 0o604, gid=STAFF)
        self.assertRefused(EACCES, *reads("top"))

    def test_dropped_group_counts_no_longer(self):
        def twice():
            os.setgroups([STAFF])
            os.seteuid(ALICE.uid)
            self.apply(*reads("top"))
            os.seteuid(0)
            os.setgroups([])
            os.seteuid(ALICE.uid)
            with self.assertErrno(EACCES):
                self.apply(*reads("top"))
        self.set("top", 0o040, BOB.uid, STAFF)
        self.child(twice).result()

    def test_sticky_directory_protects_the_names_of_others(self):
        self.set("dir", 0o1777)
        self.set("dir/file", 0o666, BOB.uid)
        self.set("dir/empty", 0o777, BOB.uid)
        self.send(Op(PUT, "dir/mine"), Op(RENAME, "dir/mine", target="dir/hers"))
        removals = [Op(RENAME, "dir/file", target="dir/taken"), Op(RMDIR, "dir/empty")]
        self.assertRefused(EPERM, *removals, Op(UNLINK, "dir/file"),
                           *(Op(RENAME, "dir/hers", target="dir/file", flags=flags)
                             for flags in (0, EXCHANGE)))
        self.set("dir", 0o1777, ALICE.uid)
        self.send(*removals)

    def test_new_files_are_the_callers_and_obey_its_umask(self):
        self.prepare = lambda: os.umask(0o027)
        self.send(Op(PUT, "open/file"), Op(MKDIR, "open/dir"),
                  Op(PUT, "open/kept", b"x", mode=0o400))
        self.assertEqual([self.owner_and_mode(f"open/{name}") for name in ("file", "dir", "kept")],
                         [(ALICE.uid, ALICE.gid, mode) for mode in (0o640, 0o750, 0o400)])

    def test_set_gid_directory_passes_on_its_group_but_not_its_privilege(self):
        self.set("open", 0o2777, gid=STAFF)
        self.send(Op(PUT, "open/file"), Op(MKDIR, "open/dir"), Op(PUT, "open/tool", mode=0o2755))
        self.assertEqual([self.owner_and_mode(f"open/{name}") for name in ("file", "dir", "tool")],
                         [(ALICE.uid, STAFF, mode) for mode in (0o644, 0o2755, 0o755)])

    def test_every_change_of_content_clears_set_id_bits_unless_root_makes_it(self):
        for self.user, mode in [(ALICE, 0o777), (None, 0o6777)]:
            for op in (*writes("top"), Op(ADD, "top", 1)):
                self.set("top", 0o6777)
                self.send(op)
                self.assertEqual(self.owner_and_mode("top"), (0, 0, mode), op.code)

    def test_change_of_content_clears_file_capabilities(self):
        self.set("top", 0o777)
        capability = struct.pack("<5I", 2 << 24, 1, 0, 0, 0)  # revision 2, CAP_CHOWN
        for op in writes("top"):
            os.setxattr(self.root / "top", "security.capability", capability)
            self.send(op)
            self.assertEqual(os.listxattr(self.root / "top"), [], op.code)

    def test_root_passes_by_its_capabilities_and_not_by_its_uid(self):
        def drop_capabilities():
            harness.libc("capset", struct.pack("Ii", CAPABILITY_VERSION_3, 0), bytes(24))
        self.user = None
        self.set("top", 0o600, BOB.uid)
        self.send(*reads("top"), *writes("top"))
        self.prepare = drop_capabilities
        self.assertRefused(EACCES, *reads("top"), *writes("top"))

    def test_file_cannot_pass_the_callers_limit_on_sizes(self):
        limit = 10_000
        self.prepare = lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
        self.set("top", 0o666)
        for self.user in (ALICE, None):
            (self.root / "top").write_bytes(bytes(3 * limit))
            self.send(Op(TRUNCATE, "top", offset=2 * limit),
                      Op(WRITE, "top", b"x", offset=limit - 1))
            self.assertRefused(EFBIG, Op(WRITE, "top", b"x", offset=limit), Op(APPEND, "top", b"x"),
                               Op(ADD, "top", 1, offset=limit - 7),
                               Op(PUT, "top", bytes(limit + 1)),
                               Op(TRUNCATE, "top", offset=2 * limit + 1))

    def test_capabilities_in_a_user_namespace_give_nothing(self):
        self.set("top", 0o600)
        self.prepare = lambda: harness.libc("unshare", ctypes.c_int(CLONE_NEWUSER))
        self.assertRefused(EACCES, *reads("top"), *writes("top"))


class Confinement(PermissionsTestCase):
    def setUp(self):
        super().setUp()
        self.folder = self.root / "dir"

    def assertCannotReach(self, path):
        self.assertRefused(EXDEV, *reads(path), *writes(path), Op(EXISTS, path), Op(UNLINK, path),
                           Op(RENAME, path, target="new"), Op(RENAME, "file", target=path))

    def test_dot_dot_and_absolute_paths_cannot_leave_the_directory(self):
        for path in ("../top", "empty/../../top", "../dir/file", "/top", str(self.folder / "file")):
            self.assertCannotReach(path)
        self.assertEqual(self.send(Op(READ, "empty/../file", length=4)), [b"data"])

    def test_symbolic_links_cannot_leave_the_directory(self):
        for name, target in [("up", ".."), ("absolute", self.root), ("chain", "empty/../up")]:
            (self.folder / name).symlink_to(target)
            self.assertCannotReach(f"{name}/top")
        for name, target in [("present", "../top"), ("dangling", "../new")]:
            (self.folder / name).symlink_to(target)
            self.assertRefused(EXDEV, *reads(name), *writes(name))

    def test_directory_that_was_moved_cannot_be_left_for_its_new_parent(self):
        lapsefs = self.enter(client.Client(self.folder / "empty"))
        (self.folder / "empty").rename(self.root / "moved")
        with self.assertErrno(EXDEV):
            lapsefs.apply(*reads("../top"))

    def test_symbolic_links_within_the_directory_are_followed_as_by_system_calls(self):
        for name, target in [("empty/link", "../file"), ("here", "."), ("loop", "loop"),
                             ("dangling", "created")]:
            (self.folder / name).symlink_to(target)
        self.send(Op(APPEND, "here/empty/link", b"!"), Op(UNLINK, "empty/link"))
        self.assertEqual((self.folder / "file").read_bytes(), b"data!")
        self.assertRefused(ELOOP, *reads("loop"), Op(PUT, "loop/new"))
        self.assertRefused(ENOENT, *reads("dangling"))
        self.assertRefused(ECANCELED, Op(ABSENT, "dangling"))
        self.send(Op(PUT, "dangling", b"new"))
        self.assertEqual((self.folder / "created").read_bytes(), b"new")

    def test_symbolic_links_are_not_followed_on_a_mount_that_forbids_it(self):
        harness.require_root()
        (self.folder / "link").symlink_to("file")
        (self.folder / "here").symlink_to(".")
        self.folder = self.tmp / "no-links"
        self.folder.mkdir()
        harness.run("mount", "--bind", "-o", "nosymfollow", self.root / "dir", self.folder)
        self.addCleanup(harness.libc, "umount2", self.folder, 2)
        self.assertRefused(ELOOP, *reads("link"), *writes("link"), Op(PUT, "here/new"))
        self.send(Op(EXISTS, "link"), Op(UNLINK, "link"), Op(PUT, "file"))


class ReadOnlyMounts(PermissionsTestCase):
    def setUp(self):
        harness.require_root()
        super().setUp()
        self.folder = self.tmp / "read-only"
        self.folder.mkdir()
        harness.run("mount", "--bind", "-o", "ro", self.root / "dir", self.folder)
        self.addCleanup(harness.libc, "umount2", self.folder, 2)

    def test_batch_reads_but_changes_nothing(self):
        self.writer(self.root / "dir")  # the kernel now knows the name by a writable mount
        self.assertEqual(self.send(Op(READ, "file", length=4)), [b"data"])
        self.assertRefused(EROFS, *writes("file"), *name_changes("."))

    def test_raw_batch_needs_a_descriptor_that_is_open_for_writing(self):
        fd = self.handle(self.folder)
        self.writer(self.root / "dir")
        descriptors = [fd, self.handle(self.root / "dir"), self.open(self.folder / "file")]
        try:
            descriptors.append(ioctls.open_writer(fd, os.O_RDONLY))
            self.addCleanup(os.close, descriptors[-1])
        except OSError as error:
            self.assertIn(error.errno, (ENOENT, EACCES))
        with self.assertUnchanged():
            for descriptor in descriptors:
                for send in (ioctls.Batch.apply, ioctls.Batch.apply_buffered):
                    with self.assertErrno(EBADF, ENOTTY):
                        send(ioctls.Batch(Op(PUT, "file")), descriptor)
            with self.assertErrno(EBADF):
                ioctls.call(fd, ioctls.GROW, size=1 << 27)

    def test_transaction_changes_nothing(self):
        transaction = self.enter(client.Client(self.folder)).begin()
        with self.assertUnchanged():
            for change in ((transaction / "new").touch,
                           lambda: self.join(transaction).apply(Op(PUT, "new"))):
                with self.assertErrno(EROFS):
                    change()
            with self.assertErrno(EBADF):
                ioctls.Batch(Op(PUT, "new")).apply(transaction.fd)
            transaction.commit()

    def test_view_cannot_be_entered_from_another_directory_that_is_writable(self):
        _, view = ioctls.begin(self.handle(self.folder))
        self.assertEqual((self.folder / view / "file").read_bytes(), b"data")
        with self.assertErrno(ENOENT):
            (self.root / "open" / view / "file").write_bytes(b"changed")
