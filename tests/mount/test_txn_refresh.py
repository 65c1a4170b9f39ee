"""The kernel acts on a commit's modes, owners and sizes, even while it is dropping our answers."""

import errno
import os
import struct
from pathlib import Path

import client
import machine
import tools
import transacting
from client import APPEND, NOSYNC, PUT, TRUNCATE, UNLINK, WRITE, Op
from test_txn_followers import cached_pages
from transacting import BLOCK, commit_retrying, opened

ROUNDS = 60
MS_RDONLY, MS_REMOUNT, MS_BIND = 1, 1 << 5, 1 << 12
CAPABILITY = struct.pack("<5I", 2 << 24, 1, 0, 0, 0)


def cached(path, field):
    """What the kernel holds of one attribute, without letting it ask."""
    return machine.run("stat", "--cached=always", "--format", field, path).stdout.strip()


class Racing(transacting.TestCase):
    files = {"file": bytes(2 * BLOCK)}

    def keep_calling(self, function):
        def loop():
            while not stop[0]:
                function()
        stop = transacting.shared_integers(1)
        self.addCleanup(self.child(loop).result)
        self.addCleanup(stop.__setitem__, 0, True)

    def test_permission_follows_a_commit_while_a_plain_writer_is_busy(self):
        fd = self.open(self.root / "file", os.O_WRONLY)
        self.keep_calling(lambda: os.pwrite(fd, b"x", 0))
        for mode in (0o755, 0o644) * ROUNDS:
            commit_retrying(self.lapsefs, lambda view: (view / "file").chmod(mode), NOSYNC)
            self.assertEqual(os.access(self.root / "file", os.X_OK), mode == 0o755)

    def test_end_of_file_follows_a_commit_while_other_commits_write_to_it(self):
        fd = self.open(self.root / "file")
        self.keep_calling(lambda: self.apply(Op(WRITE, "file", os.urandom(4)), flags=NOSYNC))
        for size in (100, 2 * BLOCK) * 10 * ROUNDS:
            self.apply(Op(TRUNCATE, "file", offset=size), flags=NOSYNC)
            self.assertEqual(os.lseek(fd, 0, os.SEEK_END), size)


class InPlace(transacting.TestCase):
    files = {"file": b"12345", "dir": None}

    def test_mode_owner_links_and_size_are_in_the_kernel_when_a_commit_returns(self):
        machine.require(machine.IS_ROOT, "root")
        changes = [
            ("file", lambda path: path.chmod(0o604), "%a", "604"),
            ("file", lambda path: os.chown(path, 7, -1), "%u", "7"),
            ("file", lambda path: os.chown(path, -1, 8), "%g", "8"),
            ("file", lambda path: os.link(path, path.with_name("link")), "%h", "2"),
            ("file", lambda path: os.truncate(path, 2), "%s", "2"),
            ("dir", lambda path: path.chmod(0o705), "%a", "705"),
            ("dir", lambda path: (path / "inner").mkdir(), "%h", "3"),
            (".", lambda path: path.chmod(0o751), "%a", "751"),
        ]
        for name, change, field, expected in changes:
            with self.subTest(name, field=field):
                commit_retrying(self.lapsefs, lambda view: change(view / name))
                self.assertEqual(cached(self.root / name, field), expected)

    def test_size_is_in_the_kernel_when_a_joined_batch_returns(self):
        with self.begin() as transaction:
            self.assertEqual((transaction / "file").stat().st_size, 5)
            self.join(transaction).apply(Op(PUT, "file", b"1"))
            self.assertEqual(cached(transaction / "file", "%s"), "1")

    def test_nothing_else_changes(self):
        def change(view):
            (view / "file").chmod(0o6755)
            os.setxattr(view / "file", "security.capability", CAPABILITY)
            times.append((view / "file").stat().st_mtime_ns)
        machine.require(machine.IS_ROOT, "root")
        times = []
        commit = commit_retrying(self.lapsefs, change)
        status = (self.root / "file").stat()
        self.assertEqual((status.st_mode & 0o7777, status.st_mtime_ns), (0o6755, times[-1]))
        self.assertEqual(os.getxattr(self.root / "file", "security.capability"), CAPABILITY)
        self.assertEqual(self.lapsefs.status()["commit"], commit)

    def test_the_daemons_name_for_a_file_is_its_own_and_keeps_nothing_alive(self):
        name = self.root / f".lapsefs/node-{(self.root / 'file').stat().st_ino}"
        self.apply(Op(PUT, "file", b"1"))
        with self.assertErrno(errno.ENOENT):
            name.stat()
        free = os.statvfs(self.root).f_bfree
        (self.root / "large").write_bytes(bytes(1000 * BLOCK))
        with opened(self.root / "large"):
            self.apply(Op(UNLINK, "large"))
        machine.wait_until(lambda: os.statvfs(self.root).f_bfree > free - 100, "the space")


class Privileges(transacting.TestCase):
    """A first write makes the kernel note that the file has no privileges to lose."""

    files = {"file": b"12345"}
    changes = {"write": lambda fd: os.pwrite(fd, b"x", 0),
               "truncate": lambda fd: os.ftruncate(fd, 3),
               "fallocate": lambda fd: os.posix_fallocate(fd, 0, 9)}

    def each_change(self, grant):
        """Yields a descriptor after another user has changed what a commit gave privileges to."""
        machine.require_root()
        fd = self.open(self.root / "file", os.O_WRONLY)
        for name, change in self.changes.items():
            os.pwrite(fd, b"1", 0)
            commit_retrying(self.lapsefs, lambda view: grant(view / "file"))
            machine.as_user(machine.BOB, change, fd)
            yield name, fd

    def test_change_through_an_old_descriptor_removes_a_committed_capability(self):
        def grant(path):
            os.setxattr(path, "user.kept", b"")
            os.setxattr(path, "security.capability", CAPABILITY)
        for name, fd in self.each_change(grant):
            with self.subTest(name):
                self.assertEqual(os.listxattr(fd), ["user.kept"])

    def test_change_through_an_old_descriptor_clears_committed_set_id_bits(self):
        for name, fd in self.each_change(lambda path: path.chmod(0o6755)):
            with self.subTest(name):
                self.assertEqual(os.fstat(fd).st_mode & 0o7777, 0o755)


class Elsewhere(tools.ToolTestCase):
    def shrink(self, root):
        (root / "file").write_bytes(b"12345")
        with client.Client(root) as lapsefs:
            lapsefs.apply(Op(PUT, "file", b"1"))

    def test_size_is_in_the_kernel_on_an_ordinary_users_mount(self):
        user = self.ordinary_user()
        self.mount(user=user)
        self.child(self.shrink, self.dir, user=user).result()
        self.assertEqual(self.child(cached, self.dir / "file", "%s", user=user).result(), "1")

    def assertSizeInPlace(self, root):
        self.shrink(root)
        self.assertEqual(cached(root / "file", "%s"), "1")

    def held_open(self):
        """Mounts, and returns a path to the store that owes nothing to its mount point."""
        self.mount()
        return Path(f"/proc/{os.getpid()}/fd/{self.open(self.dir, os.O_PATH)}")

    def test_size_is_in_the_kernel_when_the_mount_point_has_been_renamed(self):
        self.dir = self.tmp / "before/mnt"
        self.dir.mkdir(parents=True)
        self.mount()
        (self.tmp / "before").rename(self.tmp / "after")
        self.assertSizeInPlace(self.tmp / "after/mnt")

    def test_append_is_replayed_when_only_a_bind_mount_of_a_folder_takes_writes(self):
        self.mount()
        (self.dir / "folder").mkdir()
        self.bind(self.dir / "folder", self.tmp / "bound")
        self.mount_privately(None, self.dir, flags=MS_REMOUNT | MS_BIND | MS_RDONLY)
        (self.tmp / "bound/file").write_bytes(b"1")
        with client.Client(self.tmp / "bound") as lapsefs, opened(self.tmp / "bound/file") as fd:
            os.read(fd, 9)
            lapsefs.apply(Op(APPEND, "file", b"2"))
            self.assertEqual((cached_pages(fd), os.read(fd, 9)), ({0}, b"2"))

    def test_size_is_in_the_kernel_when_the_mount_is_covered(self):
        root = self.held_open()
        self.mount_privately("none", self.dir, "tmpfs")
        try:
            self.assertSizeInPlace(root)
        finally:
            machine.libc("umount2", self.dir, 0)

    def test_size_is_in_the_kernel_when_the_mount_is_detached(self):
        machine.require_root()
        self.addCleanup(machine.wait_until, lambda: tools.is_free(self.image), "the daemon")
        root = self.held_open()
        machine.libc("umount2", self.dir, machine.MNT_DETACH)
        self.assertSizeInPlace(root)

    def test_reader_gets_an_append_to_a_file_that_the_daemons_user_may_not_write(self):
        def append():
            with client.Client(self.dir) as lapsefs, opened(self.dir / "file") as fd:
                os.read(fd, 9)
                with lapsefs.begin() as transaction:
                    transacting.append(transaction / "file", b"2")
                    (transaction / "file").chmod(0o444)
                    transaction.commit()
                return cached(self.dir / "file", "%s"), os.pread(fd, 9, 0)
        user = self.ordinary_user()
        self.mount(user=user)
        self.child(self.shrink, self.dir, user=user).result()
        self.assertEqual(self.child(append, user=user).result(), ("2", b"12"))
