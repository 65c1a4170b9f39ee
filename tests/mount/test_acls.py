"""POSIX access control lists: kept, inherited and enforced, by the kernel and for batches."""

import os
import random
import stat
import struct
from errno import E2BIG, EACCES

import client
import cluster
import harness
import surviving
import transacting
import tree
from client import MKDIR, PUT, READ, WRITE, Op
from harness import ALICE, BOB, User, as_user, run

STAFF = 61100


def getfacl(path):
    return run("getfacl", "--omit-header", "--numeric", "--no-effective", path).stdout.split()


def may(user, call, *arguments):
    def attempt():
        try:
            call(*arguments)
        except PermissionError:
            return False
        return True
    return as_user(user, attempt)


def require():
    harness.require_root()
    harness.require_programs("setfacl")


class Lists(surviving.Plain):
    def setUp(self):
        require()
        super().setUp()

    def test_a_list_and_the_mode_follow_one_another(self):
        file = self.file("file")
        run("setfacl", "-m", "u:7:rwx", file)
        self.assertEqual(stat.S_IMODE(file.stat().st_mode), 0o674)
        file.chmod(0o450)
        self.assertEqual(getfacl(file),
                         ["user::r--", "user:7:rwx", "group::r--", "mask::r-x", "other::---"])
        run("setfacl", "-b", self.file("other"), file)
        self.assertEqual((stat.S_IMODE(file.stat().st_mode), os.listxattr(file)), (0o440, []))

    def test_a_default_list_is_inherited_in_place_of_the_umask(self):
        os.umask(0o077)
        for folder in "with", "without":
            (self.root / folder).mkdir(0o755)
        run("setfacl", "-d", "--set", "u::rwx,u:7:rwx,g::r-x,o::r-x", self.root / "with")
        run("sh", "-ec", "for d in with without; do mkdir $d/dir; : >$d/dir/file; done;"
            "ln -s file with/link; mkfifo with/fifo", cwd=self.root)
        self.assertEqual({name: stat.S_IMODE((self.root / name).lstat().st_mode) for name in
                          ("with/dir", "with/dir/file", "with/fifo", "without/dir/file")},
                         {"with/dir": 0o775, "with/dir/file": 0o664, "with/fifo": 0o664,
                          "without/dir/file": 0o600})
        self.assertIn("default:user:7:rwx", getfacl(self.root / "with/dir"))
        self.assertEqual(os.listxattr(self.root / "with/link", follow_symlinks=False), [])

    def test_rsync_and_cp_keep_lists(self):
        harness.require_programs("rsync")
        transacting.populate(self.root, {"source/dir/file": b"x"})
        run("setfacl", "-R", "-m", "u:7:r,d:g:8:rwx", self.root / "source")
        run("sh", "-ec", "cp -a source cp; rsync -aA source/ rsync", cwd=self.root)
        source = tree.describe(self.root / "source", ("mode", "xattrs"))
        self.assertEqual(len(source["./dir"]["xattrs"]), 2)
        for copy in "cp", "rsync":
            tree.assert_same(source, tree.describe(self.root / copy, ("mode", "xattrs")), copy)

    def test_a_list_that_the_kernel_could_not_read_back_is_refused(self):
        def acl(users):
            entries = [(1, 6, 0), *((2, 4, uid) for uid in range(users)), (4, 4, 0), (16, 4, 0),
                       (32, 0, 0)]
            return struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *e) for e in entries)
        file = self.file("file")
        os.setxattr(file, "system.posix_acl_access", acl(507))
        with self.assertErrno(E2BIG):
            os.setxattr(file, "system.posix_acl_access", acl(508))
        self.assertEqual(len(getfacl(file)), 511)


class ListsInTransaction(Lists, surviving.InTransaction):
    pass


class Enforcement(transacting.TestCase):
    files = {"file": b"data", "dir": None}

    def setUp(self):
        require()
        super().setUp()
        self.file = self.root / "file"
        self.file.chmod(0o600)

    def send(self, op):
        client.Client(self.root).apply(op)

    def test_a_batch_may_do_just_what_the_kernel_lets_a_call_do(self):
        seeded, answers = random.Random(1), set()
        user = User(ALICE.uid, ALICE.gid, (STAFF,))
        names = [f"u:{ALICE.uid}", f"u:{BOB.uid}", f"g:{ALICE.gid}", f"g:{STAFF}", f"g:{BOB.gid}"]
        for _ in range(40):
            entries = ["u:", "g:", "m:", "o:", *seeded.sample(names, seeded.randrange(4))]
            acl = ",".join(f"{entry}:{seeded.choice('0246')}" for entry in entries)
            os.chown(self.file, seeded.choice([0, 0, ALICE.uid]), seeded.choice([0, STAFF]))
            run("setfacl", "--set", acl, self.file)
            for op, flags in (Op(READ, "file"), os.O_RDONLY), (Op(WRITE, "file"), os.O_WRONLY):
                allowed = may(user, os.open, self.file, flags)
                self.assertEqual(may(user, self.send, op), allowed, (acl, flags, self.file.stat()))
                answers.add(allowed)
        self.assertEqual(answers, {True, False})

    def test_a_batch_obeys_a_directorys_list_and_inherits_its_default(self):
        run("setfacl", "-m", f"u:{ALICE.uid}:rwx,u:{BOB.uid}:r,d:u:7:rw", self.root / "dir")
        as_user(ALICE, self.send, Op(MKDIR, "dir/sub"))
        as_user(ALICE, self.send, Op(PUT, "dir/sub/file"))
        self.assertIn("user:7:rw-", getfacl(self.root / "dir/sub/file"))
        with self.assertErrno(EACCES):
            as_user(BOB, self.send, Op(READ, "dir/sub/file"))

    def test_a_commit_that_changes_only_a_list_binds_the_next_call(self):
        for user, other in (ALICE, BOB), (BOB, ALICE), (ALICE, BOB):
            self.store.run("setfacl", "--set", f"u::rw,u:{user.uid}:r,g::0,o::0", "file")
            self.assertEqual([may(each, self.file.read_bytes) for each in (user, other)],
                             [True, False])

    def test_a_transaction_that_inherited_a_list_loses_to_a_change_of_it(self):
        run("setfacl", "-m", "d:u:7:rw", self.root / "dir")
        self.store.run("sh", "-ec", f": >dir/new; setfacl -m d:u:7:r /proc/{os.getpid()}/root"
                       f"{self.root}/dir", status=75)

    def test_an_ordinary_users_run_sets_a_list_and_never_drops_one_that_it_cannot_copy(self):
        self.root.chmod(0o777)
        os.chown(self.file, ALICE.uid, ALICE.gid)
        self.store.run("setfacl", "-m", "u:77:-,u:78:rw", "file", user=ALICE)
        self.assertIn("user:78:rw-", getfacl(self.file))
        with self.assertUnchanged():
            refusal = self.store.run("sed", "-i", "s/a/b/", "file", user=ALICE, status=125).stderr
        self.assertIn("tried to copy an access control list", refusal)

    def test_setting_a_list_clears_set_gid_for_an_owner_outside_the_group(self):
        for group, mode in (STAFF, 0o775), (ALICE.gid, 0o2775):
            os.chown(self.file, ALICE.uid, group)
            self.file.chmod(0o2775)
            run("setfacl", "-m", "u:7:rwx", self.file, user=ALICE)
            self.assertEqual(stat.S_IMODE(self.file.stat().st_mode), mode)


class Replicas(cluster.TestCase):
    def test_a_replica_enforces_the_latest_list(self):
        require()
        primary, replica = self.form(2)
        primary.put("file", b"")
        for user, other in (ALICE, BOB), (BOB, ALICE):
            run("setfacl", "--set", f"u::rw,u:{user.uid}:r,g::0,o::0", primary / "file")
            replica.wait_for(primary.put("mark", b""))
            self.assertEqual([may(each, (replica / "file").read_bytes) for each in (user, other)],
                             [True, False])
