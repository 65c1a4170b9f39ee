"""Very large transactions, those that cannot fit, and very many small ones.

LAPSEFS_TEST_TRANSACTIONS sets how many short transactions must leave memory flat.
"""

import errno
import os
import re
import time
from pathlib import Path

import client
import harness
import transacting
from client import COMPARE, LOCKING, MKDIR, NOSYNC, PUT, READ_ONLY, RMDIR, UNLINK, Op
from harness import ALICE, BOB, KIB, MIB
from surviving import noise
from transacting import contents, opened, populate

SHORT_TRANSACTIONS = int(os.environ.get("LAPSEFS_TEST_TRANSACTIONS", 10_000))


def each(code, files):
    return [Op(code, path, data) for path, data in files.items()]


class LimitsTestCase(transacting.TestCase):
    files = {"keep": b"keep"}

    def free_bytes(self):
        self.lapsefs.checkpoint()
        return self.lapsefs.status()["free_bytes"]

    def assertSpaceReturns(self, free_bytes):
        """The allowance is for the nodes of the on-disk trees."""
        harness.wait_until(lambda: self.free_bytes() > free_bytes - 256 * KIB, "the space")


class ManyFiles(LimitsTestCase):
    size, options, timeout = "1G", "memory=2G", 180

    def test_200000_files_are_created_and_removed_atomically(self):
        files = {f"dir/{number}": b"%d" % number for number in range(200_000)}
        transaction = self.begin()
        populate(transaction.path, dict(list(files.items())[:2000]))
        self.join(transaction).apply(*each(PUT, files)[2000:])
        self.assertEqual(os.listdir(self.root), ["keep"])
        before = self.begin(READ_ONLY)
        transaction.commit()
        self.assertEqual(os.listdir(before.path), ["keep"])

        self.crash()
        self.assertEqual(len(os.listdir(self.root / "dir")), len(files))
        self.apply(*each(COMPARE, files), *each(UNLINK, dict.fromkeys(files, b"")),
                   Op(RMDIR, "dir"))
        self.assertHolds(self.files)


class ChangesBeyondMemory(LimitsTestCase):
    """A transaction that changes files all over a store several times the size of memory=."""

    size, options, count = "256M", "memory=16M,recovery=lazy", 3000

    def setUp(self):
        super().setUp()
        (self.root / "dir").mkdir()
        names = [f"dir/{number}" for number in range(self.count)]
        for start in range(0, self.count, 100):
            self.apply(*each(PUT, dict.fromkeys(names[start:start + 100], bytes(10_000))),
                       flags=NOSYNC)
        self.lapsefs.checkpoint()
        self.changed = sorted(names[::5])
        self.transaction = self.begin()
        for name in self.changed:
            (self.transaction / name).chmod(0o664)

    def restores(self):
        return self.lapsefs.status()["segments_restored"]

    def test_listing_changed_modes_restores_nothing(self):
        before = self.restores()
        self.assertEqual(self.transaction.changes(), [("M", name) for name in self.changed])
        self.assertEqual(self.restores(), before)


class LargeFilesBeyondTheLog(LimitsTestCase):
    size, mkfs, options = "128M", ["-l", "1M"], "memory=1G"
    count, length = 4, 5 * MIB + 123

    def setUp(self):
        super().setUp()
        self.payload = {f"dir/{n}": noise(self.length, n) for n in range(self.count)}
        self.assertGreaterEqual(self.count * self.length, 20 * self.lapsefs.status()["log_bytes"])

    def fill(self, transaction):
        populate(transaction.path, self.payload)

    def filled(self):
        transaction = self.begin()
        self.fill(transaction)
        return transaction

    def assertAllThere(self):
        self.assertEqual(len(os.listdir(self.root / "dir")), self.count)
        self.apply(*each(COMPARE, self.payload))

    def test_commit_survives_a_kill_straight_after_it(self):
        self.filled().commit()
        self.crash()
        self.assertAllThere()

    def test_one_batch_survives_a_kill_straight_after_it(self):
        self.apply(Op(MKDIR, "dir"), *each(PUT, self.payload))
        self.crash()
        self.assertAllThere()

    def test_kill_before_the_commit_leaves_no_trace(self):
        free_bytes = self.free_bytes()
        self.filled()
        self.lapsefs.checkpoint()
        self.assertHolds(self.files)
        self.assertSpaceReturns(free_bytes)

    def test_kill_during_the_commit_leaves_all_or_nothing(self):
        for pause in (0.002, 0.01, 0.04, 0.15):
            committer = self.child(self.filled().commit)
            time.sleep(pause)
            self.crash()
            try:
                committer.result()
            except OSError as error:
                self.assertEqual(error.errno, errno.ENOTCONN)
            else:
                self.assertIn("dir", os.listdir(self.root), "an acknowledged commit is lost")
            if (self.root / "dir").exists():
                self.assertAllThere()
                break
            self.assertEqual(contents(self.root), self.files)


class SmallFilesBeyondTheLog(LargeFilesBeyondTheLog):
    count, length = 21_000, 1000

    def fill(self, transaction):
        self.join(transaction).apply(Op(MKDIR, "dir"), *each(PUT, self.payload))


class DoesNotFit(LimitsTestCase):
    size = "16M"

    def assertRefused(self, error, files):
        """Both a transaction and a batch of these files fail, and the store is as it was."""
        free_bytes = self.free_bytes()
        with self.assertUnchanged():
            transaction = self.begin()
            (transaction / "keep").unlink()
            try:
                populate(transaction.path, files)
            except OSError as failure:
                self.assertEqual((failure.errno, transaction.error()), (error, error))
                with self.assertErrno(error):
                    (transaction / "small").touch()
            with self.assertErrno(error):
                transaction.commit()
            with self.assertErrno(error):
                self.apply(Op(UNLINK, "keep"), *each(PUT, files))
        self.assertSpaceReturns(free_bytes)
        self.apply(Op(PUT, "fits", b"x" * MIB))
        self.assertHolds({**self.files, "fits": b"x" * MIB})

    def test_large_file_gets_enospc(self):
        self.assertRefused(errno.ENOSPC, {"large": noise(20 * MIB)})

    def test_small_files_get_enospc(self):
        self.assertRefused(errno.ENOSPC, dict.fromkeys(map(str, range(6000)), noise(3000)))

    def test_of_two_that_each_fit_but_not_together_one_commits(self):
        data = noise(self.free_bytes() * 6 // 10)
        first, second = self.begin(), self.begin()
        (first / "first").write_bytes(data)
        with self.assertErrno(errno.ENOSPC):
            try:
                (second / "second").write_bytes(data)
            finally:
                first.commit()
            second.commit()
        self.assertHolds({**self.files, "first": data})


class SmallMemory(LimitsTestCase):
    size, options = "256M", "memory=16M"
    assertRefused = DoesNotFit.assertRefused

    def test_transaction_over_half_of_the_memory_gets_enomem(self):
        self.assertRefused(errno.ENOMEM, dict.fromkeys(map(str, range(12_000)), noise(900)))

    def test_forgotten_snapshot_gets_estale_once_it_pins_a_quarter_of_the_memory(self):
        def rewrite(first, last):
            for start in range(first, last, 500):
                self.apply(*(Op(PUT, str(n), os.urandom(900)) for n in range(start, start + 500)))
                self.assertLessEqual(self.lapsefs.status()["pinned_bytes"], 5 * MIB)
        rewrite(0, 8000)
        expected = (self.root / "0").read_bytes()
        snapshot, optimist = self.begin(READ_ONLY), self.begin()
        (optimist / "lost").touch()
        unread = self.open(snapshot / "7999")
        rewrite(0, 500)
        self.assertGreater(self.lapsefs.status()["pinned_bytes"], 0)
        self.assertEqual((snapshot / "0").read_bytes(), expected)

        rewrite(500, 8000)
        self.assertEqual(snapshot.error(), errno.ESTALE)
        for call in (lambda: os.read(unread, 1), snapshot.commit, optimist.commit):
            with self.assertErrno(errno.ESTALE):
                call()
        self.assertEqual(self.lapsefs.status()["pinned_bytes"], 0)
        self.assertFalse((self.root / "lost").exists())


class OpenTransactions(LimitsTestCase):
    def assertLimit(self, limit):
        with client.Client(self.root) as lapsefs:
            transactions = [lapsefs.begin(READ_ONLY * (n % 2)) for n in range(limit)]
            with self.assertErrno(errno.EMFILE):
                lapsefs.begin(READ_ONLY)
            lapsefs.apply(Op(COMPARE, "keep", b"keep"))
            transactions[0].abort()
            lapsefs.begin()

    def test_user_may_have_256_by_default(self):
        self.assertLimit(256)

    def test_limit_is_set_by_the_mount_and_counts_each_user_apart(self):
        self.lapsefs.sync()
        self.crash("max_transactions=3")
        self.waiting(lambda: [self.begin() for _ in range(3)] and time.sleep(600))
        for user in (ALICE, BOB):
            harness.as_user(user, self.assertLimit, 3)


class ShortTransactions(LimitsTestCase):
    mkfs, timeout = ["-l", "1M"], 60 + SHORT_TRANSACTIONS // 500
    files = dict.fromkeys("abcd", b"")

    def churn(self, count):
        for child in [self.child(self.transact, name, count // 4) for name in self.files]:
            child.result()

    def transact(self, name, count):
        for number in range(count):
            flags = (NOSYNC, LOCKING | NOSYNC, READ_ONLY, NOSYNC)[number % 4]
            with self.begin(flags) as transaction:
                os.access(f"absent{number}", os.F_OK, dir_fd=transaction.fd)
                mode = os.O_RDONLY if flags == READ_ONLY else os.O_RDWR
                with opened(name, mode, dir_fd=transaction.fd) as fd:
                    os.read(fd, 1) if flags == READ_ONLY else os.write(fd, b"%8d" % number)
                if number % 4 != 3:
                    transaction.commit()

    def footprint(self):
        """`kernel_nodes` counts this mount's inodes in the kernel, which its dentries and pages
        hang from. The machine's slab total also moves with other tests, so it is only shown."""
        self.lapsefs.checkpoint()
        status = self.lapsefs.status()
        slab_kib = re.search(r"Slab:\s*(\d+)", Path("/proc/meminfo").read_text())[1]
        return {"resident_bytes": int(transacting.process_status(self.store.pid, "RssAnon")) * KIB,
                "descriptors": len(os.listdir(f"/proc/{self.store.pid}/fd")),
                "slab_bytes": int(slab_kib) * KIB,
                **{key: status[key] for key in ("memory_bytes", "pinned_bytes", "kernel_nodes")}}

    def test_daemon_and_kernel_memory_stay_flat(self):
        self.churn(2000)
        before = self.footprint()
        self.churn(SHORT_TRANSACTIONS)
        after = self.footprint()
        print(f"before {SHORT_TRANSACTIONS} transactions: {before}\nafter: {after}")
        allowed = {"memory_bytes": 64 * KIB, "pinned_bytes": 0, "kernel_nodes": 500,
                   "descriptors": 0, "resident_bytes": MIB}
        if re.search(rb"__[at]san_init", (harness.BIN / "mount.lapsefs").read_bytes()):
            del allowed["resident_bytes"]  # a sanitizer keeps what is freed
        for key, growth in allowed.items():
            self.assertLessEqual(after[key], before[key] + growth, key)
