"""What a transaction and the world outside it see of each other."""

import errno
import io
import os
import random
import shutil
import tarfile
import time

import client
import harness
import ioctls
import transacting
import tree
from client import ADD, NOSYNC, PUT, READ_ONLY, RENAME, Op
from transacting import BLOCK, contents, populate, write_at


def change_everything(root):
    write_at(root / "file", BLOCK - 2, b"torn")
    os.truncate(root / "file", 2 * BLOCK)
    (root / "file").chmod(0o600)
    os.setxattr(root / "file", "user.tag", b"new")
    os.link(root / "file", root / "link")
    (root / "symlink").symlink_to("file")
    (root / "old").rename(root / "new")
    shutil.rmtree(root / "dir")


class Snapshots(transacting.TestCase):
    files = {"file": b"." * 3 * BLOCK, "old": b"old", "dir/deep/inner": b"inner"}

    def test_telling_the_daemon_who_takes_the_locks_leaves_the_snapshot_where_it_is(self):
        catch_up, stay = 16, 2
        argument = ioctls.Layout(id="Q", ino="Q", pid="I", flags="I", conflict="1000s")
        for flags, names in (stay, ["dir", "file", "old"]), (0, ["dir", "file", "new", "old"]):
            transaction = self.begin(READ_ONLY)
            (self.root / "new").touch()
            ioctls.send(transaction.fd, catch_up, argument.pack(id=transaction.id, flags=flags))
            self.assertEqual(sorted(os.listdir(transaction.path)), names)
            (self.root / "new").unlink()

    def test_plain_calls_and_other_transactions_see_nothing_until_the_commit(self):
        before, began_ns = tree.describe(self.root), time.time_ns()
        transaction = self.begin()
        with self.assertUnchanged():
            change_everything(transaction.path)
            os.fsync(self.open(transaction / "file"))
        for flags in (0, READ_ONLY):
            tree.assert_same(before, tree.describe(self.begin(flags).path), "in another view")
        after = tree.describe(transaction.path)
        transaction.commit()
        tree.assert_committed(after, tree.describe(self.root), began_ns)

    def test_abort_leaves_no_trace(self):
        with self.assertUnchanged(), self.begin() as transaction:
            change_everything(transaction.path)
        self.assertHolds(self.files)

    def test_uncommitted_changes_reach_no_checkpoint(self):
        change_everything(self.begin().path)
        self.lapsefs.checkpoint()
        self.assertHolds(self.files)

    def test_snapshot_is_that_of_the_begin_even_for_what_is_first_read_later(self):
        before = tree.describe(self.root)
        transactions = [self.begin(), self.begin(READ_ONLY)]
        change_everything(self.root)
        self.lapsefs.checkpoint()
        for transaction in transactions:
            tree.assert_same(before, tree.describe(transaction.path), "in the snapshot")

    def test_each_of_many_snapshots_keeps_its_own_version(self):
        snapshots = {}
        for version in range(30):
            self.apply(Op(PUT, "old", b"%d" % version), flags=NOSYNC)
            snapshots[version] = self.begin(READ_ONLY)
        for version in random.Random(1).sample(list(snapshots), len(snapshots)):
            self.assertEqual((snapshots[version] / "old").read_bytes(), b"%d" % version)
            snapshots[version].commit()

    def test_read_only_transaction_never_conflicts(self):
        snapshot = self.begin(READ_ONLY)
        self.assertEqual(contents(snapshot.path), self.files)
        change_everything(self.root)
        with self.assertUnchanged():
            snapshot.commit()

    def test_read_only_transaction_refuses_every_change(self):
        snapshot = self.begin(READ_ONLY)
        file, new = snapshot / "file", snapshot / "new"
        for change in (new.touch, new.mkdir, file.unlink, lambda: file.rename(new),
                       lambda: file.chmod(0o600), lambda: os.truncate(file, 0),
                       lambda: os.utime(file), lambda: write_at(file, 0, b"x"),
                       lambda: os.link(file, new), lambda: new.symlink_to("file"),
                       lambda: os.setxattr(file, "user.a", b""),
                       lambda: self.join(snapshot).apply(Op(PUT, "new"))):
            with self.assertErrno(errno.EROFS):
                change()
        self.assertEqual(contents(snapshot.path), self.files)

    def test_write_to_a_mapping_in_a_read_only_transaction_fails_at_msync(self):
        with self.assertUnchanged():
            snapshot = self.begin(READ_ONLY)
            with self.assertErrno(errno.EROFS):
                pages = self.map(snapshot / "file")
                pages[0] = ord("x")
                pages.flush()
            snapshot.commit()

    def test_taking_a_snapshot_neither_reads_nor_copies_the_store(self):
        self.apply(*(Op(PUT, f"dir/{number}", b"x" * 200) for number in range(10_000)))
        self.lapsefs.checkpoint()
        self.crash("recovery=lazy")
        self.begin(READ_ONLY).commit()
        before = self.lapsefs.status()
        for _ in range(50):
            self.begin(READ_ONLY)
        after = self.lapsefs.status()
        self.assertGreater(after["segments_pending"], after["segments_resident"])
        self.assertEqual(after["segments_restored"], before["segments_restored"])
        self.assertEqual(after["pinned_bytes"], 0)

    def test_tar_of_a_snapshot_is_consistent_under_load(self):
        accounts = [f"bank/{number}" for number in range(40)]
        populate(self.root, {"bank/token0": b"", **dict.fromkeys(accounts, bytes(8))})
        transfers = transacting.shared_integers(1)

        def transfer_for_ever():
            while True:
                payer, payee = random.sample(accounts, 2)
                token, next_token = (f"bank/token{transfers[0] + step}" for step in (0, 1))
                self.apply(Op(ADD, payer, -7), Op(ADD, payee, 7),
                           Op(RENAME, token, target=next_token), flags=NOSYNC)
                transfers[0] += 1
        self.background(transfer_for_ever)
        for _ in range(10):
            with self.begin(READ_ONLY) as snapshot:
                begun = transfers[0]
                harness.wait_until(lambda: transfers[0] > begun + 1, "a transfer")
                backup = harness.run("tar", "-C", snapshot.path, "-c", "bank", text=False).stdout
            with tarfile.open(fileobj=io.BytesIO(backup)) as archive:
                self.assertEqual(len(archive.getnames()), len(["bank", "token", *accounts]))
                self.assertEqual(sum(int.from_bytes(archive.extractfile(name).read(), "little",
                                                    signed=True) for name in accounts), 0)

    def test_store_mounted_read_only_takes_only_read_only_transactions(self):
        self.lapsefs.close()
        self.store.remount("ro")
        lapsefs = self.enter(client.Client(self.root))
        for change in (lapsefs.begin, lambda: lapsefs.apply(Op(PUT, "new"))):
            with self.assertErrno(errno.EROFS):
                change()
        self.assertEqual(lapsefs.apply(Op(client.READ, "old", length=9))[0].data, b"old")
        snapshot = lapsefs.begin(READ_ONLY)
        self.assertEqual(contents(snapshot.path), self.files)
        snapshot.commit()
