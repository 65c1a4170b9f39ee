"""A store under test: its device, its mount point and its daemon."""

import json
import os
import signal
import subprocess

from machine import BIN, IS_ROOT, force_unmount, mounts, require, run, spawn, wait_until

FORMAT_1 = ("--format", "1")  # for mkfs


class Store:
    """An image (`device`) and a mount point (`dir`) in `folder`. `store / "name"` is a path in it.

    The daemon runs in the foreground as our child, so that its exit status and messages are seen.
    """

    bin = BIN  # the folder of the programs that work on it

    def __init__(self, folder, size="64M", mkfs=(), device=None):
        """Formats a new image of `size`, or all of `device`. `mkfs` holds further arguments."""
        self.folder = folder
        self.device = device or folder / "store.img"
        self.dir = folder / "mnt"
        self.options = ""
        self.daemon = None
        self.check_at_end = True  # a test that damages the device clears this
        self.dir.mkdir(parents=True)
        run(self.bin / "mkfs.lapsefs", *([] if device else ["-s", size]), *mkfs, self.device)

    def __truediv__(self, name):
        return self.dir / name

    @property
    def pid(self):
        return self.daemon.pid

    def log(self):
        """All that this store's daemons have printed."""
        path = self.folder / "daemon.log"
        return path.read_text(errors="replace") if path.exists() else ""

    def is_mounted(self):
        return any(mount.path == self.dir for mount in mounts())

    def mount(self, options=None):
        """Mounts with `options` ("a,b=c"; None: as last time). Root also gets allow_other."""
        require(os.access("/dev/fuse", os.R_OK | os.W_OK), "access to /dev/fuse")
        assert self.daemon is None, "the store is already mounted"
        if options is not None:
            self.options = options
        every = ",".join(filter(None, ["foreground", IS_ROOT and "allow_other", self.options]))
        with open(self.folder / "daemon.log", "ab") as log:
            self.daemon = spawn(self.bin / "mount.lapsefs", self.device, self.dir, "-o", every,
                                stdin=subprocess.DEVNULL, stdout=log, stderr=log, cwd="/")
        wait_until(lambda: self.daemon.poll() is not None or self._in_service(), "the mount")
        if self.daemon.poll() is not None:
            status, self.daemon = self.daemon.returncode, None
            raise AssertionError(f"mount.lapsefs exited with {status}:\n{self.log()}")
        return self

    def _in_service(self):
        try:
            os.statvfs(self.dir)
        except OSError:  # the mount of a killed daemon, about to be cleared
            return False
        return self.is_mounted()  # asked last, so that it cannot mean the dead mount

    def umount(self):
        run(self.bin / "umount.lapsefs", self.dir)
        self.wait_for_exit()

    def wait_for_exit(self, status=0):
        """Waits for the daemon, which must end with `status` (-N: killed by signal N)."""
        actual = self.daemon.wait(timeout=60)
        self.daemon = None
        assert actual == status, f"the daemon ended with {actual}, not {status}:\n{self.log()}"

    def kill(self, clear=True):
        """kill -9 of the daemon. `clear=False` leaves the dead mount in place."""
        self.daemon.kill()
        if clear:
            force_unmount(self.dir)
        self.wait_for_exit(-signal.SIGKILL)

    def remount(self, options=None):
        self.umount()
        return self.mount(options)

    def crash(self, options=None):
        """kill -9, then mount again."""
        self.kill()
        return self.mount(options)

    def lapsefs(self, *arguments, **options):
        """Runs the lapsefs program, with the options of machine.run."""
        return run(self.bin / "lapsefs", *arguments, **options)

    def run(self, *command, flags=(), **options):
        """`lapsefs run FLAGS -- COMMAND`, in the store's root unless `cwd` is given."""
        options.setdefault("cwd", self.dir)
        return self.lapsefs("run", *flags, "--", *command, **options)

    def status(self):
        return json.loads(self.lapsefs("status", "--json", self.dir).stdout)

    def sync(self):
        self.lapsefs("sync", self.dir)

    def checkpoint(self):
        self.lapsefs("checkpoint", self.dir)

    def fsck(self, *flags, status=0):
        """Runs fsck.lapsefs (by default with -n -f), which must exit with `status`."""
        return run(self.bin / "fsck.lapsefs", *(flags or ["-n", "-f"]), self.device, status=status)

    def close(self):
        """Unmounts, and fails if the daemon has crashed or fsck finds fault with the device."""
        try:
            if self.daemon and self.daemon.poll() is None and self.is_mounted():
                self.umount()
            elif self.daemon:
                self.wait_for_exit()
        finally:
            force_unmount(self.dir)
            if self.daemon:
                self.daemon.kill()
                self.daemon.wait()
                self.daemon = None
        if self.check_at_end:
            self.fsck()
