"""mount -o remount, through mount(8) and through mount.lapsefs itself, and second mounts."""

import contextlib
import ctypes
import errno
import mmap
import os
import signal

import harness
from client import PUT, READ, READ_ONLY, Client, Op
from harness import run
from tools import FAILURE, MOUNT, UMOUNT, USAGE, ToolTestCase, is_free

MS_RDONLY, MS_REMOUNT = 1, 1 << 5


class RemountTestCase(ToolTestCase):
    def setUp(self):
        super().setUp()
        harness.require_root()

    def remount(self, options, *flags, **keywords):
        return run(MOUNT, self.image, self.dir, "-o", f"remount,{options}", *flags, **keywords)

    def flags(self):
        (mount,) = self.mounts_here()
        return set(mount.options)

    def assertReadOnly(self):
        self.assertNotIn("rw", self.flags())
        with self.assertErrno(errno.EROFS):
            (self.dir / "refused").touch()

    def assertWritable(self):
        self.assertNotIn("ro", self.flags())
        with Client(self.dir) as lapsefs, lapsefs.begin() as transaction:
            (transaction / "taken").write_text("x")
            transaction.commit()
        (self.dir / "taken").unlink()


class ThroughMount(RemountTestCase):
    """mount(8) finds its helpers in /sbin, so that gets an overlay which holds ours."""

    def setUp(self):
        super().setUp()
        layer = self.tmp / "sbin"
        layer.mkdir()
        for name in ("mount.lapsefs", "mount.fuse.lapsefs"):
            (layer / name).symlink_to(MOUNT)
        sbin = os.path.realpath("/sbin")
        self.cover(sbin, "overlay", f"lowerdir={layer}:{sbin}")
        self.fstab = self.tmp / "fstab"
        self.fstab.touch()
        self.mkfs("-s", "16M")

    def system_mount(self, *arguments, **options):
        return run("mount", "--fstab", self.fstab, *arguments, **options)

    def there_and_back(self):
        before = self.flags()
        self.system_mount("-o", "remount,ro", self.dir)
        self.assertReadOnly()
        self.assertEqual(self.flags() - {"ro"}, before - {"rw"})
        self.system_mount("-o", "remount,rw", self.dir)
        self.assertWritable()
        self.assertEqual(self.flags(), before)
        self.assertIn("helper=lapsefs", self.utab.read_text())

    def test_without_an_fstab_entry(self):
        self.system_mount("-t", "lapsefs", "-o", "nosuid,noexec,commit=20", self.image, self.dir)
        self.there_and_back()
        self.system_mount("-o", "remount,exec,nodev", self.dir)
        self.assertEqual(self.flags() & {"nosuid", "noexec", "nodev"}, {"nosuid", "nodev"})

    def test_with_each_way_of_keeping_access_times_and_from_read_only(self):
        for option in "relatime", "strictatime", "nodiratime", "noatime,nodiratime":
            self.system_mount("-t", "lapsefs", "-o", f"ro,{option}", self.image, self.dir)
            self.system_mount("-o", "remount,rw", self.dir)
            self.there_and_back()
            self.umount()

    def test_with_an_fstab_entry(self):
        options = "defaults,noatime,nodev,nofail,x-systemd.mount-timeout=9,commit=20,memory=32M"
        self.fstab.write_text(f"{self.image} {self.dir} lapsefs {options} 0 0\n")
        self.system_mount(self.dir)
        self.there_and_back()
        refused = self.system_mount("-o", "remount,commit=30", self.dir, status=USAGE)
        self.assertIn("'commit=30'", refused.stderr)


class ReadOnly(RemountTestCase):
    def test_what_was_written_is_durable_when_it_returns(self):
        self.mount("-o", "commit=86400000")
        (self.dir / "written").write_text("before")
        (self.dir / "mapped").write_text("------")
        with open(self.dir / "mapped", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
            mapping[:] = b"stored"
        self.remount("ro")
        os.kill(self.status()["pid"], signal.SIGKILL)
        harness.wait_until(lambda: is_free(self.image), "the daemon's end")
        self.mount()
        self.assertEqual((self.dir / "written").read_text(), "before")
        self.assertEqual((self.dir / "mapped").read_text(), "stored")

    def assert_stops_commits(self, remount):
        self.mount()
        (self.dir / "kept").write_text("old")
        with Client(self.dir) as lapsefs:
            writer, reader = lapsefs.begin(), lapsefs.begin()
            (writer / "kept").write_text("new")
            (reader / "kept").read_text()
            remount()
            for refused in (writer.commit, lapsefs.begin, lambda: lapsefs.apply(Op(PUT, "a"))):
                with self.assertErrno(errno.EROFS):
                    refused()
            reader.commit()
            with lapsefs.begin(READ_ONLY) as snapshot:
                self.assertEqual((snapshot / "kept").read_text(), "old")
            self.assertEqual(lapsefs.apply(Op(READ, "kept", length=9))[0].data, b"old")
        failed = run("lapsefs", "run", "--", "touch", "a", cwd=self.dir, status=125)
        self.assertIn("read-only", failed.stderr.lower())
        self.assertEqual(os.listdir(self.dir), ["kept"])
        self.remount("rw")
        self.assertWritable()

    def test_nothing_commits(self):
        self.assert_stops_commits(lambda: self.remount("ro"))

    def test_nothing_commits_after_the_bare_system_call(self):
        self.assert_stops_commits(lambda: harness.libc(
            "mount", None, self.dir, None, ctypes.c_ulong(MS_REMOUNT | MS_RDONLY), None))

    def test_nothing_commits_after_a_remount_in_another_namespace(self):
        self.assert_stops_commits(
            lambda: run("unshare", "-m", MOUNT, self.image, self.dir, "-o", "remount,ro"))

    def test_a_writer_makes_it_busy(self):
        self.mount()
        with open(self.dir / "open", "w"):
            self.assertIn("open for writing", self.remount("ro", status=FAILURE).stderr)
        with Client(self.dir) as lapsefs:
            lapsefs.apply(Op(PUT, "a"))
            self.assertIn("batches", self.remount("ro", status=FAILURE).stderr)
        self.assertWritable()


class BegunReadOnly(RemountTestCase):
    def there_and_back(self):
        self.remount("ro,noexec")
        self.assertReadOnly()
        self.remount("rw")
        self.assertWritable()
        (self.dir / "new").write_text("new")
        self.assertIn("busy", run("fsck.lapsefs", "-n", self.image, status=8).stderr)
        self.umount()
        run("fsck.lapsefs", "-n", "-f", self.image)
        self.mount()
        self.assertEqual((self.dir / "new").read_text(), "new")

    def test_an_image_becomes_writable(self):
        self.mount("-r")
        self.there_and_back()

    def test_a_block_device_does_once_it_is_no_longer_protected(self):
        self.image, _ = self.loop_device(16 << 20)
        self.mkfs()
        run("blockdev", "--setro", self.image)
        try:
            self.mount()
            self.assertIn("stays read-only", self.remount("rw", status=FAILURE).stderr)
        finally:
            run("blockdev", "--setrw", self.image)
        self.assertReadOnly()
        self.remount("rw")
        with self.assertErrno(errno.EBUSY):
            os.open(self.image, os.O_RDONLY | os.O_EXCL)
        self.there_and_back()

    def test_the_recovery_from_a_crash_is_finished(self):
        self.mkfs("-s", "128M")
        self.mount("-o", "memory=8M")
        files = {f"file{number}": os.urandom(20000) for number in range(1000)}
        for name, content in files.items():
            (self.dir / name).write_bytes(content)
        count = self.status()["files"]
        orphan = os.open(self.dir, os.O_TMPFILE | os.O_WRONLY)
        os.fsync(orphan)
        os.kill(self.status()["pid"], signal.SIGKILL)
        harness.wait_until(lambda: is_free(self.image), "the daemon's end")
        with contextlib.suppress(OSError):
            os.close(orphan)
        self.mount("-o", "ro,memory=8M")
        self.assertEqual({name: (self.dir / name).read_bytes() for name in files}, files)
        self.remount("rw")
        harness.wait_until(lambda: self.status()["files"] == count, "the orphan to be freed")
        for name in files:
            files[name] = files[name][::-1]
            (self.dir / name).write_bytes(files[name])
        self.there_and_back()
        self.assertEqual({name: (self.dir / name).read_bytes() for name in files}, files)

    def test_a_member_of_a_cluster_stays_read_only(self):
        self.mkfs("-s", "16M")
        made = run("lapsefs", "cluster", "keygen", self.tmp / "key", status=None)
        harness.require("libraft" not in made.stderr, "a build with libraft")
        run("lapsefs", "cluster", "init", self.image, "--listen", "127.0.0.1:1", "--key",
            self.tmp / "key")
        self.mount("-r")
        self.assertIn("cluster", self.remount("rw", status=FAILURE).stderr)
        self.assertReadOnly()


class SecondMount(RemountTestCase):
    def setUp(self):
        super().setUp()
        self.mount("-o", "nosuid,commit=20")
        self.second = self.tmp / "second"
        self.second.mkdir()

    def test_it_shows_the_same_files_and_outlasts_the_first(self):
        run(MOUNT, self.image, self.second, "-o", "noexec,commit=20")
        (options,) = (mount.options for mount in harness.mounts() if mount.path == self.second)
        self.assertEqual({"nosuid", "noexec"} & set(options), {"noexec"})
        (self.dir / "file").write_text("one")
        self.assertEqual((self.second / "file").read_text(), "one")
        self.assertEqual(self.utab.read_text().count("helper=lapsefs"), 2)
        self.umount()
        run("lapsefs", "run", "--", "sh", "-c", "echo two >> file", cwd=self.second)
        self.assertEqual((self.second / "file").read_text(), "onetwo\n")
        run(UMOUNT, self.second)
        self.assertTrue(is_free(self.image))

    def test_it_is_not_of_an_image_that_has_since_been_replaced(self):
        other = self.new_store().mount()
        self.image.unlink()
        os.link(other.device, self.image)
        self.assertRefused([MOUNT, self.image, self.second], FAILURE, "busy")

    def test_both_can_be_made_again_after_a_crash(self):
        run(MOUNT, self.image, self.second)
        os.kill(self.status()["pid"], signal.SIGKILL)
        self.mount()
        run(MOUNT, self.image, self.second)
        (self.dir / "file").write_text("one")
        self.assertEqual((self.second / "file").read_text(), "one")
        self.assertEqual(sum(mount.path == self.second for mount in harness.mounts()), 1)

    def test_it_must_agree_with_the_daemon(self):
        self.assertRefused([MOUNT, self.image, self.second, "-o", "commit=21"], FAILURE,
                           "'commit=21'", self.dir)

    def test_a_daemon_that_stops_leaves_what_has_taken_its_mount_point(self):
        run(MOUNT, self.image, self.second)
        pid = self.status()["pid"]
        self.umount()
        self.cover(self.dir)
        os.kill(pid, signal.SIGTERM)
        harness.wait_until(lambda: is_free(self.image), "the daemon's end")
        self.assertEqual([mount.type for mount in self.mounts_here()], ["tmpfs"])


class Options(RemountTestCase):
    def test_one_that_cannot_change_is_refused_by_name_if_it_differs(self):
        same = "commit=20,memory=16M,recovery=lazy,lock_timeout=5,max_transactions=3,allow_other"
        self.mount("-o", same)
        for option in ("commit=21", "memory=33554432", "recovery=eager", "lock_timeout=6",
                       "max_transactions=4", "noallow_other", "foreground", "user_id=5", "sync",
                       "colour=red", "commit=soon", "context=a:b:c"):
            self.assertRefused([MOUNT, self.image, self.dir, "-o", f"remount,ro,{option}"], USAGE,
                               f"'{option}'")
        self.remount("ro", "-f")
        self.assertWritable()
        self.remount(f"ro,{same},user_id=0,colour=red", "-s")
        self.assertReadOnly()

    def test_only_a_store_is_remounted(self):
        self.assertIn("no store is mounted", self.remount("ro", status=FAILURE).stderr)
        self.cover(self.dir)
        self.assertIn("no store is mounted", self.remount("ro", status=FAILURE).stderr)
        self.assertIn("rw", self.flags())

    def test_root_alone_remounts_a_private_store_and_it_stays_nosuid(self):
        user = self.ordinary_user()
        self.mount(user=user)
        self.assertIn("only root", self.remount("ro", user=user, status=FAILURE).stderr)
        self.assertIn("'suid'", self.remount("ro,suid", status=USAGE).stderr)
        self.remount("ro")
        self.assertEqual(self.flags() & {"rw", "nosuid", "nodev"}, {"nosuid", "nodev"})
        self.remount("rw")
        harness.as_user(user, (self.dir / "mine").touch)
