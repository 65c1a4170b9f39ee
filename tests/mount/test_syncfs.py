"""syncfs, where the kernel passes it on."""

import os
import signal

import harness
from client import NOSYNC, PUT, Client, Op
from test_hosts import HostTestCase
from test_linux_calls import require_linux
from tools import is_free
from transacting import opened

# From 6.18 on, Linux passes syncfs to any daemon that mounts a block device.
AS_FUSEBLK = """
#define _GNU_SOURCE
#include <sys/syscall.h>
#include <unistd.h>

int mount(const char *source, const char *dir, const char *type, unsigned long flags, void *options)
{
    return syscall(SYS_mount, "%s", dir, "fuseblk", flags, options);
}
"""


class Syncfs(HostTestCase):
    def names_after_a_crash(self, work):
        harness.require_root()
        require_linux(6, 18)
        stand_in, _ = self.loop_device(1 << 20)
        self.mount("-o", "commit=86400000", env=self.preload(AS_FUSEBLK % stand_in))
        try:
            (self.dir / "plain").touch()
            with Client(self.dir) as lapsefs:
                work(lapsefs)
                os.kill(int(lapsefs.status()["pid"]), signal.SIGKILL)
        finally:
            harness.force_unmount(self.dir)
        harness.wait_until(lambda: is_free(self.image), "the daemon's end")
        self.mount()
        return os.listdir(self.dir)

    def test_it_makes_plain_calls_durable(self):
        def sync(_):
            with opened(self.dir) as fd:
                harness.libc("syncfs", fd)
        self.assertEqual(self.names_after_a_crash(sync), ["plain"])

    def test_the_one_before_a_batch_makes_nothing_durable(self):
        self.assertEqual(
            self.names_after_a_crash(lambda lapsefs: lapsefs.apply(Op(PUT, "a"), flags=NOSYNC)), [])
