"""The base of the tests that run mkfs.lapsefs, mount.lapsefs and umount.lapsefs as people do."""

import contextlib
import ctypes
import fcntl
import json
import os
import pwd
import stat
from pathlib import Path

import harness
from harness import BIN, mounts, run

MKFS, MOUNT, UMOUNT = (BIN / f"{name}.lapsefs" for name in ("mkfs", "mount", "umount"))
USAGE, FAILURE = 1, 32  # mount(8)'s exit codes

_MS_BIND, _MNT_DETACH = 1 << 12, 2


def is_free(device):
    with open(device, "rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
    return True


def has_exited(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] in "ZX"
    except (FileNotFoundError, ProcessLookupError):
        return True


def traceable():
    """The environment for a program under strace, where LeakSanitizer cannot work."""
    return {"ASAN_OPTIONS": os.environ["ASAN_OPTIONS"] + ":detect_leaks=0"}


class ToolTestCase(harness.TestCase):
    """Gives a path for an image (`image`), a mount point (`dir`) and a utab of the test's own."""

    def setUp(self):
        super().setUp()
        self.image = self.tmp / "store.img"
        self.dir = self.tmp / "mnt"
        self.dir.mkdir()
        self.utab = self.tmp / "utab"
        os.environ["LIBMOUNT_UTAB"] = str(self.utab)
        self.addCleanup(os.environ.pop, "LIBMOUNT_UTAB")

    def tearDown(self):
        """Waits for the daemons, which write to `utab` on their way out."""
        stores = [mount for mount in mounts()
                  if mount.type == "fuse.lapsefs" and mount.path.is_relative_to(self.tmp)]
        for store in stores:
            harness.force_unmount(store.path)
        harness.wait_until(lambda: all(is_free(store.source) for store in stores), "the daemons")

    def mkfs(self, *arguments, **options):
        return run(MKFS, *arguments, self.image, **options)

    def mount(self, *arguments, **options):
        """Mounts in the background, first making the image if there is none."""
        if not self.image.exists():
            self.mkfs("-s", "16M")
        return run(MOUNT, self.image, self.dir, *arguments, **options)

    def umount(self, *arguments, **options):
        return run(UMOUNT, self.dir, *arguments, **options)

    def status(self, **options):
        return json.loads(run(BIN / "lapsefs", "status", "--json", self.dir, **options).stdout)

    def mounts_here(self):
        return [mount for mount in mounts() if mount.path == self.dir]

    def assertRefused(self, command, status, *words, **options):
        """The command must exit with `status`, and say each of `words` on standard error alone."""
        result = run(*command, status=status, **options)
        for word in (f"{command[0].name}: ", *words):
            self.assertIn(str(word), result.stderr)
        self.assertEqual(result.stdout, "")

    def mount_privately(self, source, target, kind=None, flags=0, options=None):
        """mount(2), seen by this test alone."""
        harness.require_root()
        ours, parents = (os.readlink(f"/proc/{pid}/ns/mnt") for pid in ("self", os.getppid()))
        harness.require(ours != parents, "a private mount namespace")
        harness.libc("mount", source, target, kind, ctypes.c_ulong(flags), options)

    def cover(self, folder, kind="tmpfs", options="mode=755"):
        """Hides `folder` under an empty file system until the test ends."""
        self.mount_privately("none", folder, kind, options=options)

        def uncover():
            with contextlib.suppress(OSError):  # tearDown has, if a store was beneath
                harness.libc("umount2", folder, _MNT_DETACH)
        self.addCleanup(uncover)

    def bind(self, source, target):
        target.mkdir()
        self.mount_privately(source, target, flags=_MS_BIND)

    def private_dev(self, fuse_mode):
        """A /dev of our own, whose FUSE device has this mode or, for None, is missing."""
        modes = {"null": 0o666, "urandom": 0o666, "fuse": fuse_mode}
        numbers = {name: os.stat(f"/dev/{name}").st_rdev for name in modes}
        self.cover("/dev")
        for name, mode in modes.items():
            if mode is not None:
                os.mknod(f"/dev/{name}", stat.S_IFCHR, numbers[name])
                os.chmod(f"/dev/{name}", mode)

    def ordinary_user(self, fuse_mode=0o666):
        """A user who owns `image`, now a store, and `dir`. fusermount3 wants one with a name."""
        harness.require_programs("fusermount3")
        self.private_dev(fuse_mode)
        account = pwd.getpwnam("nobody")
        user = harness.User(account.pw_uid, account.pw_gid)
        for path in (self.tmp, self.dir):
            os.chown(path, user.uid, user.gid)
        self.mkfs("-s", "16M", user=user)
        return user
