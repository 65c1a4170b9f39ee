"""mount.lapsefs: its options, its daemon, and the hosts that it must cope with."""

import ctypes
import errno
import os
import signal
import socket
import struct
import subprocess
from pathlib import Path

import harness
from harness import ALICE, GIB, MIB, as_user, run, wait_until
from tools import FAILURE, MOUNT, UMOUNT, USAGE, ToolTestCase, has_exited, is_free


def deny_io_uring():
    """Installs a seccomp filter like a container's."""
    load_number, jump_if_equal, give, io_uring_setup = 0x20, 0x15, 0x06, 425
    steps = [(load_number, 0, 0, 0), (jump_if_equal, 0, 1, io_uring_setup),
             (give, 0, 0, 0x00050000 | errno.EPERM), (give, 0, 0, 0x7FFF0000)]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    no_new_privs, set_seccomp, filter_mode = 38, 22, 2
    harness.libc("prctl", no_new_privs, *map(ctypes.c_ulong, (1, 0, 0, 0)))
    harness.libc("prctl", set_seccomp, ctypes.c_ulong(filter_mode),
                 struct.pack("HP", len(steps), ctypes.addressof(code)))


class Options(ToolTestCase):
    def test_root_gets_a_mount_like_any_other(self):
        harness.require_root()
        self.mkfs("-s", "16M")
        run(MOUNT, "store.img", "mnt/", cwd=self.tmp)
        [mount] = self.mounts_here()
        self.assertEqual((mount.type, mount.source), ("fuse.lapsefs", str(self.image)))
        self.assertFalse({"nosuid", "nodev", "noexec", "ro"} & set(mount.options))
        self.assertEqual(as_user(ALICE, os.listdir, self.dir), [])
        with self.assertErrno(errno.EACCES):
            as_user(ALICE, (self.dir / "a").touch)

    def test_flags_reach_the_kernel_and_the_later_one_counts(self):
        self.mount("-o", "rw,nosuid,nodev", "-o", "exec,noexec,noatime,noallow_other", "-r")
        options = set(self.mounts_here()[0].options)
        self.assertLessEqual({"ro", "nosuid", "nodev", "noexec", "noatime"}, options)
        self.assertNotIn("allow_other", options)

    def test_a_read_only_mount_changes_no_byte(self):
        self.mkfs("-s", "16M")
        before = self.image.read_bytes()
        self.mount("-o", "ro")
        with self.assertErrno(errno.EROFS):
            (self.dir / "a").touch()
        self.umount()
        self.assertTrue(self.image.read_bytes() == before)

    def test_our_options_reach_the_store_among_those_of_fstab(self):
        self.mount("-t", "fuse.lapsefs", "-o", "defaults,relatime,nofail,_netdev,noauto,,"
                   'x-systemd.automount,x-note="a,b",memory=0.25GiB,recovery=lazy,commit=5')
        status = self.status()
        self.assertEqual((status["memory_limit_bytes"], status["recovery"]), (256 * MIB, "lazy"))

    def test_a_bad_option_is_named_and_nothing_is_mounted(self):
        self.mkfs("-s", "16M")
        for option in ("colour=red", "rox", "memory", "memory=lots", "memory=7M", "commit=", "sync",
                       "commit=-1", "commit=5s", "commit=4294967296", "lock_timeout=0",
                       "max_transactions=0", "recovery=soon", "fsname=other"):
            self.assertRefused([MOUNT, self.image, self.dir, "-o", f"rw,{option},noatime"], USAGE,
                               f"'{option}'")
        self.assertRefused([MOUNT, self.image, self.dir, "-t", "ext4"], USAGE, "ext4")
        self.assertEqual(self.mounts_here(), [])

    def test_sloppy_skips_unknown_options_but_not_bad_values(self):
        self.mount("-o", "commit=soon", "-s", status=USAGE)
        self.mount("-o", "colour=red,ro", "-s")
        self.assertIn("ro", self.mounts_here()[0].options)

    def test_fake_mounts_nothing(self):
        self.mount("-f", "-n", "-v")
        self.mount("-f", "-o", "colour=red", status=USAGE)
        self.assertEqual(self.mounts_here(), [])

    def test_verbose_says_what_was_mounted(self):
        self.assertIn(f"{self.image} is mounted on {self.dir}", self.mount("-v").stderr)

    def test_names_may_hold_commas_blanks_and_backslashes(self):
        self.image, self.dir = self.tmp / "a,ro b\\c.img", self.tmp / "m, n\\o"
        self.dir.mkdir()
        self.mount()
        self.assertEqual(self.mounts_here()[0].source, str(self.image))
        os.kill(self.status()["pid"], signal.SIGKILL)
        self.mount()
        self.umount()
        self.assertEqual(self.mounts_here(), [])

    def test_the_default_memory_is_half_of_the_ram_or_of_the_cgroup(self):
        def default():
            self.mount()
            limit = self.status()["memory_limit_bytes"]
            self.umount()
            return limit

        self.cover("/sys/fs/cgroup")
        self.assertEqual(default(), os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGESIZE") // 2)
        groups = Path("/proc/self/cgroup").read_text()
        limits = []
        if ":memory:" in groups:
            limits.append(Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))
        if "0::" in groups:
            limits += [Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory.high")]
        harness.require(limits, "a memory cgroup")
        for path in limits:
            path.parent.mkdir(exist_ok=True)
            for limit, expected in ((GIB // 4, GIB // 8), (MIB, 8 * MIB)):
                path.write_text(f"{limit}\n")
                self.assertEqual(default(), expected)
            path.write_text("max\n")


class Failures(ToolTestCase):
    def test_the_daemons_errors_reach_the_caller(self):
        self.assertRefused([MOUNT, self.image, self.dir], FAILURE, self.image, "mkfs.lapsefs")
        self.image.write_bytes(bytes(8 * MIB))
        self.assertRefused([MOUNT, self.image, self.dir], FAILURE, self.image, "lapsefs store")
        self.mkfs()
        self.assertRefused([MOUNT, self.image, self.tmp / "no"], FAILURE, "does not exist")
        self.assertRefused([MOUNT, self.image, self.image], FAILURE, "Not a directory")
        self.assertRefused([MOUNT, self.image, self.dir], FAILURE, "LAPSEFS_IO=magic",
                           env={"LAPSEFS_IO": "magic"})
        self.assertEqual(self.mounts_here(), [])
        self.assertTrue(is_free(self.image))

    def test_a_missing_fuse_device_gets_advice(self):
        self.mkfs("-s", "16M")
        self.private_dev(None)
        self.assertRefused([MOUNT, self.image, self.dir], FAILURE, "/dev/fuse", "modprobe fuse")

    def test_a_forbidden_fuse_device_gets_advice(self):
        user = self.ordinary_user(fuse_mode=0o600)
        self.assertRefused([MOUNT, self.image, self.dir], FAILURE, "/dev/fuse", "chmod", user=user)


class Daemon(ToolTestCase):
    def test_the_daemon_keeps_nothing_of_its_caller(self):
        reader, writer = os.pipe()
        self.mount(pass_fds=[writer], cwd=self.tmp)
        os.close(writer)
        self.assertEqual(os.read(reader, 1), b"")
        pid = self.status()["pid"]
        self.assertEqual((os.getsid(pid), os.readlink(f"/proc/{pid}/cwd")), (pid, "/"))

    def test_closed_standard_streams_do_no_harm(self):
        self.mount("-v", preexec_fn=lambda: os.closerange(0, 3))
        self.umount()
        run(harness.BIN / "fsck.lapsefs", "-n", "-f", self.image)

    def test_a_signal_unmounts_and_keeps_what_was_written(self):
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            self.mount("-o", "commit=600000")
            (self.dir / number.name).write_text("kept")
            pid = self.status()["pid"]
            os.kill(pid, number)
            wait_until(lambda pid=pid: has_exited(pid), "the daemon's exit")
            self.assertEqual(self.mounts_here(), [])
        self.mount()
        self.assertEqual([path.read_text() for path in self.dir.iterdir()], ["kept"] * 3)

    def test_the_background_logs_to_syslog_and_the_foreground_to_standard_error(self):
        self.private_dev(0o600)
        log = self.enter(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        log.bind("/dev/log")
        log.setblocking(False)
        daemon_info = 3 << 3 | 6
        self.mount()
        self.umount()
        lines = "\n".join(log.recv(4096).decode() for _ in range(2))
        self.assertRegex(lines, rf"<{daemon_info}>.*mount.lapsefs\[\d+\]: {self.image} is mounted")

        daemon = self.spawn(MOUNT, self.image, self.dir, "-o", "foreground", stderr=subprocess.PIPE)
        self.assertTrue(any(b"is mounted on" in line for line in daemon.stderr))
        daemon.terminate()
        self.assertEqual(daemon.wait(), 0)


class DeadMounts(ToolTestCase):
    def test_mounting_at_once_after_a_kill_clears_the_dead_mount(self):
        self.mount()
        for number in range(20):
            os.fsync(self.open(self.dir / str(number), os.O_CREAT | os.O_WRONLY))
            self.dir.stat()  # the kernel now answers this without the daemon
            os.kill(self.status()["pid"], signal.SIGKILL)
            self.mount()
            self.assertEqual(len(self.mounts_here()), 1)
        self.assertEqual(len(os.listdir(self.dir)), 20)

    def test_the_dead_mount_of_another_store_is_cleared(self):
        self.mount()
        os.kill(self.status()["pid"], signal.SIGKILL)
        self.image = self.tmp / "other.img"
        self.mount()
        self.assertEqual([mount.source for mount in self.mounts_here()], [str(self.image)])

    def test_an_image_under_its_own_dead_mount_is_found(self):
        self.image = self.dir / "store.img"
        self.mount()
        pid = self.status()["pid"]
        os.kill(pid, signal.SIGKILL)
        run(MOUNT, self.image, self.dir)
        self.assertNotEqual(self.status()["pid"], pid)

    def test_the_dead_mount_of_another_file_system_is_left_alone(self):
        harness.require_root()
        self.mkfs("-s", "16M")
        with open("/dev/fuse", "r+b", buffering=0) as fuse:
            self.mount_privately("other", self.dir, "fuse.other",
                                 options=f"fd={fuse.fileno()},rootmode=40000,user_id=0,group_id=0")
        self.assertRefused([MOUNT, self.image, self.dir], FAILURE, "dead mount", "umount -l")
        self.assertEqual([mount.type for mount in self.mounts_here()], ["fuse.other"])


class FallBacks(ToolTestCase):
    def assertFallsBack(self, mode, reason, **options):
        self.assertRegex(self.mount(**options).stderr, f"{mode}.*{reason}")
        self.assertIn(mode, self.status()["io"])
        data = os.urandom(MIB)
        (self.dir / "a").write_bytes(data)
        os.fsync(self.open(self.dir / "a"))
        os.kill(self.status()["pid"], signal.SIGKILL)
        self.mount(**options)
        self.assertTrue((self.dir / "a").read_bytes() == data)

    def put_image_on(self, kind):
        self.image = self.tmp / kind / "store.img"
        self.image.parent.mkdir()
        self.cover(self.image.parent, kind)

    def test_denied_io_uring_gives_threads(self):
        self.assertFallsBack("threads", "not permitted", preexec_fn=deny_io_uring)

    def test_the_environment_can_choose_threads(self):
        self.assertFallsBack("threads", "LAPSEFS_IO", env={"LAPSEFS_IO": "threads"})

    def test_tmpfs_gives_buffered_io(self):
        self.put_image_on("tmpfs")
        self.assertFallsBack("buffered", "tmpfs")

    def test_refused_direct_io_gives_buffered_io(self):
        self.put_image_on("ramfs")
        self.assertFallsBack("buffered", "O_DIRECT")


class OrdinaryUser(ToolTestCase):
    def setUp(self):
        super().setUp()
        self.user = self.ordinary_user()

    def test_a_user_makes_mounts_recovers_and_unmounts_a_store(self):
        self.mount(user=self.user)
        self.assertLessEqual({"nosuid", "nodev"}, set(self.mounts_here()[0].options))
        self.assertEqual(as_user(self.user, os.stat, self.dir).st_uid, self.user.uid)
        run("sh", "-c", 'echo kept > "$0" && sync "$0"', self.dir / "a", user=self.user)
        os.kill(self.status(user=self.user)["pid"], signal.SIGKILL)
        self.mount(user=self.user)
        self.assertEqual(run("cat", self.dir / "a", user=self.user).stdout, "kept\n")
        self.umount(user=self.user)
        self.assertEqual(self.mounts_here(), [])
        self.assertTrue(is_free(self.image))

    def test_root_clears_and_unmounts_a_users_private_mount(self):
        self.mount(user=self.user)
        self.umount()
        self.assertTrue(is_free(self.image))
        self.mount(user=self.user)
        os.kill(self.status(user=self.user)["pid"], signal.SIGKILL)
        self.mount()
        self.assertEqual(len(self.mounts_here()), 1)

    def test_a_user_cannot_unmount_roots_store(self):
        self.mount()
        self.assertRefused([UMOUNT, self.dir], FAILURE, "your own", user=self.user)
        self.assertEqual(len(self.mounts_here()), 1)

    def test_the_refusal_of_fusermount_reaches_the_user(self):
        os.chown(self.dir, 0, 0)
        self.assertRefused([MOUNT, self.image, self.dir], FAILURE, "write access", user=self.user)

    def test_an_image_that_cannot_be_written_suggests_ro(self):
        self.image.chmod(0o400)
        self.assertRefused([MOUNT, self.image, self.dir], FAILURE, "-o ro", user=self.user)
        self.mount("-o", "ro", user=self.user)
        self.umount(user=self.user)
