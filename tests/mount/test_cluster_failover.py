"""What a commit waits for, and what becomes of commits when the primary is lost."""

import contextlib
import ctypes
import errno
import os
import subprocess
from pathlib import Path

import cluster
import demo_cluster
import harness
from harness import MIB, run
from surviving import noise
from transacting import contents, opened

CLONE_NEWNET = 1 << 30


class Demo(demo_cluster.Demo):
    """`make demo-cluster`, as a test."""


class Majority(cluster.TestCase):
    def test_a_commit_needs_one_replica_of_two_and_survives_on_it(self):
        primary, holder, absent = self.form()
        absent.kill()
        primary.put("committed", b"1")
        with opened(primary / "synced", os.O_WRONLY | os.O_CREAT) as fd:
            os.write(fd, b"2")
            os.fsync(fd)
        holder.kill()
        primary.kill()
        self.assertIs(self.await_primary(absent.mount(), holder.mount()), holder)
        self.assertCopies(holder, absent)
        self.assertEqual((absent / "committed").read_bytes() + (absent / "synced").read_bytes(),
                         b"12")

    def test_killing_every_member_at_once_loses_no_commit(self):
        primary, *_ = self.form()
        files = {f"file{number}": noise(3000, number) for number in range(50)}
        primary.put_all(files)
        for member in self.members:
            member.freeze()
        for member in self.members:
            member.kill()
        commit = self.await_primary(*(member.mount() for member in self.members)).put("last", b"")
        for member in self.members:
            member.wait_for(commit)
            self.assertEqual(contents(member.dir), {**files, "last": b""})

    def test_a_replica_takes_over_without_a_remount(self):
        primary, *replicas = self.form()
        commit = primary.put("file", b"old")
        for replica in replicas:
            replica.wait_for(commit)
        folders = {replica: self.open(replica.dir) for replica in replicas}
        readers = [self.open(replica / "file") for replica in replicas]
        primary.kill()
        heir = self.await_primary(*replicas)
        with opened("file", os.O_WRONLY, dir_fd=folders[heir]) as fd:
            os.write(fd, b"new")
            os.fsync(fd)
        for replica, reader in zip(replicas, readers):
            replica.wait_for(heir.status()["commit"])
            self.assertEqual(os.pread(reader, 9, 0), b"new")


class Large(cluster.TestCase):
    size = "256M"

    def test_a_transaction_of_100_megabytes_is_on_a_majority_when_it_returns(self):
        primary, *replicas = self.form()
        content = noise(100 * MIB)
        primary.put("large", content)
        primary.kill()
        for replica in replicas:
            replica.kill()
        commit = self.await_primary(*(replica.mount() for replica in replicas)).put("small", b"")
        for replica in replicas:
            replica.wait_for(commit)
            self.assertTrue((replica / "large").read_bytes() == content, f"wrong on {replica}")

    def test_a_member_refuses_a_message_too_large_for_its_machine_and_fetches_instead(self):
        harness.require_root()
        harness.require("0::" in Path("/proc/self/cgroup").read_text(), "unified cgroups")
        ours, parents = (os.readlink(f"/proc/{pid}/ns/mnt") for pid in ("self", os.getppid()))
        harness.require(ours != parents, "a private mount namespace")
        self.mkfs = ("-l", "2M")
        primary, small, _ = self.form()
        small.umount()
        harness.libc("mount", "none", "/sys/fs/cgroup", "tmpfs", ctypes.c_ulong(0), None)
        try:
            Path("/sys/fs/cgroup/memory.max").write_text(f"{16 * MIB}\n")
            small.mount()
        finally:
            run("umount", "/sys/fs/cgroup")
        small.wait_for(primary.put("small", b""))
        primary.put("large", noise(32 * MIB))
        self.await_(lambda: "a message over the limit" in small.log(), "the refusal")
        self.assertCopies(primary, small)


class CutOff(cluster.TestCase):
    def change_in_vain(self, primary):
        """Returns a descriptor whose cached page held a change that no other member has."""
        reader = self.open(primary / "kept")
        (primary / "kept").write_bytes(b"unreplicated")
        (primary / "dropped").write_bytes(b"unreplicated")
        self.assertEqual(os.pread(reader, 99, 0), b"unreplicated")
        checkpoint = self.spawn("lapsefs", "checkpoint", primary.dir, stderr=subprocess.DEVNULL)
        with self.assertErrno(errno.EIO):
            primary.put("in-flight", b"unreplicated")
        self.assertIn(checkpoint.wait(timeout=20), (0, 1))  # without those changes, or in vain
        self.assertEqual(os.pread(reader, 99, 0), b"1")
        self.assertEqual(contents(primary.dir), {"kept": b"1"})
        self.assertNotEqual(primary.status()["role"], "primary")
        with self.assertErrno(errno.EROFS):
            primary.put("refused", b"")
        return reader

    def assertTakenBack(self, old, heir, reader):
        old.wait_for(heir.put("after", b"2"))
        expected = {"kept": b"1", "after": b"2"}
        self.assertEqual(os.pread(reader, 99, 0), b"1")
        self.assertFalse((old / "dropped").exists())
        self.assertEqual(contents(old.dir), expected)
        self.assertGreater(old.status()["commits_taken_back"], 0)
        old.checkpoint()
        self.assertEqual(contents(old.crash("ro").dir), expected, "on its device")

    def test_a_primary_without_a_majority_acknowledges_nothing_and_drops_its_changes(self):
        primary, *replicas = self.form()
        primary.put("kept", b"1")
        for replica in replicas:
            replica.freeze()
        reader = self.change_in_vain(primary)
        primary.freeze()
        for replica in replicas:
            replica.kill()  # with what its sockets hold
        heir = self.await_primary(*(replica.mount() for replica in replicas))
        heir.put("kept", b"1")
        primary.thaw()
        self.assertTakenBack(primary, heir, reader)

    def test_every_caller_who_syncs_a_dropped_change_is_told(self):
        primary, replica = self.form(2)
        primary.put_all({"a.tmp": b"", "b.tmp": b""})
        folders = {name: self.open(primary.dir) for name in "ab"}
        replica.kill()
        for name in folders:
            os.rename(primary / f"{name}.tmp", primary / name)
        self.await_(lambda: primary.status()["commits_taken_back"], "the renames to be dropped")
        for folder in folders.values():
            with self.assertErrno(errno.EIO):
                os.fsync(folder)
            primary.lapsefs("sync", primary.dir, status=1)
        primary.kill()

    def test_a_primary_behind_a_silent_partition_is_replaced_and_comes_back(self):
        cable = Cable(self)

        class Remote(cluster.Member):
            def found(self, key):
                with cable.far_side():
                    return super().found(key)

            def mount(self, options=None):
                with cable.far_side():
                    return super().mount(options)

        ports = iter(range(7001, 7003))
        self.new_address = lambda: f"{cable.NEAR}:{next(ports)}"
        remote = self.new_member(f"{cable.FAR}:7000", Remote)
        primary, *replicas = self.form(first=remote)
        self.assertIs(primary, remote)
        primary.put("kept", b"1")
        with cable.cut():
            reader = self.change_in_vain(primary)
            heir = self.await_primary(*replicas)
            heir.put("kept", b"1")
            term = heir.status()["term"]
            self.await_(lambda: "stopped answering" in primary.log(), "the silence to be noticed")
        self.assertTakenBack(primary, heir, reader)
        self.assertEqual(heir.status()["term"], term, "its return caused an election")


class Cable:
    """Two new network namespaces, joined only to each other. The test moves into the near one."""

    NEAR, FAR = "192.0.2.1", "192.0.2.2"

    def __init__(self, test):
        harness.require_root()
        harness.require_programs("ip")
        test.addCleanup(harness.libc, "setns", test.open("/proc/thread-self/ns/net"), CLONE_NEWNET)
        self._far, self._near = (self._new_namespace(test) for _ in range(2))
        made = run("ip", "link", "add", "cable", "type", "veth", "peer", "name", "cable", "netns",
                   f"/proc/{os.getpid()}/fd/{self._far}", status=None)
        harness.require(made.returncode == 0, f"veth devices ({made.stderr.strip()})")
        self._on_both("link set lo up\naddress add {own}/24 dev cable\nlink set cable up")

    @staticmethod
    def _new_namespace(test):
        try:
            harness.libc("unshare", CLONE_NEWNET)
        except PermissionError:
            harness.require(False, "network namespaces")
        return test.open("/proc/thread-self/ns/net")

    @contextlib.contextmanager
    def far_side(self):
        harness.libc("setns", self._far, CLONE_NEWNET)
        try:
            yield
        finally:
            harness.libc("setns", self._near, CLONE_NEWNET)

    def _on_both(self, commands):
        run("ip", "-batch", "-", input=commands.format(own=self.NEAR, other=self.FAR))
        with self.far_side():
            run("ip", "-batch", "-", input=commands.format(own=self.FAR, other=self.NEAR))

    @contextlib.contextmanager
    def cut(self):
        """Packets go to a hardware address that nobody has, so no sender is told of their loss."""
        self._on_both("neighbour replace {other} lladdr 02:00:00:00:00:01 dev cable nud permanent")
        try:
            yield
        finally:
            self._on_both("neighbour delete {other} dev cable")
