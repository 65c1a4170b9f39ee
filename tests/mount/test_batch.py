"""A batch as a whole: atomic at any size, alone, among others and inside a transaction."""

import concurrent.futures
import errno
import os
import struct

import client
import ioctls
import transacting
from client import (ABSENT, ADD, APPEND, COMPARE, EXISTS, FETCH, LOCKING, MKDIR, NOSYNC, PUT, READ,
                    READ_ONLY, RENAME, TRUNCATE, UNLINK, WRITE, Op)
from harness import MIB
from surviving import noise
from transacting import BLOCK, contents


class BatchTestCase(transacting.TestCase):
    files = {"file": b"old", "counter": bytes(8), "dir/inner": b"inner"}


class Atomicity(BatchTestCase):
    def test_failure_undoes_what_came_before_and_skips_the_rest(self):
        ops = [Op(APPEND, "file", b"er"), Op(READ, "file", length=9), Op(UNLINK, "absent"),
               Op(PUT, "new")]
        with self.assertUnchanged(), self.assertErrno(errno.ENOENT):
            self.apply(*ops)
        self.assertEqual([op.result for op in ops], [2, 5, -errno.ENOENT, -errno.ECANCELED])
        self.assertEqual(ops[1].data, b"older")
        self.assertHolds(self.files)

    def test_failed_ioctl_returns_its_results_and_leaves_the_unreached_alone(self):
        batch = ioctls.Batch(Op(WRITE, "file", b"x"), Op(ABSENT, "file"), Op(PUT, "new"))
        with self.assertErrno(errno.ECANCELED):
            batch.apply(self.writer())
        self.assertEqual(batch.results(), [1, -errno.ECANCELED, ioctls.UNREACHED])

    def test_empty_batch_and_one_that_only_reads_commit_nothing(self):
        with self.assertUnchanged():
            self.apply()
            ioctls.Batch(Op(EXISTS, "file")).apply(self.handle())

    def test_read_only_flag_refuses_a_change(self):
        with self.assertUnchanged(), self.assertErrno(errno.EROFS):
            ioctls.Batch(Op(PUT, "new"), flags=READ_ONLY).apply(self.writer())

    def test_batch_is_one_commit_and_is_durable_unless_nosync(self):
        self.lapsefs.sync()
        self.crash("commit=30000")
        for flags in (0, NOSYNC, LOCKING):
            before = self.lapsefs.status()["commit"]
            commit = ioctls.Batch(Op(ADD, "counter", 1), Op(APPEND, "file", b"!"),
                                  flags=flags).apply(self.writer())
            self.assertEqual(commit, before + 1)
            self.assertEqual(self.lapsefs.status()["durable_commit"] >= commit, flags != NOSYNC)
        self.crash()
        self.assertEqual((self.root / "file").read_bytes(), b"old!!!")

    def test_batch_in_a_removed_directory_fails(self):
        (self.root / "gone").mkdir()
        lapsefs = self.enter(client.Client(self.root / "gone"))
        lapsefs.apply(Op(PUT, "first"), Op(UNLINK, "first"))
        (self.root / "gone").rmdir()
        with self.assertErrno(errno.ENOENT):
            lapsefs.apply(Op(PUT, "new"))
        self.assertHolds(self.files)

    def test_concurrent_adds_never_conflict_and_each_fetches_its_own_sum(self):
        def add():
            return [self.apply(Op(ADD, "counter", 1, flags=FETCH))[0].data for _ in range(100)]
        sums = [value for child in [self.child(add) for _ in range(6)] for value in child.result()]
        self.assertEqual(sorted(sums), list(range(1, 601)))
        self.assertHolds({**self.files, "counter": struct.pack("<q", 600)})

    def test_compare_and_write_has_one_winner(self):
        def claim(name):
            try:
                return self.apply(Op(COMPARE, "file", b"old"), Op(PUT, "file", name))[1].data
            except OSError as error:
                return error.errno
        claims = [child.result() for child in [self.child(claim, b"%d" % n) for n in range(6)]]
        claims.remove((self.root / "file").read_bytes())
        self.assertEqual(claims, [errno.ECANCELED] * 5)


class HugeBatches(BatchTestCase):
    def test_sizes_on_both_sides_of_one_ioctl_are_one_commit_each(self):
        edge = ioctls.SIZE_MAX - len(ioctls.Batch(Op(PUT, "file")).data)
        for length in (*range(edge - 2, edge + 3), 2 * ioctls.SIZE_MAX, 5 * MIB):
            data, before = noise(length, length), self.lapsefs.status()["commit"]
            self.assertEqual(self.apply(Op(PUT, "file", data))[0].result, length)
            self.assertEqual(self.lapsefs.status()["commit"], before + 1)
            self.assertEqual(self.apply(Op(READ, "file", length=length))[0].data, data)
        self.assertHolds({**self.files, "file": data})

    def test_last_of_many_operations_undoes_them_all(self):
        ops = [Op(PUT, f"dir/{number}", b"x" * (number % 99)) for number in range(10_000)]
        with self.assertUnchanged(), self.assertErrno(errno.ECANCELED):
            self.apply(*ops, Op(ABSENT, "dir/0"))
        self.assertEqual([op.result for op in ops], [len(op.data) for op in ops])

    def test_threads_on_one_handle_never_see_or_leave_half_of_one(self):
        def work(letter):
            for _ in range(15):
                self.apply(*(Op(PUT, name, letter * 30_000) for name in "ab"), flags=NOSYNC)
                reads = self.apply(*(Op(READ, name, length=30_000) for name in "ab"))
                self.assertEqual(reads[0].data + reads[1].data, reads[0].data[:1] * 60_000)
        with concurrent.futures.ThreadPoolExecutor(4) as pool:
            list(pool.map(work, (b"1", b"2", b"3", b"4")))

    def test_buffer_is_run_and_read_back_through_the_raw_ioctls(self):
        fd, batch = self.handle(), ioctls.Batch(Op(ADD, "counter", 3), Op(ADD, "counter", 4))
        ioctls.put_buffer(fd, batch.data[:50])
        buffer_id = ioctls.put_buffer(fd, batch.data[50:], 50)
        ioctls.call(self.writer(), ioctls.APPLY_BUFFER, id=buffer_id)
        size, batch.data = len(batch.data), ioctls.get_buffer(fd, 1000)
        self.assertEqual((len(batch.data), batch.payload(1)), (size, struct.pack("=q", 7)))
        self.assertEqual(ioctls.HEADER.unpack(batch.data)["commit"],
                         self.lapsefs.status()["commit"])


class JoinedBatches(BatchTestCase):
    def test_batch_in_a_view_is_committed_or_aborted_with_it(self):
        large = noise(100_000)
        for commits in (False, True):
            with self.begin() as transaction:
                with self.assertUnchanged():
                    self.join(transaction).apply(Op(PUT, "file", large))
                    self.enter(client.Client(transaction / "dir")).apply(Op(APPEND, "inner", b"!"))
                if commits:
                    transaction.commit()
        self.assertHolds({**self.files, "file": large, "dir/inner": b"inner!"})

    def test_batch_and_ordinary_calls_see_each_other_despite_the_views_caches(self):
        transaction = self.begin()
        (transaction / "file").write_bytes(b"call")
        pages = self.map(transaction / "counter")
        self.assertEqual(pages[:] + (transaction / "dir/inner").read_bytes(), bytes(8) + b"inner")
        self.assertEqual((os.listdir(transaction / "dir"), (transaction / "new").exists()),
                         (["inner"], False))
        self.join(transaction).apply(Op(COMPARE, "file", b"call"), Op(APPEND, "file", b"+batch"),
                                     Op(ADD, "counter", 1), Op(RENAME, "dir/inner", target="new"))
        self.assertEqual((pages[0], (transaction / "dir/inner").exists()), (1, False))
        self.assertEqual(contents(transaction.path), {"file": b"call+batch", "new": b"inner",
                                                      "counter": pages[:], "dir": None})

    def test_batch_sees_and_keeps_what_was_written_through_a_mapping(self):
        transaction = self.begin()
        self.map(transaction / "file")[0] = ord("O")
        self.join(transaction).apply(Op(COMPARE, "file", b"Old"), Op(WRITE, "file", b"D", offset=2))
        transaction.commit()
        self.assertHolds({**self.files, "file": b"OlD"})

    def test_failed_batch_undoes_itself_alone(self):
        transaction = self.begin()
        (transaction / "file").write_bytes(b"k" * 3 * BLOCK)
        with self.assertErrno(errno.ECANCELED):
            self.join(transaction).apply(
                Op(WRITE, "file", b"lost"), Op(TRUNCATE, "file", offset=1), Op(MKDIR, "lost"),
                Op(PUT, "lost/large", bytes(MIB)), Op(UNLINK, "dir/inner"), Op(EXISTS, "absent"))
        transaction.commit()
        self.assertHolds({**self.files, "file": b"k" * 3 * BLOCK})

    def test_what_a_batch_read_is_validated_even_if_it_failed(self):
        for expected in (b"old", b"not"):
            (self.root / "file").write_bytes(b"old")
            transaction = self.begin()
            try:
                self.join(transaction).apply(Op(COMPARE, "file", expected))
            except OSError as error:
                self.assertEqual((expected, error.errno), (b"not", errno.ECANCELED))
            (transaction / "witness").touch()
            transacting.write_at(self.root / "file", 0, b"not")
            with self.assertErrno(errno.EAGAIN):
                transaction.commit()

    def test_batch_that_waits_in_a_locking_transaction_is_applied_once(self):
        holder, transaction = self.begin(), self.begin(LOCKING)
        holder.lock("counter")
        joined = self.join(transaction)
        batch = self.waiting(joined.apply, Op(APPEND, "file", b"!"), Op(ADD, "counter", 1))
        self.join(holder).apply(Op(ADD, "counter", 1))
        holder.commit()
        batch.result()
        transaction.commit()
        self.assertHolds({**self.files, "file": b"old!", "counter": struct.pack("<q", 2)})
