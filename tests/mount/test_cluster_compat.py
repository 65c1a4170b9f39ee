"""The cluster that each release left in tests/compat still runs, and one of its programs can be
upgraded a member at a time."""

import errno
import itertools
import json
import lzma
import sys
import time

import cluster
import harness
import tree
from client import ABSENT, NOSYNC, PUT, Client, Op
from harness import BIN, SOURCE
from store import FORMAT_1
from transacting import has_ended, shared_integers

sys.path.append(str(SOURCE / "tests" / "compat"))

from releases import (CLONE_NEWNET, KEY, MEMBERS, build_of, class_name, describe, isolate_network,
                      releases, store_folders)


class Stores:
    """The tests of the members' stores in `folder`."""

    def old_members(self):
        harness.require_root()
        members = [self.new_member(address) for address in MEMBERS.values()]
        for name, member in zip(MEMBERS, members):
            member.device.write_bytes(lzma.decompress((self.folder / name).read_bytes()))
        return members

    def assertHasEveryFile(self, member):
        files = json.loads((self.folder / "cluster.json").read_text())["files"]
        tree.assert_same(files, describe(member.dir), f"on {member}")

    def test_each_member_is_sound_and_has_every_file_without_the_others(self):
        for member in self.old_members():
            member.fsck()
            self.assertHasEveryFile(member.mount("ro"))

    def test_its_members_elect_a_primary_and_let_a_new_one_in(self):
        members = self.old_members()
        harness.require_programs("ip")
        self.addCleanup(harness.libc, "setns", self.open("/proc/thread-self/ns/net"), CLONE_NEWNET)
        try:
            isolate_network()
        except PermissionError:
            harness.require(False, "network namespaces")
        primary = self.await_primary(*(member.mount() for member in members))
        self.key.write_text(KEY)
        self.new_member().join(self.key, primary).mount()
        self.await_voters(*self.members)
        for member in self.members:
            self.assertHasEveryFile(member)
        self.assertCopies(self.await_primary(*self.members), *self.members)


TARGET, ACKNOWLEDGED, STOP = range(3)
NOT_SERVING = {
    errno.EROFS,  # it is not the primary
    errno.EIO,  # it lost that role during the commit
    errno.ECONNABORTED, errno.ENOTCONN,  # its daemon was killed, during the call or before
    errno.ENOTTY,  # it has been unmounted
}


def write_until_stopped(members, shared):
    """Commits one file after another on the target. Returns the numbers of the acknowledged."""
    acknowledged = []
    for number in itertools.count():
        if shared[STOP]:
            return acknowledged
        try:
            with Client(members[shared[TARGET]].dir) as lapsefs:
                lapsefs.apply(Op(PUT, f"file{number}", b"%d" % number))
        except OSError as error:
            if error.errno not in NOT_SERVING:
                raise
            time.sleep(0.01)
            continue
        acknowledged.append(number)
        shared[ACKNOWLEDGED] += 1
        time.sleep(0.001)


class Upgrade:
    """The tests with the programs of the release in `folder`."""

    def setUp(self):
        super().setUp()
        self.old_member = type("Old", (cluster.Member,), {"bin": build_of(self.folder) / "bin"})

    def write_on(self, primary):
        """Returns when the writer has left the last primary, and committed on this one."""
        self.shared[TARGET] = self.members.index(primary)
        goal = self.shared[ACKNOWLEDGED] + 10
        self.await_(lambda: self.shared[ACKNOWLEDGED] >= goal or has_ended(self.writer.pid),
                    f"commits on {primary}")
        if has_ended(self.writer.pid):
            self.fail(f"the writer has stopped, after {self.writer.result()}")

    def promote(self, member):
        self.await_primary(*self.members)
        member.lapsefs("cluster", "promote", member.dir)
        self.write_on(member)

    def upgrade(self, member, stop):
        stop()
        member.bin = BIN
        member.mount()

    def test_members_are_upgraded_one_at_a_time_under_writes_and_lose_no_commit(self):
        last, first, second = self.form(kind=self.old_member)
        self.shared = shared_integers(3)
        self.writer = self.child(write_until_stopped, self.members, self.shared)
        self.write_on(last)
        self.upgrade(first, first.umount)
        self.write_on(last)

        self.promote(first)  # whose majority needs a member of the release
        with Client(first.dir) as lapsefs:
            lapsefs.apply(Op(ABSENT, "absent"))
        second.wait_for(first.put("from this build", b""))
        second.crash()  # so that the release reads this build's entries back from its log
        self.promote(second)
        first.wait_for(second.put("from the release", b""))
        self.promote(last)
        self.upgrade(second, second.umount)
        self.write_on(last)

        self.upgrade(last, last.kill)
        primary = self.await_primary(*self.members)
        self.write_on(primary)
        self.shared[STOP] = 1
        acknowledged = self.writer.result()
        self.assertCopies(primary, *(member for member in self.members if member is not primary))
        self.assertEqual([int((primary / f"file{number}").read_bytes()) for number in acknowledged],
                         acknowledged)

    def test_a_member_of_the_release_joins_a_cluster_of_this_build(self):
        (primary,) = self.form(1, first=self.new_member(mkfs=FORMAT_1))
        primary.put("file", b"1")
        joiner = self.new_member(kind=self.old_member).join(self.key, primary).mount()
        self.await_voters(primary, joiner)
        self.assertCopies(primary, joiner)

    def test_the_format_is_upgraded_only_when_no_member_runs_the_release(self):
        primary, replica = self.form(2, first=self.new_member(mkfs=FORMAT_1), kind=self.old_member)
        self.assertIn(f"member {replica.address} is down or runs an older lapsefs",
                      primary.lapsefs("upgrade", primary.dir, status=1).stderr)
        replica.wait_for(primary.put("file", b"1"))
        self.upgrade(replica, replica.umount)
        self.await_primary(primary, replica)
        primary.lapsefs("upgrade", primary.dir)

        joiner = self.new_member(kind=self.old_member).join(self.key, primary).mount()
        self.await_(lambda: "give every member the same release" in joiner.log(), "its complaint")
        self.upgrade(joiner, joiner.umount)
        self.await_voters(*self.members)
        self.assertEqual((joiner.status()["format"], (joiner / "file").read_bytes()), (2, b"1"))

    def test_a_number_that_a_successor_of_the_release_reuses_is_lost_where_it_was_told(self):
        primary, *replicas = self.form(first=self.new_member(mkfs=FORMAT_1), kind=self.old_member)
        for replica in replicas:
            replica.kill()
        lost = primary.put("lost", b"", NOSYNC)
        primary.freeze()
        heir = self.await_primary(*(replica.mount() for replica in replicas))
        self.await_(lambda: heir.put("later", b"") > lost, "the number to be reused")
        primary.thaw()
        primary.wait_for(lost + 1)
        self.assertIn("taken back", primary.lapsefs("wait", primary.dir, lost, status=1).stderr)
        primary.kill()


def _add(tests, folder):
    name = class_name(tests.__name__, folder)
    globals()[name] = type(name, (tests, cluster.TestCase), {"folder": folder})


for _folder in store_folders():
    _add(Stores, _folder)
for _folder in releases():
    if (_folder / "commit").exists():
        _add(Upgrade, _folder)
