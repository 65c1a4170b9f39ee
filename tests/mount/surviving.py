"""Test cases whose every test also proves that the tree it leaves behind is durable."""

import os
import random
import time

import client
import harness
import tree


def noise(length, seed=0):
    """Repeatable bytes in which a misplaced block shows."""
    return random.Random(seed).randbytes(length)


def fsync(path):
    fd = os.open(path, os.O_RDONLY)
    try:
        os.fsync(fd)
    finally:
        os.close(fd)


class Plain(harness.MountedTestCase):
    """A test works in `self.root`. What it leaves there must come back, to the last attribute,
    from the log after kill -9 and from checkpoints after a remount. The kernel's caches answer
    much of what a test itself asks; these two comparisons are answered by the daemon alone."""

    def setUp(self):
        super().setUp()
        self.root = self.store.dir

    def make_durable(self, left):
        fsync(self.root)
        tree.assert_same(left, tree.describe(self.store.dir), "once durable")

    def file(self, name, content=b""):
        """Creates a file, and returns its path."""
        path = self.root / name
        path.write_bytes(content)
        return path

    def tearDown(self):
        self.make_durable(tree.describe(self.root))
        left = tree.describe(self.store.dir)
        self.store.crash()
        tree.assert_same(left, tree.describe(self.store.dir), "after kill -9")
        self.store.checkpoint()
        self.store.remount()
        tree.assert_same(left, tree.describe(self.store.dir), "after a checkpoint and a remount")


class InTransaction(Plain):
    """The same, with `self.root` the view of a transaction that commits when the test ends."""

    def setUp(self):
        super().setUp()
        self.began_ns = time.time_ns()
        self.transaction = self.enter(client.Client(self.store.dir)).begin()
        self.root = self.transaction.path

    def make_durable(self, left):
        self.assertEqual(os.listdir(self.store.dir), [], "visible before the commit")
        self.transaction.commit()
        tree.assert_committed(left, tree.describe(self.store.dir), self.began_ns)
