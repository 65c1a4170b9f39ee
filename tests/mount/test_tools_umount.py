"""umount.lapsefs, and the note that leads a plain umount to it."""

import errno
import os
import resource
import signal
import subprocess

import harness
from harness import run, wait_until
from tools import FAILURE, MOUNT, UMOUNT, ToolTestCase, has_exited, is_free, traceable


class Unmounting(ToolTestCase):
    def setUp(self):
        super().setUp()
        self.mount("-o", "commit=600000")
        self.pid = self.status()["pid"]

    def assertGone(self):
        self.assertEqual(self.mounts_here(), [])
        self.assertTrue(is_free(self.image))

    def test_it_returns_with_the_daemon_gone_and_the_data_kept(self):
        (self.dir / "a").write_text("kept")
        self.assertIn("is unmounted", self.umount("-v", "-n", "-t", "fuse.lapsefs").stderr)
        self.assertTrue(has_exited(self.pid))
        self.assertGone()
        self.mount()
        self.assertEqual((self.dir / "a").read_text(), "kept")

    def test_it_takes_a_relative_path_a_link_or_the_device(self):
        (self.tmp / "link").symlink_to("mnt")
        for name in ("mnt/", "link", "store.img"):
            self.assertEqual(run(UMOUNT, name, cwd=self.tmp).stderr, "")
            self.assertGone()
            self.mount()

    def test_it_unmounts_nothing_but_a_store(self):
        (self.dir / "inside").mkdir()
        self.assertRefused([UMOUNT, self.dir / "inside"], FAILURE, "not mounted")
        self.assertRefused([UMOUNT, self.tmp / "absent"], FAILURE, "not mounted")
        self.cover(self.dir)
        self.assertRefused([UMOUNT, self.dir], FAILURE, "not a lapsefs mount")
        self.assertRefused([UMOUNT, self.image], FAILURE, "on top")
        self.assertEqual(len(self.mounts_here()), 2)

    def test_a_busy_store_stays_in_service(self):
        self.open(self.dir)
        self.assertRefused([UMOUNT, self.dir], FAILURE, "busy", "-l")
        (self.dir / "a").touch()

    def test_lazy_leaves_the_daemon_to_the_last_open_file(self):
        with open(self.dir / "a", "w") as file:
            self.assertEqual(self.umount("-l").stderr, "")
            self.assertEqual(self.mounts_here(), [])
            file.write("late")
        self.mount()
        self.assertEqual((self.dir / "a").read_text(), "late")
        self.umount("-l")
        self.assertGone()

    def test_read_only_is_the_way_out_for_a_busy_store(self):
        harness.require_root()
        self.open(self.dir)
        self.assertIn("read-only", self.umount("-r").stderr)
        with self.assertErrno(errno.EROFS):
            (self.dir / "a").touch()

    def test_force_gets_past_a_daemon_that_does_not_answer(self):
        harness.require_root()
        os.kill(self.pid, signal.SIGSTOP)
        try:
            command = self.spawn(UMOUNT, "-f", self.dir)
            wait_until(lambda: not self.mounts_here(), "the unmount")
            self.assertIsNone(command.poll())
        finally:
            os.kill(self.pid, signal.SIGCONT)
        self.assertEqual(command.wait(), 0)
        self.assertGone()

    def test_a_dead_mount_is_removed(self):
        os.kill(self.pid, signal.SIGKILL)
        run(UMOUNT, f"{self.dir}/")
        self.assertGone()

    def test_removing_a_dead_mount_does_not_wait_for_the_stores_new_daemon(self):
        os.kill(self.pid, signal.SIGKILL)
        other = self.tmp / "other"
        other.mkdir()
        run(MOUNT, self.image, other)
        self.assertEqual(self.umount().stderr, "")
        (other / "a").touch()

    def test_a_failed_sync_is_reported_and_the_store_still_unmounted(self):
        (self.dir / "a").write_text("lost")
        resource.prlimit(self.pid, resource.RLIMIT_FSIZE, (0, 0))
        self.assertRefused([UMOUNT, self.dir], FAILURE, "may be lost")
        self.assertGone()

    def test_only_the_last_mount_waits_for_the_daemon(self):
        other = self.tmp / "other"
        self.bind(self.dir, other)
        self.assertEqual(self.umount().stderr, "")
        (other / "a").touch()
        run(UMOUNT, other)
        self.assertGone()

    def test_a_mount_in_another_namespace_gets_a_warning_and_no_hang(self):
        harness.require_root()
        holder = self.spawn("unshare", "--mount", "sh", "-c", "echo && exec sleep 60",
                            stdout=subprocess.PIPE)
        holder.stdout.readline()
        self.assertIn("another mount namespace", self.umount().stderr)
        holder.kill()
        wait_until(lambda: has_exited(self.pid), "the daemon's exit")


class Racing(ToolTestCase):
    def test_an_unmount_that_overtakes_a_request_is_no_failure(self):
        # The kernel then fails the daemon's read with ECONNABORTED. The first read is the handshake.
        harness.require_programs("strace")
        self.mkfs("-s", "16M")
        ended = run("strace", "-o", "/dev/null", "-P", "/dev/fuse",
                    "-e", "inject=read:error=ECONNABORTED:when=2",
                    MOUNT, self.image, self.dir, "-o", "foreground", env=traceable())
        self.assertIn("is unmounted", ended.stderr)
        self.assertNotIn("abort", ended.stderr)


class Utab(ToolTestCase):
    OTHER = "SRC=server:/x TARGET=/elsewhere ROOT=/ OPTS=_netdev\n"

    def setUp(self):
        super().setUp()
        harness.require_root()
        self.utab.write_text(self.OTHER)

    def test_libmount_finds_the_helper_while_the_store_is_mounted(self):
        self.dir = self.tmp / "a b"
        self.dir.mkdir()
        self.mount("-o", "_netdev")
        os.kill(self.status()["pid"], signal.SIGKILL)
        self.mount("-o", "_netdev")
        options = run("findmnt", "--mtab", "--noheadings", "--output", "OPTIONS", self.dir).stdout
        self.assertTrue(options.endswith(",helper=lapsefs,_netdev\n"), options)
        self.assertEqual(len(self.utab.read_text().splitlines()), 2)
        pid = self.status()["pid"]
        os.kill(pid, signal.SIGTERM)
        wait_until(lambda: has_exited(pid), "the daemon's exit")
        self.assertEqual(self.utab.read_text(), self.OTHER)

    def test_unmounting_a_dead_mount_removes_its_note(self):
        self.mount()
        os.kill(self.status()["pid"], signal.SIGKILL)
        self.umount()
        self.assertEqual(self.utab.read_text(), self.OTHER)

    def test_no_mtab_leaves_no_note(self):
        self.mount("-n")
        self.assertEqual(self.utab.read_text(), self.OTHER)
