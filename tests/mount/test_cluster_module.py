"""Replication is a module, which only a member loads."""

import shutil
from pathlib import Path

import cluster
from harness import BIN, BUILD, SOURCE, run


def mapped(store):
    return Path(f"/proc/{store.pid}/maps").read_text()


class Module(cluster.TestCase):
    def test_only_a_member_maps_libraft_and_openssl(self):
        alone, (member,) = self.new_member().mount(), self.form(1)
        for library in ("libraft", "libssl", "libcrypto"):
            self.assertIn(library, mapped(member))
            self.assertNotIn(library, mapped(alone))

    def test_an_installed_daemon_finds_its_module_and_says_so_if_it_is_gone(self):
        prefix, member = self.tmp / "prefix", self.new_member().found(self.key)
        run("make", "-C", SOURCE, f"BUILD={BUILD}", "--old-file=all", "install", f"PREFIX={prefix}")
        mount = (prefix / "sbin/mount.lapsefs", member.device, member.dir)
        run(*mount)
        self.assertIn(member.address, member.membership())
        run(BIN / "umount.lapsefs", member.dir)
        shutil.rmtree(prefix / "lib/lapsefs")
        self.assertIn("replication cannot be loaded", run(*mount, status=32).stderr)
