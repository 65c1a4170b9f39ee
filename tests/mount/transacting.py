"""The base of the tests of transactions and batches."""

import contextlib
import errno
import mmap
import os
import re
import signal
import time
from pathlib import Path

import client
import harness
import ioctls
import tree

BLOCK = tree.BLOCK


def populate(root, files):
    """Makes each path of `files`, and its parents: a file of those bytes, or a folder for None."""
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        if content is None:
            (root / name).mkdir()
        else:
            (root / name).write_bytes(content)


def contents(root):
    """The files under `root` and its empty folders, as populate takes them."""
    found = {}
    for folder, folders, files in os.walk(root):
        here = Path(folder).relative_to(root)
        found.update({str(here / name): Path(folder, name).read_bytes() for name in files})
        if here.parts and not folders and not files:
            found[str(here)] = None
    return found


@contextlib.contextmanager
def opened(path, flags=os.O_RDONLY, **options):
    fd = os.open(path, flags, 0o666, **options)
    try:
        yield fd
    finally:
        os.close(fd)


def read_at(path, offset, length):
    with opened(path) as fd:
        return os.pread(fd, length, offset)


def write_at(path, offset, data):
    with opened(path, os.O_WRONLY) as fd:
        os.pwrite(fd, data, offset)


def append(path, data):
    with opened(path, os.O_WRONLY | os.O_APPEND) as fd:
        os.write(fd, data)


def shared_integers(count):
    """Integers that forked children share with us."""
    return memoryview(mmap.mmap(-1, 8 * count)).cast("q")


def process_status(pid, key):
    return re.search(rf"^{key}:\s*(\S+)", Path(f"/proc/{pid}/status").read_text(), re.M)[1]


def has_ended(pid):
    try:
        return process_status(pid, "State") == "Z"
    except (FileNotFoundError, ProcessLookupError):
        return True


def commit_retrying(lapsefs, work, flags=0):
    """Runs `work(view)` in one transaction after another until one commits."""
    while True:
        with lapsefs.begin(flags) as transaction:
            try:
                work(transaction.path)
                return transaction.commit()
            except OSError as error:
                if error.errno not in (errno.EAGAIN, errno.EDEADLK):
                    raise


class TestCase(harness.MountedTestCase):
    """`self.lapsefs` is the library's handle of `self.root`, which starts with the `files`."""

    files = {}

    def setUp(self):
        super().setUp()
        self.root = self.store.dir
        populate(self.root, self.files)
        self.lapsefs = self.enter(client.Client(self.root))

    def begin(self, flags=0, lock_timeout_ms=0):
        return self.lapsefs.begin(flags, lock_timeout_ms)

    def apply(self, *ops, flags=0):
        return self.lapsefs.apply(*ops, flags=flags)

    def join(self, transaction):
        """A handle whose batches join `transaction`."""
        return self.enter(client.Client(transaction.path))

    def handle(self, folder=None):
        return self.open(folder or self.root, os.O_RDONLY | os.O_DIRECTORY)

    def writer(self, folder=None):
        control = ioctls.text(ioctls.call(self.handle(folder), ioctls.INFO)["control"])
        return self.open((folder or self.root) / control / "writer", os.O_CREAT | os.O_RDWR, 0o600)

    def map(self, path, flags=os.O_RDWR):
        access = mmap.ACCESS_WRITE if flags == os.O_RDWR else mmap.ACCESS_READ
        return self.enter(mmap.mmap(self.open(path, flags), 0, access=access))

    def crash(self, options=None):
        """kill -9 and a new mount, whose answers owe nothing to the kernel's caches."""
        self.store.crash(options)
        self.lapsefs = self.enter(client.Client(self.root))

    def is_parked(self, pid):
        """Whether the process sleeps through a sync, which follows all that was asked before it."""
        def progress():
            return process_status(pid, "State"), process_status(pid, "voluntary_ctxt_switches")
        before = progress()
        self.lapsefs.sync()
        time.sleep(0.03)
        return before[0] in "SD" and progress() == before

    def settle(self, child):
        harness.wait_until(lambda: has_ended(child.pid) or self.is_parked(child.pid), "a wait")

    def assertWaiting(self, child):
        self.settle(child)
        if has_ended(child.pid):
            self.fail(f"it did not wait, and returned {child.result()!r}")

    def waiting(self, function, *arguments):
        """A child process that has called `function` and waits in it. A batch gives results."""
        def call():
            value = function(*arguments)
            return [op.result for op in value] if isinstance(value, tuple) else value
        child = self.child(call)
        self.assertWaiting(child)
        return child

    @contextlib.contextmanager
    def stalled(self, write, data):
        """A child in write(buffer), whose offset the kernel has chosen but not yet told the daemon.
        The buffer lies in another store, which is stopped until the block ends."""
        def call():
            with opened(other / "buffer") as fd:
                buffer = mmap.mmap(fd, 0, access=mmap.ACCESS_COPY)
            os.kill(other.pid, signal.SIGSTOP)
            harness.wait_until(lambda: process_status(other.pid, "State") == "T", "the stop")
            ready[0] = True
            return write(buffer)
        other, ready = self.new_store().mount(), shared_integers(1)
        (other / "buffer").write_bytes(data)
        other.remount()
        writer = self.child(call)
        try:
            harness.wait_until(lambda: ready[0], "the write")
            self.assertWaiting(writer)
            yield writer
        finally:
            os.kill(other.pid, signal.SIGCONT)

    def assertHolds(self, files):
        """The store holds just these files: now, and when read back from the device."""
        self.assertEqual(contents(self.root), files)
        self.lapsefs.sync()
        self.crash()
        self.assertEqual(contents(self.root), files, "after kill -9")

    @contextlib.contextmanager
    def assertUnchanged(self):
        """The block commits nothing, and leaves the tree as it was to the last timestamp."""
        before, commit = tree.describe(self.root), self.lapsefs.status()["commit"]
        yield
        tree.assert_same(before, tree.describe(self.root), "where nothing should have changed")
        self.assertEqual(self.lapsefs.status()["commit"], commit, "something was committed")
