"""A store of format 1 refuses what needs format 2, until `lapsefs upgrade`."""

import os

import cluster
import harness
import transacting
import tree
from harness import ALICE, BIN, run
from store import FORMAT_1


def set_acl(path, status=0):
    harness.require_programs("setfacl")
    return run("setfacl", "-m", "u:7:r", path, status=status)


class Alone(transacting.TestCase):
    mkfs = FORMAT_1
    files = {"file": b"data"}

    def upgrade(self, **options):
        return self.store.lapsefs("upgrade", self.root, **options)

    def test_format_1_refuses_lists_and_flags_and_its_log_says_the_way_out(self):
        with self.assertUnchanged():
            self.assertIn("not supported", set_acl(self.root / "file", status=1).stderr)
            self.assertIn("not supported", run("chattr", "+d", self.root / "file", status=1).stderr)
        self.assertIn("lapsefs upgrade", self.store.log())
        run("cp", "-a", self.root / "file", self.root / "copy")

    def test_an_upgrade_changes_no_file_and_outlasts_a_kill(self):
        self.lapsefs.sync()
        before = tree.describe(self.root)
        self.assertIn("upgraded from format 1 to format 2", self.upgrade().stdout)
        self.crash()
        tree.assert_same(before, tree.describe(self.root), "after the upgrade")
        self.assertEqual(self.store.status()["format"], 2)
        self.assertRegex(self.store.lapsefs("dump", self.store.device).stdout, r"format +2\n")
        self.assertIn("already has format 2", self.upgrade().stdout)

    def test_a_transaction_that_is_open_across_an_upgrade_can_use_its_features(self):
        transaction = self.begin()
        (transaction / "file").write_bytes(b"new")
        self.upgrade()
        set_acl(transaction / "file")
        transaction.commit()
        self.assertHolds({"file": b"new"})
        self.assertEqual(os.listxattr(self.root / "file"), ["system.posix_acl_access"])

    def test_another_user_and_a_read_only_mount_cannot_upgrade(self):
        harness.require_root()
        self.assertIn("only root", self.upgrade(user=ALICE, status=1).stderr)
        self.lapsefs.sync()
        self.crash("ro")
        self.assertIn("Read-only", self.upgrade(status=1).stderr)
        self.assertEqual(self.store.status()["format"], 1)

    def test_mkfs_names_the_formats_that_it_can_make(self):
        refused = run(BIN / "mkfs.lapsefs", "--format", "3", self.tmp / "new.img", status=None)
        self.assertIn("makes 1 to 2", refused.stderr)
        self.assertFalse((self.tmp / "new.img").exists())


class Clusters(cluster.TestCase):
    def form_old(self, count):
        """The joiners' own stores are of format 2."""
        return self.form(count, first=self.new_member(mkfs=FORMAT_1))

    def formats(self):
        return [member.status()["format"] for member in self.members]

    def test_an_upgrade_through_a_replica_reaches_every_member_and_later_joiners(self):
        primary, replica, _ = self.form_old(3)
        self.assertEqual(self.formats(), [1, 1, 1])
        primary.put("file", b"")
        with self.committing(primary):
            replica.lapsefs("upgrade", replica.dir)
        self.assertEqual(self.formats(), [2, 2, 2])
        set_acl(primary / "file")
        self.new_member(mkfs=FORMAT_1).join(self.key, replica).mount()
        self.await_voters(*self.members)
        self.assertEqual(self.formats(), [2, 2, 2, 2])
        self.assertCopies(primary, *(member for member in self.members if member is not primary))
