"""A write lands where its own flags say, which the kernel does not pass on."""

import collections
import contextlib
import errno
import os

import aio
import harness
import transacting
from client import APPEND, NOSYNC, PUT, Op
from surviving import noise
from transacting import BLOCK, opened

RWF_NOAPPEND = 0x20
ROUNDS = 400


class Flags(transacting.TestCase):
    files = {"log": b"0123456789"}

    def require_noappend(self):
        with opened(self.tmp / "probe", os.O_WRONLY | os.O_CREAT) as fd:
            try:
                os.pwritev(fd, [b"x"], 0, RWF_NOAPPEND)
            except (OSError, NotImplementedError) as error:
                if isinstance(error, OSError) and error.errno != errno.EOPNOTSUPP:
                    raise
                harness.require(False, "RWF_NOAPPEND, of Linux 6.9")

    def test_noappend_writes_at_its_offset_in_every_piece(self):
        self.require_noappend()
        fd = self.open(self.root / "log", os.O_WRONLY | os.O_APPEND)
        data = noise(300 * BLOCK)
        os.pwritev(fd, [b"ab"], 0, RWF_NOAPPEND)
        os.pwritev(fd, [data], 20, RWF_NOAPPEND)
        os.pwritev(fd, [data[::-1]], 19, RWF_NOAPPEND)
        self.assertHolds({"log": b"ab23456789" + bytes(9) + data[::-1] + data[-1:]})

    def test_noappend_writes_at_an_end_that_a_commit_has_moved(self):
        self.require_noappend()
        fd = self.open(self.root / "log", os.O_WRONLY | os.O_APPEND)
        self.apply(Op(APPEND, "log", b"commit"))
        os.pwritev(fd, [b"CO"], 10, RWF_NOAPPEND)
        self.assertHolds({"log": b"0123456789COmmit"})

    def test_noappend_holds_in_a_transaction_and_for_an_asynchronous_write(self):
        self.require_noappend()
        with self.begin() as transaction, aio.Context() as context:
            with opened(transaction / "log", os.O_WRONLY | os.O_APPEND) as fd:
                context.write(fd, bytearray(b"ab"), 1, RWF_NOAPPEND)
            transaction.commit()
        self.assertHolds({"log": b"0ab3456789"})

    def test_asynchronous_write_at_an_end_that_a_finished_commit_moved_is_not_refused(self):
        fd = self.open(self.root / "log", os.O_WRONLY)
        with aio.Context() as context:
            for number in range(1, 50):
                self.apply(Op(APPEND, "log", b"c" * 10), flags=NOSYNC)
                context.write(fd, bytearray(b"w" * 10), 10 * number)
        self.assertHolds({"log": b"0123456789" + b"w" * 490})

    def race(self, write, length, flags=0):
        """Calls `write` while batches append, and finds every byte of both afterwards."""
        def batches():
            for _ in range(ROUNDS):
                self.apply(Op(APPEND, "log", b"c" * length), flags=NOSYNC)
                turns[0] += 1
        self.apply(Op(PUT, "log"))
        fd = self.open(self.root / "log", os.O_WRONLY | flags)
        turns = transacting.shared_integers(1)
        written = write(fd, bytearray(b"w" * length))
        committer = self.child(batches)
        while turns[0] < ROUNDS and not transacting.has_ended(committer.pid):
            written += write(fd, bytearray(b"w" * length))
        committer.result()
        log = (self.root / "log").read_bytes()
        self.assertEqual(collections.Counter(log), {ord("c"): ROUNDS * length, ord("w"): written})
        self.assertHolds({"log": log})

    def test_append_flag_overwrites_nothing_that_racing_batches_append(self):
        self.race(lambda fd, data: os.pwritev(fd, [data], 0, os.RWF_APPEND), 5)

    def test_append_flag_overwrites_nothing_when_the_kernel_splits_the_write(self):
        self.race(lambda fd, data: os.pwritev(fd, [data], 0, os.RWF_APPEND), 1501)

    def test_asynchronous_append_is_refused_rather_than_overwrite_a_racing_batch(self):
        def write(fd, data):
            try:
                return context.write(fd, data, 0, os.RWF_APPEND)
            except OSError as error:
                self.assertEqual(error.errno, errno.EINTR)
                return 0
        with aio.Context() as context:
            self.race(write, 8)

    def test_asynchronous_append_that_outlasts_a_whole_commit_overwrites_nothing(self):
        def write(buffer):
            with aio.Context() as context, contextlib.suppress(InterruptedError):
                context.write(fd, buffer, 0, os.RWF_APPEND)
                return
            os.pwritev(fd, [buffer], 0, os.RWF_APPEND)
        fd = self.open(self.root / "log", os.O_WRONLY)
        os.pwrite(fd, b"0", 0)  # after which the kernel asks nothing before a write
        with self.stalled(write, b"ww") as writer:
            committer = self.child(lambda: len(self.apply(Op(APPEND, "log", b"cccc"))))
            self.settle(committer)
        writer.result()
        committer.result()
        self.assertIn((self.root / "log").read_bytes()[10:], (b"ccccww", b"wwcccc"))

    def test_asynchronous_write_to_an_appending_descriptor_is_neither_refused_nor_misplaced(self):
        with aio.Context() as context:
            self.race(lambda fd, data: context.write(fd, data, 0), 1501, os.O_APPEND)

    def test_write_at_an_offset_stays_there_while_batches_append(self):
        def batches():
            for _ in range(ROUNDS):
                self.apply(Op(APPEND, "log", b"c" * 10), flags=NOSYNC)
        fd = self.open(self.root / "log", os.O_WRONLY)
        committer, size = self.child(batches), 10
        while not transacting.has_ended(committer.pid):
            os.pwrite(fd, b"w", size - 10)
            size = os.fstat(fd).st_size
        committer.result()
        self.assertEqual(os.fstat(fd).st_size, 10 + 10 * ROUNDS)
