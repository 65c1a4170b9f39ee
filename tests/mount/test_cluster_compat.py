"""The cluster that each release left in tests/compat still runs."""

import json
import lzma
import sys

import cluster
import harness
import tree
from harness import SOURCE

sys.path.append(str(SOURCE / "tests" / "compat"))

from releases import CLONE_NEWNET, KEY, MEMBERS, describe, isolate_network, releases


class Release:
    """The tests of the release in `folder`."""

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


for _folder in releases():
    _name = "Release_" + _folder.name.replace(".", "_")
    globals()[_name] = type(_name, (Release, cluster.TestCase), {"folder": _folder})
