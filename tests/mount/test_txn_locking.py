"""Locks make transactions wait in turn, never for ever, and never make a plain call wait."""

import ctypes
import errno
import os
import signal
import time

import client
import harness
import ioctls
import transacting
from client import APPEND, LOCKING, NOSYNC, PUT, READ, READ_ONLY, WRITE, Op
from transacting import BLOCK, append, contents, read_at, write_at


class LockingTestCase(transacting.TestCase):
    options = "lock_timeout=600000"  # longer than the watchdog, so a wrong wait fails the test
    files = {"a": b"a", "b": b"b", "c": b"c", "blocks": b"." * 4 * BLOCK, "dir/inner": b"inner"}

    def holding(self, *paths, flags=LOCKING, lock_timeout_ms=0):
        transaction = self.begin(flags, lock_timeout_ms)
        for path in paths:
            transaction.lock(path)
        return transaction


class Queueing(LockingTestCase):
    def test_waiters_are_served_in_the_order_that_they_came(self):
        def sign(letter):
            transaction = self.holding("a")
            append(transaction / "a", letter)
            transaction.commit()
        holder = self.holding("a")
        waiters = [self.waiting(sign, letter) for letter in (b"1", b"2", b"3", b"4")]
        holder.commit()
        for waiter in waiters:
            waiter.result()
        self.assertEqual((self.root / "a").read_bytes(), b"a1234")

    def test_reader_waits_for_a_writer_and_then_sees_its_commit(self):
        for change, look, expected in [
            (lambda view: write_at(view / "a", 0, b"A"), lambda v: read_at(v / "a", 0, 9), b"A"),
            (lambda view: append(view / "b", b"b"), lambda v: (v / "b").stat().st_size, 2),
            (lambda view: (view / "new").touch(), lambda v: (v / "new").exists(), True),
            (lambda view: (view / "dir/inner").unlink(), lambda v: os.listdir(v / "dir"), []),
        ]:
            writer, reader = self.begin(LOCKING), self.begin(LOCKING)
            change(writer.path)
            waiter = self.waiting(look, reader.path)
            writer.commit()
            self.assertEqual(waiter.result(), expected)
            (reader / "witness").write_bytes(b"x")
            reader.commit()

    def test_readers_share_a_lock_and_a_writer_waits_for_the_last(self):
        readers = [self.begin(LOCKING), self.begin(LOCKING)]
        for reader in readers:
            self.assertEqual((reader / "a").read_bytes(), b"a")
        writer = self.waiting(self.apply, Op(WRITE, "a", b"A"))
        readers[0].commit()
        self.assertWaiting(writer)
        readers[1].abort()
        self.assertEqual(writer.result(), [1])

    def test_new_reader_does_not_overtake_a_waiting_writer(self):
        first, writer, second = (self.begin(LOCKING) for _ in range(3))
        (first / "a").read_bytes()
        writing = self.waiting(write_at, writer / "a", 0, b"A")
        reading = self.waiting((second / "a").read_bytes)
        first.commit()
        writing.result()
        writer.commit()
        self.assertEqual(reading.result(), b"A")

    def test_locks_are_as_fine_as_conflicts(self):
        transactions = [self.begin(LOCKING), self.begin(LOCKING)]
        for index, transaction in enumerate(transactions):
            old = read_at(transaction / "blocks", index * BLOCK, 1)
            write_at(transaction / "blocks", index * BLOCK, old + b"x")
            (transaction / f"dir/{index}").mkdir()
        for transaction in transactions:
            transaction.commit()
        self.assertEqual((self.root / "blocks").read_bytes().count(b".x"), 2)
        self.assertEqual(sorted(os.listdir(self.root / "dir")), ["0", "1", "inner"])

    def test_transactions_that_lock_first_never_retry(self):
        def count(flags):
            for _ in range(50):
                transaction = self.holding("counter", flags=flags)
                value = int((transaction / "counter").read_text())
                (transaction / "counter").write_text(str(value + 1))
                transaction.commit()
        (self.root / "counter").write_text("0")
        for child in [self.child(count, flags) for flags in (0, NOSYNC, LOCKING, LOCKING | NOSYNC)]:
            child.result()
        self.assertEqual((self.root / "counter").read_text(), "200")
        self.assertEqual(self.lapsefs.status()["conflicts"], 0)

    def test_lock_does_not_refresh_a_snapshot_whose_reads_are_out_of_date(self):
        transaction = self.begin()
        seen = (transaction / "b").read_bytes()
        self.apply(Op(WRITE, "a", b"A"), Op(WRITE, "b", b"B"))
        transaction.lock("a")
        self.assertEqual(seen + (transaction / "a").read_bytes(), b"ba")
        write_at(transaction / "a", 0, seen)
        with self.assertErrno(errno.EAGAIN):
            transaction.commit()

    def test_locks_are_released_before_the_commit_is_durable(self):
        self.lapsefs.sync()
        self.crash(self.options + ",commit=30000")
        holder = self.holding("a", flags=LOCKING | NOSYNC)
        write_at(holder / "a", 0, b"A")
        commit = holder.commit()
        follower = self.holding("a")
        self.assertEqual((follower / "a").read_bytes(), b"A")
        self.assertLess(self.lapsefs.status()["durable_commit"], commit)
        follower.commit()
        self.assertGreaterEqual(self.lapsefs.status()["durable_commit"], commit,
                                "a reader's commit waits until what it read is durable")


class WhoWaits(LockingTestCase):
    def test_batch_waits_and_then_runs_on_the_holders_result(self):
        holder = self.holding("a")
        append(holder / "a", b"1")
        batch = self.waiting(self.apply, Op(APPEND, "b", b"2"), Op(APPEND, "a", b"2"))
        self.assertEqual(contents(self.root), self.files)
        holder.commit()
        batch.result()
        self.assertHolds({**self.files, "a": b"a12", "b": b"b2"})

    def test_batch_waits_for_a_lock_on_an_absent_name_and_for_a_listing(self):
        for claim in (lambda t: t.lock("dir/new"), lambda t: os.listdir(t / "dir")):
            holder = self.begin(LOCKING)
            claim(holder)
            batch = self.waiting(self.apply, Op(PUT, "dir/new"))
            holder.abort()
            batch.result()
            (self.root / "dir/new").unlink()

    def test_optimistic_commit_waits_and_succeeds_if_the_holder_aborts(self):
        holder, optimist = self.holding("a"), self.begin()
        append(optimist / "a", b"2")
        commit = self.waiting(optimist.commit)
        self.assertEqual((self.root / "a").read_bytes(), b"a")
        holder.abort()
        commit.result()
        self.assertEqual((self.root / "a").read_bytes(), b"a2")

    def test_optimistic_commit_waits_and_conflicts_if_the_holder_commits(self):
        holder, optimist = self.begin(LOCKING), self.begin()
        append(holder / "a", b"1")
        append(optimist / "a", b"2")
        commit = self.waiting(optimist.commit)
        holder.commit()
        with self.assertErrno(errno.EAGAIN):
            commit.result()
        self.assertEqual((self.root / "a").read_bytes(), b"a1")

    def test_plain_calls_wait_for_neither_holders_nor_waiters(self):
        holder = self.holding("a", "b", "new", "dir")
        write_at(holder / "a", 0, b"A")
        os.listdir(holder.path)
        batch = self.waiting(self.apply, Op(APPEND, "a", b"2"), Op(PUT, "new"))
        self.assertEqual(contents(self.root), self.files)
        append(self.root / "a", b"1")
        os.fsync(self.open(self.root / "a"))
        (self.root / "b").rename(self.root / "new")
        (self.root / "dir").chmod(0o700)
        self.lapsefs.checkpoint()
        with self.assertErrno(errno.EAGAIN):
            holder.commit()
        batch.result()
        self.assertEqual((self.root / "a").read_bytes(), b"a12")

    def assertReturns(self, function, *arguments):
        child = self.child(function, *arguments)
        harness.wait_until(lambda: transacting.has_ended(child.pid), "the call to return", 5)
        return child.result()

    def test_rename_between_directories_does_not_wait_for_one_that_waits_for_a_lock(self):
        """The kernel runs such renames one at a time on a whole mount, views included."""
        for stopped, claim in [("at its rename", lambda holder: (holder / "a").stat()),
                               ("at its lookup", lambda holder: holder.lock("a"))]:
            with self.subTest(stopped), self.begin(LOCKING) as mover, self.begin(LOCKING) as holder:
                claim(holder)
                self.settle(self.child((mover / "a").rename, mover / "dir/a"))
                for source, target in [("b", "dir/b"), ("dir/b", "b")]:
                    self.assertReturns((self.root / source).rename, self.root / target)
                self.assertReturns((holder / "c").rename, holder / "dir/c")

    def test_plain_read_does_not_wait_behind_many_reads_that_wait_for_a_lock(self):
        """The kernel has only so many reads of pages under way on a mount."""
        holder = self.begin(LOCKING)
        middle = 20 * BLOCK  # where the kernel reads in the background
        for name in ("hot", "other"):
            (self.root / name).write_bytes(b"." * 100 * BLOCK)
        write_at(holder / "hot", middle, b"A")
        waiters = [self.child(read_at, self.begin(LOCKING) / "hot", middle, 1) for _ in range(80)]
        self.assertWaiting(waiters[-1])
        os.posix_fadvise(self.open(self.root / "other"), 0, 0, os.POSIX_FADV_DONTNEED)
        with holder:
            self.assertEqual(self.assertReturns(read_at, self.root / "other", middle, 1), b".")

    def test_snapshots_do_not_wait(self):
        write_at(self.holding("a") / "a", 0, b"A")
        for flags in (0, READ_ONLY):
            snapshot = self.begin(flags)
            self.assertEqual(contents(snapshot.path), self.files)
            snapshot.commit()
        self.assertEqual(self.apply(Op(READ, "a", length=1), flags=READ_ONLY)[0].data, b"a")

    def test_lock_is_refused_outside_the_view_and_in_a_read_only_transaction(self):
        transaction = self.enter(client.Client(self.root / "dir")).begin()
        for path, error in [("../a", errno.EXDEV), ("/a", errno.EXDEV), ("no/such", errno.ENOENT)]:
            with self.subTest(path), self.assertErrno(error):
                transaction.lock(path)
        transaction.commit()
        with self.assertErrno(errno.EROFS):
            self.begin(READ_ONLY).lock("a")


class Deadlocks(LockingTestCase):
    def test_the_wait_that_closes_a_cycle_gets_edeadlk_and_the_rest_go_on(self):
        def finish(transaction, path):
            transaction.lock(path)
            append(transaction / path, b"!")
            transaction.commit()
        for paths in ("ab", "abc"):
            *others, victim = [self.holding(path) for path in paths]
            append(victim / paths[-1], b"lost")
            waiters = [self.waiting(finish, *pair) for pair in zip(others, paths[1:])]
            with self.assertErrno(errno.EDEADLK):
                victim.lock("a")
            self.assertEqual(victim.error(), errno.EDEADLK)
            for call in ((victim / "new").touch, victim.commit):
                with self.assertErrno(errno.EDEADLK):
                    call()
            for waiter in waiters:
                waiter.result()
        self.assertHolds({**self.files, "b": b"b!!", "c": b"c!"})

    def test_two_readers_that_both_write_get_one_edeadlk(self):
        first, second = self.begin(LOCKING), self.begin(LOCKING)
        self.assertEqual((first / "a").read_bytes(), (second / "a").read_bytes())
        waiter = self.waiting(write_at, first / "a", 0, b"1")
        with self.assertErrno(errno.EDEADLK):
            write_at(second / "a", 0, b"2")
        second.abort()
        waiter.result()
        first.commit()
        self.assertEqual((self.root / "a").read_bytes(), b"1")

    def test_commits_that_wait_for_each_other_get_one_edeadlk(self):
        first, second = self.holding("a", flags=0), self.holding("b", flags=0)
        write_at(first / "b", 0, b"1")
        write_at(second / "a", 0, b"2")
        waiter = self.waiting(first.commit)
        with self.assertErrno(errno.EDEADLK):
            second.commit()
        waiter.result()
        self.assertHolds({**self.files, "b": b"1"})

    def test_waiting_batch_causes_no_deadlock(self):
        holder = self.holding("b")
        batch = self.waiting(self.apply, Op(APPEND, "a", b"2"), Op(APPEND, "b", b"2"))
        append(holder / "a", b"1")
        holder.commit()
        batch.result()
        self.assertHolds({**self.files, "a": b"a12", "b": b"b2"})


class EndsOfAWait(LockingTestCase):
    def calls_that_wait(self):
        """Each changes or reads `a`, which the caller has locked."""
        def commit():
            transaction = self.begin()
            write_at(transaction / "a", 0, b"x")
            transaction.commit()

        def in_a_view():
            with self.begin(LOCKING) as transaction:
                harness.libc("truncate", transaction / "a", 0)  # os.truncate could retry EINTR
        return {"lock": lambda: self.begin().lock("a"), "commit": commit, "in a view": in_a_view,
                "batch": lambda: self.apply(Op(WRITE, "b", b"x"), Op(WRITE, "a", b"x")),
                "large batch": lambda: self.apply(Op(PUT, "a", bytes(100_000)))}

    def test_every_wait_ends_at_the_mounts_timeout(self):
        self.lapsefs.sync()
        self.crash("lock_timeout=100")
        self.holding("a")
        for name, call in self.calls_that_wait().items():
            start = time.monotonic()
            with self.subTest(name), self.assertUnchanged(), self.assertErrno(errno.ETIMEDOUT):
                call()
            self.assertGreater(time.monotonic() - start, 0.09)

    def test_transaction_goes_on_after_an_explicit_lock_times_out(self):
        holder, impatient = self.holding("a"), self.holding("b", lock_timeout_ms=50)
        with self.assertErrno(errno.ETIMEDOUT):
            impatient.lock("a")
        holder.abort()
        append(impatient / "a", b"!")
        impatient.commit()
        self.assertEqual((self.root / "a").read_bytes(), b"a!")

    def test_ordinary_call_that_times_out_dooms_its_transaction(self):
        holder, impatient = self.holding("a"), self.begin(LOCKING, lock_timeout_ms=50)
        append(impatient / "b", b"!")
        with self.assertErrno(errno.ETIMEDOUT):
            (impatient / "a").read_bytes()
        holder.abort()
        with self.assertUnchanged(), self.assertErrno(errno.ETIMEDOUT):
            impatient.commit()

    def test_signal_interrupts_every_wait(self):
        signal.signal(signal.SIGUSR2, lambda *_: None)
        holder = self.holding("a")
        for name, call in self.calls_that_wait().items():
            waiter = self.waiting(call)
            os.kill(waiter.pid, signal.SIGUSR2)
            with self.subTest(name), self.assertErrno(errno.EINTR):
                waiter.result()
        holder.abort()
        self.assertHolds(self.files)

    def test_signal_interrupts_a_read_that_waits_for_a_block(self):
        signal.signal(signal.SIGUSR2, lambda *_: None)
        with self.begin(LOCKING) as holder:
            write_at(holder / "a", 0, b"A")
            fd = self.open(self.begin(LOCKING) / "a")
            waiter = self.waiting(harness.libc, "read", fd, ctypes.create_string_buffer(1), 1)
            os.kill(waiter.pid, signal.SIGUSR2)
            harness.wait_until(lambda: transacting.has_ended(waiter.pid), "the read to end", 5)
        with self.assertErrno(errno.EINTR):
            waiter.result()

    def test_interrupted_commit_can_be_sent_again(self):
        signal.signal(signal.SIGUSR2, lambda *_: None)
        holder, transaction = self.holding("a"), self.begin()
        write_at(transaction / "a", 0, b"x")
        waiter = self.waiting(lambda: ioctls.call(transaction.fd, ioctls.COMMIT, id=transaction.id))
        os.kill(waiter.pid, signal.SIGUSR2)
        with self.assertErrno(errno.EINTR):
            waiter.result()
        holder.abort()
        write_at(transaction / "b", 0, b"y")
        transaction.commit()
        self.assertHolds({**self.files, "a": b"x", "b": b"y"})

    def test_killed_waiter_dies_at_once_and_leaves_the_queue(self):
        holder = self.holding("a")
        for call in self.calls_that_wait().values():
            self.waiting(call).kill()
        holder.abort()
        self.holding("a", "b").commit()
        self.assertHolds(self.files)

    def test_abort_from_outside_ends_a_transactions_wait(self):
        self.holding("a")
        for wait in (lambda t: t.lock("a"), lambda t: (t / "a").read_bytes()):
            transaction = self.begin(LOCKING)
            waiter = self.waiting(wait, transaction)
            self.lapsefs.abort_id(transaction.id)
            with self.assertErrno(errno.ESRCH, errno.ESTALE, errno.ENOENT):
                waiter.result()

    def test_sigterm_aborts_waiting_transactions_and_lets_a_waiting_batch_finish(self):
        self.holding("a")
        calls = self.calls_that_wait()
        waiters = [self.waiting(calls[name]) for name in ("lock", "commit", "in a view")]
        batch = self.waiting(calls["batch"])
        self.store.daemon.terminate()
        self.store.wait_for_exit()
        for waiter in waiters:
            self.assertRaises(OSError, waiter.result)
        self.assertEqual(batch.result(), [1, 1])
        self.assertEqual(contents(self.store.mount().dir), {**self.files, "a": b"x", "b": b"x"})
