"""kill -9 of the daemon while its invalidations wait for plain calls that wait for it."""

import errno
import itertools
import mmap
import os
import random
import signal
import time
from pathlib import Path

import client
import harness
import transacting
from client import CREATE, NOSYNC, PUT, RENAME, WRITE, Op
from transacting import BLOCK, has_ended, opened

KILLS = int(os.environ.get("LAPSEFS_TEST_KILLS", 10))
LENGTH = 16 * BLOCK


def create_names(root):
    for number in itertools.count():
        with opened(root / f"dir/plain{number % 8}", os.O_CREAT | os.O_WRONLY):
            os.access(root / "dir/name", os.F_OK)
        os.unlink(root / f"dir/plain{number % 8}")
        yield


def use_pages(root):
    with opened(root / "file", os.O_RDWR) as fd:
        while True:
            os.pwrite(fd, b"p" * (LENGTH - 2), 1)
            yield os.pread(fd, LENGTH, 0)


def commit_batches(root):
    lapsefs = client.Client(root)
    for number in itertools.count():
        stamp = b"%8d" % number
        change = Op(WRITE if number % 2 else PUT, "file", b"b" * 2 * BLOCK)  # PUT shrinks it
        yield lapsefs.apply(Op(PUT, "dir/new", stamp), Op(RENAME, "dir/new", target="dir/name"),
                            change, Op(WRITE, "twin", stamp, flags=CREATE), flags=NOSYNC)


def commit_mapped_pages(root):
    def change(view):
        with opened(view / "mapped", os.O_RDWR) as fd, mmap.mmap(fd, 0) as pages:
            pages[::BLOCK] = os.urandom(LENGTH // BLOCK)
    signal.signal(signal.SIGBUS, signal.SIG_DFL)
    lapsefs = client.Client(root)
    while True:
        yield transacting.commit_retrying(lapsefs, change, NOSYNC), (root / "mapped").read_bytes()


WORKERS = (create_names, use_pages, commit_batches, commit_mapped_pages)


class Kill(harness.MountedTestCase):
    timeout = 60 + KILLS

    def start_workers(self):
        def work(index):
            for _ in WORKERS[index](self.store.dir):
                rounds[index] += 1
        rounds = transacting.shared_integers(len(WORKERS))
        workers = [self.child(work, index) for index in range(len(WORKERS))]
        harness.wait_until(lambda: min(rounds) > 2 or any(has_ended(w.pid) for w in workers),
                           "every worker to be under way")
        for worker in workers:
            if has_ended(worker.pid):
                worker.result()
        return workers

    def assertFailedForWantOfADaemon(self, worker):
        try:
            with self.assertErrno(errno.ENOTCONN, errno.ECONNABORTED, errno.EIO):
                worker.result()
        except AssertionError as failure:  # how a mapped page says the same
            self.assertIn(f"status {-signal.SIGBUS}", str(failure))

    def test_daemon_goes_and_no_client_hangs_without_a_forced_unmount(self):
        transacting.populate(self.store.dir,
                             {"dir": None, "file": bytes(LENGTH), "mapped": bytes(LENGTH)})
        pauses = random.Random(1)
        for _ in range(KILLS):
            workers = self.start_workers()
            self.store.sync()
            pid = self.store.pid
            helpers = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
            time.sleep(pauses.uniform(0, 0.03))
            self.store.daemon.kill()
            harness.wait_until(lambda: self.store.daemon.poll() is not None, "the daemon to go")
            for other in [*helpers, *(worker.pid for worker in workers)]:
                harness.wait_until(lambda: has_ended(other), f"process {other} to go")
            for worker in workers:
                self.assertFailedForWantOfADaemon(worker)
            self.store.wait_for_exit(-signal.SIGKILL)
            harness.force_unmount(self.store.dir)
            self.store.mount()
            self.assertEqual((self.store / "dir/name").read_bytes(),
                             (self.store / "twin").read_bytes())
