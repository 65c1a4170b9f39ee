"""A transaction is its owner's alone, and gives its owner nothing new."""

import errno
import os

import client
import harness
import ioctls
import transacting
from client import PUT, READ, Op
from harness import ALICE, BOB, as_user
from transacting import contents, opened


class OtherUsers(transacting.TestCase):
    """Alice has a transaction open, and has read its files, so the kernel has them cached."""

    files = {"shared/file": b"old"}

    def setUp(self):
        harness.require_root()
        super().setUp()
        self.shared = self.root / "shared"
        self.shared.chmod(0o777)
        self.fd = self.handle(self.shared)
        self.id, view = as_user(ALICE, ioctls.begin, self.fd)
        self.view = self.shared / view
        as_user(ALICE, (self.view / "secret").write_bytes, b"secret")
        self.assertEqual(as_user(ALICE, contents, self.view), {"file": b"old", "secret": b"secret"})

    def request(self, user, number, **fields):
        return as_user(user, lambda: ioctls.call(self.fd, number, id=self.id, **fields))

    def assertAliceCanCommit(self):
        self.request(ALICE, ioctls.COMMIT)
        self.assertEqual(contents(self.shared), {"file": b"old", "secret": b"secret"})
        self.assertEqual((self.shared / "secret").stat().st_uid, ALICE.uid)

    def listed(self, user):
        def ids():
            return [item["id"] for item in client.Client(self.shared).transactions()]
        return as_user(user, ids)

    def test_other_user_cannot_enter_the_view(self):
        under_his_own_uid = self.shared / f".lapsefs/{BOB.uid}/{self.id}"
        for view in (self.view, under_his_own_uid):
            for call in ((view / "secret").read_bytes, (view / "secret").stat, (view / "x").touch,
                         lambda: os.listdir(view), lambda: os.listdir(self.view.parent)):
                with self.assertErrno(errno.EACCES, errno.ENOENT):
                    as_user(BOB, call)
        self.assertAliceCanCommit()

    def test_owner_cannot_commit_through_another_handle(self):
        """Or a process confined to one folder could commit half of a transaction in another."""
        other = self.handle(self.root)
        with self.assertErrno(errno.ESRCH):
            as_user(ALICE, lambda: ioctls.call(other, ioctls.COMMIT, id=self.id))
        self.assertAliceCanCommit()

    def test_locking_transaction_does_not_outlive_its_access_to_its_root(self):
        id, view = as_user(ALICE, lambda: ioctls.begin(self.fd, flags=client.LOCKING))
        view = self.shared / view
        as_user(ALICE, view.stat)
        inside = self.open(view, os.O_PATH)
        self.shared.chmod(0o700)
        (self.shared / "later").write_bytes(b"private")
        with self.assertErrno(errno.ENOENT):
            as_user(ALICE, lambda: os.stat("later", dir_fd=inside))
        as_user(ALICE, lambda: os.mkdir("mine", dir_fd=inside))
        with self.assertErrno(errno.EAGAIN):
            as_user(ALICE, lambda: ioctls.call(self.fd, ioctls.COMMIT, id=id))

    def test_other_user_cannot_open_up_or_replace_the_control_directory(self):
        control = self.view.parent
        for call in (lambda: control.chmod(0o777), lambda: os.chown(control, BOB.uid, -1),
                     lambda: control.rename(self.shared / "taken"), control.rmdir,
                     lambda: (control / "writer").touch(), lambda: control.parent.chmod(0)):
            self.assertRaises(OSError, as_user, BOB, call)
        self.assertAliceCanCommit()

    def test_other_users_batch_cannot_reach_the_view(self):
        path = self.view.relative_to(self.shared) / "secret"
        with self.assertErrno(errno.EACCES, errno.ENOENT, errno.EXDEV, errno.EINVAL, errno.EPERM):
            as_user(BOB, lambda: client.Client(self.shared).apply(Op(READ, path, length=9)))

    def test_other_user_cannot_commit_abort_lock_or_inspect_it(self):
        for number, fields in [(ioctls.COMMIT, {}), (ioctls.ABORT, {}),
                               (ioctls.LOCK, {"path": b"a"}),
                               (ioctls.REPORT, {"kind": ioctls.REPORT_CHANGES})]:
            with self.subTest(number), self.assertErrno(errno.ESRCH):
                self.request(BOB, number, **fields)
        self.assertAliceCanCommit()

    def test_only_its_owner_and_root_find_it_listed(self):
        self.assertEqual([self.listed(user) for user in (ALICE, None, BOB)],
                         [[self.id], [self.id], []])

    def test_root_can_abort_it(self):
        self.lapsefs.abort_id(self.id)
        with self.assertErrno(errno.ESRCH):
            self.request(ALICE, ioctls.COMMIT)
        self.assertHolds(self.files)

    def test_other_user_cannot_run_her_buffer(self):
        def run_as_bob():
            with opened(self.shared) as fd:
                ioctls.call(ioctls.open_writer(fd), ioctls.APPLY_BUFFER, id=buffer_id)
        batch = ioctls.Batch(Op(PUT, "stolen", b"secret"))
        buffer_id = as_user(ALICE, ioctls.put_buffer, self.fd, batch.data)
        with self.assertUnchanged():
            self.assertRaises(OSError, as_user, BOB, run_as_bob)

    def test_view_keeps_the_permissions_of_the_store(self):
        for call, error in [(lambda: (self.view / "file").write_bytes(b""), errno.EACCES),
                            (lambda: (self.view / "file").chmod(0o666), errno.EPERM),
                            (lambda: os.chown(self.view / "secret", 0, 0), errno.EPERM)]:
            with self.assertErrno(error):
                as_user(ALICE, call)
        self.assertAliceCanCommit()

    def test_permission_withdrawn_before_the_commit_stops_it(self):
        self.shared.chmod(0o755)
        with self.assertErrno(errno.EAGAIN):
            self.request(ALICE, ioctls.COMMIT)
        self.assertHolds(self.files)

    def test_lock_cannot_reach_into_a_directory_that_the_user_cannot_search(self):
        def lock(path):
            client.Client(self.root).begin().lock(path)
        transacting.populate(self.root, {"private/present": b""})
        (self.root / "private").chmod(0o700)
        for path in ("private/present", "private/absent"):
            with self.assertErrno(errno.EACCES):
                as_user(BOB, lock, path)

    def test_other_user_cannot_grow_the_store(self):
        with self.assertErrno(errno.EPERM, errno.EACCES):
            as_user(BOB, lambda: ioctls.call(ioctls.open_writer(self.fd), ioctls.GROW, size=2**27))
        self.assertEqual(self.store.device.stat().st_size, 64 * harness.MIB)
