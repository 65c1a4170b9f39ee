"""What <lapsefs.h> says of its errors, locks and reports, at their edges."""

import errno
import os
import signal

import client
import harness
import ioctls
import transacting
from client import ABSENT, APPEND, EXISTS, MKDIR, PUT, RENAME, RMDIR, UNLINK, Op
from harness import ALICE, as_user


class Errors(transacting.TestCase):
    options = "lock_timeout=600000"
    files = {"file": b"data", "dir": None}

    def test_calls_that_the_daemon_dies_under_get_enotconn(self):
        """Any error but that and EIO would say that nothing has changed."""
        self.begin().lock("file")
        writer = self.begin()
        (writer / "file").write_bytes(b"new")
        calls = [self.waiting(writer.commit), self.waiting(self.apply, Op(PUT, "file", b"new"))]
        self.store.daemon.kill()
        for call in calls:
            with self.assertErrno(errno.ENOTCONN):
                call.result()
        harness.force_unmount(self.root)
        self.store.wait_for_exit(-signal.SIGKILL)

    def test_offset_is_refused_by_an_operation_that_would_ignore_it(self):
        ops = [Op(PUT, "file", b"x"), Op(APPEND, "file", b"x"), Op(EXISTS, "file"),
               Op(ABSENT, "new"), Op(MKDIR, "new"), Op(UNLINK, "file"), Op(RMDIR, "dir"),
               Op(RENAME, "file", target="new")]
        with self.assertUnchanged():
            for op in ops:
                op.offset = 2
                with self.subTest(code=op.code), self.assertErrno(errno.EINVAL):
                    self.apply(op)


class LocksOnLinks(transacting.TestCase):
    options = "lock_timeout=600000"
    files = {"releases/1": None}

    def test_lock_on_a_symbolic_link_holds_up_whoever_replaces_it(self):
        for target in ("releases/1", "dangling/far", "/outside"):
            with self.subTest(target):
                (self.root / "current").symlink_to(target)
                holder = self.begin()
                holder.lock("current")
                batch = self.waiting(self.apply, Op(UNLINK, "current"))
                holder.abort()
                batch.result()

    def test_run_locks_a_link_that_leads_out_of_the_store(self):
        (self.root / "current").symlink_to(self.tmp)
        self.store.run("ln", "-sfn", "releases/1", "current", flags=["--lock", "current"])
        self.assertEqual(os.readlink(self.root / "current"), "releases/1")

    def test_user_who_cannot_replace_a_link_cannot_lock_it(self):
        harness.require_root()
        (self.root / "current").symlink_to("releases/1")
        with self.assertErrno(errno.EACCES):
            as_user(ALICE, lambda: client.Client(self.root).begin().lock("current"))


class Reports(transacting.TestCase):
    files = {"open/dir": None}

    def conflict_over_a_directory_with_mode(self, mode):
        """Alice removes root's empty directory, in which root then makes a file."""
        harness.require_root()
        folder = self.root / "open"
        folder.chmod(0o777)
        (folder / "dir").chmod(mode)
        fd = self.handle(folder)
        id, view = as_user(ALICE, ioctls.begin, fd)
        as_user(ALICE, (folder / view / "dir").rmdir)
        (folder / "dir/secret").touch()

        def commit():
            argument = ioctls.LAYOUTS[ioctls.COMMIT].pack(id=id)
            with self.assertErrno(errno.EAGAIN):
                ioctls.send(fd, ioctls.COMMIT, argument)
            return ioctls.text(ioctls.LAYOUTS[ioctls.COMMIT].unpack(argument)["conflict"])
        return as_user(ALICE, commit)

    def test_conflict_tells_no_name_in_a_directory_that_the_caller_cannot_list(self):
        self.assertEqual(self.conflict_over_a_directory_with_mode(0o711), "dir")

    def test_conflict_tells_the_name_in_a_directory_that_the_caller_can_list(self):
        self.assertEqual(self.conflict_over_a_directory_with_mode(0o755), "dir/secret")

    def test_deletion_is_reported_before_what_takes_its_path(self):
        (self.root / "open/dir/file").touch()
        transaction = self.begin()
        (transaction / "open/dir/file").unlink()
        (transaction / "open/dir").rmdir()
        transacting.populate(transaction.path, {"open/dir/file": b""})
        ioctls.call(transaction.fd, ioctls.REPORT, kind=ioctls.REPORT_CHANGES, id=transaction.id)
        self.assertEqual(ioctls.get_buffer(transaction.fd, 99),
                         b"Mopen/dir\0Dopen/dir/file\0Aopen/dir/file\0")
        self.assertEqual(transaction.changes(),
                         [("M", "open/dir"), ("D", "open/dir/file"), ("A", "open/dir/file")])
