"""Machines unlike the one that runs the tests: their pages, limits, disks and file systems."""

import ctypes
import errno
import mmap
import os
import re
import resource
import shutil
import signal
import struct
import time
from pathlib import Path

import harness
import transacting
from harness import BIN, KIB, MIB, SOURCE, User, run
from surviving import noise
from tools import FAILURE, MKFS, MOUNT, ToolTestCase

BLOCK = 4 * KIB

LARGE_PAGES = "int getpagesize(void) { return 65536; }"

NO_DIRECT_IO = r"""
#include <errno.h>
#include <linux/fcntl.h>
#include <sys/syscall.h>
long syscall(long, ...);

int fcntl64(int fd, int command, long argument)
{
    if (command == F_SETFL && (argument & O_DIRECT))
        return errno = EINVAL, -1;
    return syscall(SYS_fcntl, fd, command, argument);
}
"""

LARGEST_IOCTL = """
#include <lapsefs_ioctl.h>
#define LARGEST LAPSEFS_IOC_APPLY(LAPSEFS_IOC_SIZE_MAX)
_Static_assert(_IOC_SIZE(LARGEST) == SIZE && _IOC_DIR(LARGEST) == (_IOC_READ | _IOC_WRITE), "");
_Static_assert(_IOC_SIZE(LAPSEFS_IOC_LOCK) == sizeof(struct lapsefs_ioc_lock), "");
"""


def is_last_page_cached(path):
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY) as pages:
        last = ctypes.addressof(ctypes.c_char.from_buffer(pages, len(pages) - mmap.PAGESIZE))
        state = ctypes.create_string_buffer(1)
        harness.libc("mincore", ctypes.c_void_p(last), ctypes.c_size_t(mmap.PAGESIZE), state)
        return bool(state.raw[0] & 1)


class HostTestCase(ToolTestCase):
    def preload(self, source):
        """The environment for a program whose libc has the functions in `source` replaced."""
        library = self.tmp / "preload.so"
        run("cc", "-shared", "-fPIC", "-o", library, "-x", "c", "-", input=source)
        return {"LD_PRELOAD": library,
                "ASAN_OPTIONS": os.environ["ASAN_OPTIONS"] + ":verify_asan_link_order=0"}

    def make_host(self, kind, size_bytes, *arguments):
        """Moves `image` to a new file system."""
        harness.require_programs(f"mkfs.{kind}")
        harness.require(kind in Path("/proc/filesystems").read_text().split(), f"{kind} in Linux")
        device, _ = self.loop_device(size_bytes)
        run(f"mkfs.{kind}", "-q", *arguments, device)
        self.host = self.tmp / "host"
        self.host.mkdir()
        self.mount_privately(device, self.host, kind)
        self.image = self.host / "store.img"


class Processors(HostTestCase):
    def test_watchdog_answers_for_a_killed_daemon_whatever_the_page_size(self):
        self.mount(env=self.preload(LARGE_PAGES))
        (self.dir / "file").write_bytes(noise(3 * MIB))
        pid = self.status()["pid"]
        (watchdog,) = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        # As a thread does that is stuck in an invalidation, this holds the watchdog to its work.
        pipes = [fd for fd in Path(f"/proc/{watchdog}/fd").iterdir() if fd.is_fifo()]
        self.open(max(pipes, key=lambda fd: int(fd.name)), os.O_WRONLY)
        os.kill(pid, signal.SIGKILL)
        harness.wait_until(lambda: transacting.has_ended(pid), "the daemon to go")
        for _ in range(3):
            with self.assertErrno(errno.ENOTCONN):
                os.statvfs(self.dir)
        time.sleep(0.05)
        self.assertFalse(transacting.has_ended(watchdog))

    def test_largest_batch_fits_an_ioctl_with_13_bits_of_size(self):
        (self.tmp / "asm").mkdir()
        for bits, size in ((14, 16376), (13, 8184)):
            (self.tmp / "asm/ioctl.h").write_text(
                f"#define _IOC_SIZEBITS {bits}\n#include <asm-generic/ioctl.h>\n")
            run("cc", "-fsyntax-only", f"-I{self.tmp}", f"-I{SOURCE}/include", f"-DSIZE={size}",
                "-x", "c", "-", input=LARGEST_IOCTL)


class Limits(HostTestCase):
    def test_store_is_made_and_checked_where_no_thread_can_start(self):
        self.tmp.chmod(0o777)
        limited = {"user": User(61077, 61077), "env": {"ASAN_OPTIONS": "detect_leaks=0"},
                   "preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_NPROC, (1, 1))}
        self.mkfs("-s", "16M", **limited)
        run(BIN / "fsck.lapsefs", "-n", "-f", self.image, **limited)


class Disks(HostTestCase):
    def test_udev_can_probe_a_mounted_disk_but_nobody_can_take_it(self):
        self.image, _ = self.loop_device(16 * MIB)
        self.mkfs()
        self.mount()
        run("flock", "--nonblock", "--shared", self.image, "true")
        run("flock", "--nonblock", "--exclusive", self.image, "true", status=1)
        with self.assertErrno(errno.EBUSY):
            self.open(self.image, os.O_RDONLY | os.O_EXCL)

    def test_disk_and_a_loop_device_over_it_exclude_each_other_but_not_udev(self):
        disk, _ = self.loop_device(16 * MIB)
        loop = run("losetup", "--find", "--show", "--sizelimit", 12 * MIB, disk).stdout.strip()
        self.addCleanup(run, "losetup", "--detach", loop)
        run(MKFS, loop)
        for used, other in ((loop, disk), (disk, loop)):
            run(MOUNT, used, self.dir)
            run("flock", "--nonblock", "--shared", disk, "true")
            self.assertRefused([MOUNT, other, self.tmp], FAILURE, "busy")
            self.umount()

    def test_buffered_mount_trusts_no_page_that_was_cached_before(self):
        """The host keeps a page whose write-back failed as it keeps any other."""
        self.make_host("ext4", 32 * MIB)
        self.mkfs("-s", "16M")
        self.image.read_bytes()
        self.assertTrue(is_last_page_cached(self.image))
        self.assertIn("buffered", self.mount(env=self.preload(NO_DIRECT_IO)).stderr)
        self.assertFalse(is_last_page_cached(self.image))


class Btrfs(HostTestCase):
    def setUp(self):
        super().setUp()
        self.make_host("btrfs", 128 * MIB, "--metadata", "single")

    def fill_host(self):
        fd = self.open(self.host / "filler", os.O_WRONLY | os.O_CREAT)
        for step in (4 * MIB, 64 * KIB, BLOCK):
            with self.assertErrno(errno.ENOSPC):
                while True:
                    os.posix_fallocate(fd, os.fstat(fd).st_size, step)

    def assertOutlastsAFullHost(self):
        self.fill_host()
        for lap in range(3):
            (self.dir / "file").write_bytes(noise(8 * MIB + lap))
            run(BIN / "lapsefs", "checkpoint", self.dir)
        status = self.status()
        self.assertEqual((status["state"], status["unreserved"]), ("ok", ""))
        self.umount()

    def test_new_image_outlasts_a_full_host_even_grown_and_in_a_compressed_folder(self):
        run("chattr", "+c", self.host)
        self.assertEqual(self.mkfs("-s", "8M").stderr + self.mount().stderr, "")
        self.assertEqual(run(BIN / "lapsefs", "grow", self.dir, "16M").stderr, "")
        self.assertOutlastsAFullHost()

    def test_file_that_was_there_before_outlasts_a_full_host_once_formatted(self):
        self.image.write_bytes(bytes(16 * MIB))
        self.mkfs()
        self.mount()
        self.assertOutlastsAFullHost()

    def test_image_that_is_copied_on_write_is_warned_of_until_remade_as_the_manual_says(self):
        run(MKFS, "-s", "12M", self.tmp / "made")
        shutil.copy(self.tmp / "made", self.image)
        self.assertIn("chattr +C", self.mount().stderr)
        self.assertIn("chattr +C", run(BIN / "lapsefs", "grow", self.dir, "16M").stderr)
        self.assertIn("chattr +C", run(BIN / "lapsefs", "status", self.dir).stdout)
        self.umount()
        page = (SOURCE / "man/mkfs.lapsefs.8").read_text().replace("\\-", "-")
        run("sh", "-ec", re.search(r"^\.SH IMAGES.*?^\.EX\n(.*?)^\.EE", page, re.M | re.S)[1],
            cwd=self.host)
        self.assertEqual(self.mount().stderr, "")
        self.assertOutlastsAFullHost()

    def test_image_that_a_snapshot_shares_is_warned_of(self):
        self.mkfs("-s", "16M")
        run("btrfs", "subvolume", "snapshot", self.host, self.host / "snapshot")
        self.assertIn("snapshot", self.mount().stderr.replace(str(self.image), ""))


class Status(HostTestCase):
    def test_empty_store_holds_no_file_and_less_memory_than_its_daemon(self):
        self.mount("-o", "memory=8G")
        status = self.status()
        self.assertLess(status["memory_bytes"],
                        int(transacting.process_status(status["pid"], "VmRSS")) * KIB)
        self.assertIn(", 0 files\n", run(BIN / "lapsefs", "status", self.dir).stdout)
        (self.dir / "file").write_bytes(noise(4 * MIB))
        self.assertIn(", 1 file\n", run(BIN / "lapsefs", "status", self.dir).stdout)
        self.assertGreaterEqual(self.status()["memory_bytes"], 4 * MIB)


class Manual(HostTestCase):
    def test_fstab_lines_mount_and_make_the_boot_wait(self):
        for page in ("docs/operations.md", "man/mount.lapsefs.8"):
            text = (SOURCE / page).read_text()
            (options,) = re.findall(r"^/\S+ +/\S+ +lapsefs +(\S+)", text, re.M)
            # With either, systemd does not order the mount before local-fs.target.
            self.assertEqual({"nofail", "noauto"} & set(options.split(",")), set(), page)
            self.mount("-o", options)
            self.umount()

    def test_backup_and_restore_keep_extended_attributes_and_holes(self):
        harness.require_root()
        self.mount()
        names = {"user.note": b"x", "trusted.note": b"y",
                 "security.capability": struct.pack("<5I", 2 << 24, 1, 0, 0, 0)}
        file = self.dir / "file"
        file.touch()
        os.truncate(file, 64 * MIB)
        for name, value in names.items():
            os.setxattr(file, name, value)
        section = (SOURCE / "docs/operations.md").read_text().partition("## Backing up")[2]
        backup, restore = (
            command.replace("/srv/state", str(self.dir)).replace("/backup", str(self.tmp))
            for command in re.findall(r"```sh\n(.*?)```", section, re.S)[:2])
        run("sh", "-ec", backup)
        file.unlink()
        run("sh", "-ec", restore)
        self.assertEqual({name: os.getxattr(file, name) for name in os.listxattr(file)}, names)
        self.assertEqual(file.stat().st_size, 64 * MIB)
