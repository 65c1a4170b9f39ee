"""The cluster's commands and library calls: key files, refusals, and what they print."""

import ctypes
import json
import os
import re

import client
import cluster
import harness
from harness import BIN, SOURCE, run


def lapsefs(*arguments, **options):
    return run(BIN / "lapsefs", *arguments, **options)


def put_in_a_batch(folder, name, content):
    """Returns the commit's number."""
    op, outcome = client.Op(client.PUT, name, content), client._Outcome()
    with client.Client(folder) as store:
        client._call("apply_outcome", store._handle, ctypes.byref(op._encode()), ctypes.c_size_t(1),
                     0, ctypes.byref(outcome))
    return outcome.commit


class Keys(cluster.TestCase):
    def test_a_key_is_private_random_and_never_overwritten(self):
        os.umask(0)
        other = self.new_key("other.key")
        text = other.read_text()
        self.assertEqual(other.stat().st_mode & 0o777, 0o600)
        self.assertRegex(text, r"\A[0-9a-f]{64}\n\Z")
        self.assertNotEqual(text, self.key.read_text())
        self.assertIn("never overwritten", lapsefs("cluster", "keygen", other, status=1).stderr)
        self.assertEqual(other.read_text(), text)

    def test_a_key_that_people_have_copied_is_the_same_key(self):
        digits = self.key.read_text().strip()
        for text, encoding in ((digits, "ascii"), (f"\r\n \t{digits.upper()}\xa0\r\n", "utf-8-sig"),
                               (f"\ufeff{digits}\r\n", "utf-16-le"), (f"\ufeff{digits}", "utf-16-be")):
            with self.subTest(encoding):
                self.key.write_bytes(text.encode(encoding))
                with open(self.new_member().found(self.key).device, "rb") as device:
                    self.assertIn(bytes.fromhex(digits), device.read(harness.MIB))

    def test_what_is_not_a_key_is_refused_without_being_shown(self):
        digits = self.key.read_text().strip()
        member = self.new_member()
        for text, words in (("", "has 0 digits"), (digits[1:], "has 63 digits"),
                            (digits + "0", "has 65 digits"), (digits * 100, "too long"),
                            (f"{digits}\n{digits}", "character 65 is white space"),
                            (f'"{digits}"', "character 1 is not a digit"),
                            (f"{digits}\0", "character 65 is not a digit")):
            with self.subTest(words):
                self.key.write_text(text)
                refusal = lapsefs("cluster", "init", member.device, "--listen", member.address,
                                  "--key", self.key, status=1).stderr
                self.assertRegex(refusal, f"{self.key} is not a cluster key: .*{words}")
                self.assertNotIn(digits[8:16], refusal)
        self.assertEqual(member.mount().status()["role"], "standalone")


class Enrolling(cluster.TestCase):
    def refusal(self, verb, member, *more):
        return lapsefs("cluster", verb, member.device, "--listen", member.address, "--key",
                       self.key, *more, status=1).stderr

    def test_a_store_that_is_mounted_in_use_or_a_member_is_refused(self):
        member = self.new_member().mount()
        member.put("file", b"kept")
        self.assertIn(str(member.device), self.refusal("init", member))
        member.umount()
        self.assertIn("only a fresh store", self.refusal("join", member, self.new_address()))
        self.assertIn("has no port", self.refusal("join", member, "127.0.0.1"))
        self.assertIn("already a member", self.refusal("init", member.found(self.key)))
        self.assertEqual((member.mount() / "file").read_bytes(), b"kept")

    def test_a_join_can_be_corrected_until_the_cluster_has_been_reached(self):
        primary, = self.form(1)
        joiner = self.new_member().join(self.new_key("other.key"), primary).mount()
        self.await_(lambda: "different cluster key" in joiner.log(), "the key to be refused")
        joiner.umount()
        self.assertIn("already a member", self.refusal("init", joiner))
        self.await_voters(primary, joiner.join(self.key, primary).mount())
        self.assertCopies(primary, joiner)
        joiner.umount()
        self.assertIn("already a member", self.refusal("join", joiner, primary.address))

    def test_a_name_that_means_loopback_on_this_machine_needs_force(self):
        harness.require_root()
        (self.tmp / "hosts").write_text("127.0.0.1 localhost\n127.0.1.1 debian\n")
        script = 'mount --bind "$0" /etc/hosts && exec "$@"'

        def init(member, *more, **options):
            return run("unshare", "--mount", "sh", "-c", script, self.tmp / "hosts",
                       BIN / "lapsefs", "cluster", "init", member.device, "--listen",
                       member.address, "--key", self.key, *more, **options)

        named = self.new_member("debian:7000")
        self.assertIn("loopback", init(named, status=1).stderr)
        init(named, "--force")
        init(self.new_member("localhost:7000"))

    def test_an_address_that_the_machine_lacks_needs_force(self):
        harness.require_root()
        member = self.new_member("[::1]:7000")
        without_network = ("unshare", "--net", BIN / "lapsefs", "cluster", "init", member.device,
                           "--listen", member.address, "--key", self.key)
        self.assertIn("not an address of this machine", run(*without_network, status=1).stderr)
        run(*without_network, "--force")

    def test_a_standalone_store_has_no_members(self):
        alone = self.new_member().mount()
        for verb in ("members", "remove", "promote"):
            self.assertIn("in no cluster", lapsefs("cluster", verb, alone.dir, status=1).stderr)


class Running(cluster.TestCase):
    def test_every_format_lists_the_members_and_an_id_names_one(self):
        primary, replica = self.form(2)
        status = json.loads(lapsefs("status", "--json", replica.dir).stdout)
        listed = json.loads(lapsefs("cluster", "members", "--json", replica.dir).stdout)
        for members in (status["members"], listed):
            self.assertCountEqual(
                [(one["address"], one["role"], one["voter"], one["self"]) for one in members],
                [(primary.address, "primary", True, False), (replica.address, "replica", True, True)])
        manual = set(re.findall(r"\w+", (SOURCE / "man/lapsefs.1").read_text()))
        self.assertEqual({*status, *listed[0]} - manual, set())
        self.assertIn(f'lapsefs_member_lag_commits{{uuid="{primary.status()["uuid"]}",'
                      f'member="{primary.address}"}} 0\n',
                      lapsefs("status", "--prometheus", primary.dir).stdout)

        [own] = (one["id"] for one in listed if one["self"])
        self.assertIn(own, lapsefs("cluster", "members", primary.dir).stdout)
        lapsefs("cluster", "promote", primary.dir, own)
        self.assertIs(self.await_primary(primary, replica), replica)

    def test_run_on_a_replica_names_the_primary(self):
        primary, replica = self.form(2)
        refusal = lapsefs("run", "true", cwd=replica.dir, status=125).stderr
        self.assertIn(f"on the primary, {primary.address},", refusal)
        lapsefs("run", "--read-only", "true", cwd=replica.dir)

    def test_run_on_a_primary_that_loses_its_majority_says_that_the_outcome_is_unknown(self):
        primary, replica = self.form(2)
        self.addCleanup(replica.thaw)
        refusal = lapsefs("run", "sh", "-c", f"touch a; kill -STOP {replica.pid}", cwd=primary.dir,
                          status=125).stderr
        self.assertRegex(refusal, "no longer the primary.*unknown whether")
        self.assertIn("knows of no primary",
                      lapsefs("run", "true", cwd=primary.dir, status=125).stderr)
        primary.kill()  # an unmount would report the lost commit again

    def test_a_batchs_commit_number_is_what_a_replica_waits_for(self):
        primary, replica = self.form(2)
        for size in (1, 100_000):
            content = os.urandom(size)
            commit = put_in_a_batch(primary.dir, "file", content)
            self.assertEqual(commit, primary.status()["commit"])
            replica.wait_for(commit)
            self.assertEqual((replica / "file").read_bytes(), content)
        late = lapsefs("wait", "--timeout", 20, replica.dir, commit + 100, status=75)
        self.assertIn(f"commit {commit + 100} did not reach", late.stderr)
