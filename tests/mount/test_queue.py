"""Queues: batches in flight through shared memory."""

import errno
import mmap
import os
import random
import resource
import select
import signal
import socket
import struct
import threading
import time

import client
import harness
import ioctls
import transacting
from client import ADD, APPEND, COMPARE, CREATE, FETCH, NOSYNC, PUT, READ, RENAME, WRITE, Op
from harness import ALICE, BUILD, MIB, run, wait_until
from machine import libc

CLONE_NEWNS, CLONE_NEWNET = 0x20000, 0x40000000


def increment():
    return Op(ADD, "n", 1, flags=CREATE | FETCH)


class Base(transacting.TestCase):
    def queue(self, depth=64, folder=None):
        with client.Client(folder or self.root) as lapsefs:
            return self.enter(lapsefs.queue(depth))

    def count(self):
        return struct.unpack("q", (self.root / "n").read_bytes())[0]

    def assertServes(self):
        queue = self.queue()
        queue.submit(Op(PUT, "proof", b"of life"))
        self.assertEqual(queue.drain(), [0])
        self.assertEqual((self.root / "proof").read_bytes(), b"of life")


class Batches(Base):
    def test_batches_run_and_are_reaped_in_order_each_with_its_own_commit(self):
        queue, ops, done = self.queue(50), [increment() for _ in range(500)], []
        for number, op in enumerate(ops):
            if number - len(done) == 50:
                with self.assertErrno(errno.EAGAIN):
                    queue.submit(increment())
                done += queue.reap(7)
            queue.submit(op)
        while len(done) < len(ops):
            done += queue.reap()
        first = done[0][2]
        self.assertEqual(done, [(n + 1, 0, first + n) for n in range(500)])
        self.assertEqual([op.data for op in ops], list(range(1, 501)))
        self.assertEqual(queue.reap(), [])

    def test_failure_changes_nothing_and_does_not_stop_the_next(self):
        queue = self.queue()
        failing = Op(PUT, "a", b"lost"), Op(COMPARE, "a", b"other"), Op(PUT, "b")
        read = Op(READ, "a", length=9)
        queue.submit(Op(PUT, "a", b"kept"))
        queue.submit(*failing)
        queue.submit(Op(PUT, "../out"))
        queue.submit(read, flags=NOSYNC)
        self.assertEqual(queue.drain(), [0, errno.ECANCELED, errno.EXDEV, 0])
        self.assertEqual([op.result for op in failing], [4, -errno.ECANCELED, -errno.ECANCELED])
        self.assertEqual(read.data, b"kept")

    def test_batches_of_every_size_wrap_around_the_memory_intact(self):
        queue, chance, sent = self.queue(8), random.Random(1), bytearray()
        with self.assertErrno(errno.EMSGSIZE):
            queue.submit(Op(PUT, "log", bytes(MIB)))
        while len(sent) < 12 * MIB:
            data = chance.randbytes(chance.choice((10, 3000, 200_000, MIB - 200)))
            try:
                queue.submit(Op(APPEND, "log", data, flags=CREATE))
                sent += data
            except BlockingIOError:
                self.assertEqual(queue.reap(1)[0][1], 0)
        queue.close()
        self.assertTrue((self.root / "log").read_bytes() == sent)

    def test_what_was_reaped_survives_a_kill_and_the_rest_is_a_prefix(self):
        queue, acknowledged = self.queue(), 0
        for _ in range(64):
            queue.submit(increment())
        for _ in range(1000):
            acknowledged += queue.reap(1)[0][1] == 0
            queue.submit(increment())
        os.kill(self.store.pid, signal.SIGKILL)
        results = queue.drain()
        acknowledged += results.count(0)
        self.assertEqual(results, sorted(results))
        self.assertLessEqual(set(results), {0, errno.ENOTCONN})
        with self.assertErrno(errno.ENOTCONN):
            queue.submit(increment())
            self.assertEqual(queue.drain(), [errno.ENOTCONN])
            queue.reap()
        queue.close()
        self.crash()
        self.assertTrue(acknowledged <= self.count() <= 1064)

    def test_no_unanswered_batch_is_reaped_as_a_success_however_few_are_asked_for(self):
        queue = self.queue()
        os.kill(self.store.pid, signal.SIGSTOP)
        wait_until(lambda: transacting.process_status(self.store.pid, "State") == "T", "the stop")
        ops = [increment() for _ in range(20)]
        for op in ops:
            queue.submit(op)
        os.kill(self.store.pid, signal.SIGKILL)
        results = [result for most in (1, 7, 1, 11) for _, result, _ in queue.reap(most)]
        self.assertEqual(results, [errno.ENOTCONN] * 20)
        self.assertEqual({op.result for op in ops}, {-errno.ECANCELED})
        queue.close()
        self.crash()
        self.assertFalse((self.root / "n").exists())

    def test_reaped_batch_is_in_the_kernels_caches_and_sees_a_mapping(self):
        (self.root / "f").write_bytes(b"old" + bytes(5000))
        queue, mapping, read = self.queue(), self.map(self.root / "f"), Op(READ, "f", length=3)
        queue.submit(Op(WRITE, "f", b"new"))
        queue.drain()
        self.assertEqual(mapping[:3], b"new")
        mapping[:3] = b"map"
        queue.submit(read)
        queue.drain()
        self.assertEqual(read.data, b"map")

    def test_batch_never_overtakes_the_write_back_of_a_mapping(self):
        (self.root / "f").write_bytes(bytes(4))
        queue, mapping = self.queue(), self.map(self.root / "f")

        def keep_busy():
            while True:
                os.statvfs(self.root)
        for number in range(600):
            if number >= 300 and number % 50 == 0:
                self.background(keep_busy)
            mapping[:] = stored = b"%04d" % number
            queue.submit(Op(COMPARE, "f", stored))
            self.assertEqual(queue.drain(), [0])

    def test_write_replaces_what_was_stored_through_a_mapping_before_it(self):
        (self.root / "f").write_bytes(b"old")
        queue, mapping = self.queue(), self.map(self.root / "f")
        mapping[:] = b"map"
        queue.submit(Op(WRITE, "f", b"odd"))
        self.assertEqual(queue.drain(), [0])
        self.assertEqual(mapping[:], b"odd")

    def test_rename_commits_what_was_stored_through_a_mapping_before_it(self):
        (self.root / "draft").write_bytes(bytes(3))
        queue, mapping = self.queue(), self.map(self.root / "draft")
        mapping[:] = b"map"
        queue.submit(Op(RENAME, "draft", target="final"))
        self.assertEqual(queue.drain(), [0])
        self.crash()
        self.assertEqual(transacting.contents(self.root), {"final": b"map"})

    def test_waiting_batch_of_a_killed_client_does_not_overwrite_later_work(self):
        (self.root / "f").write_bytes(b"old")
        holder, submitted = self.begin(), transacting.shared_integers(1)
        holder.lock("f")

        def submit():
            queue = self.queue()
            queue.submit(Op(PUT, "f", b"dead"))
            submitted[0] = True
            queue.drain()
        child = self.child(submit)
        wait_until(lambda: submitted[0], "the batch")
        self.assertWaiting(child)
        child.kill()
        (self.root / "f").write_bytes(b"later")
        holder.abort()
        wait_until(lambda: self.lapsefs.status()["queues_open"] == 0, "the queue to go")
        self.assertEqual((self.root / "f").read_bytes(), b"later")

    def test_no_batch_begins_after_its_client_has_died(self):
        def flood():
            queue = self.queue(1024)
            batch = [increment() for _ in range(20)]
            os.kill(self.store.pid, signal.SIGSTOP)
            try:
                for _ in range(1024):
                    queue.submit(*batch, flags=NOSYNC)
            finally:
                os.kill(self.store.pid, signal.SIGCONT)
            queue.reap(1)
        self.child(flood).result()
        seen = self.count()
        wait_until(lambda: self.lapsefs.status()["queues_open"] == 0, "the queue to go")
        self.assertEqual(self.count(), seen)

    def test_batch_that_waits_for_a_lock_holds_up_only_its_own_queue(self):
        holder, queue = self.begin(), self.queue()
        holder.lock("n")
        queue.submit(increment())
        queue.submit(Op(PUT, "later"))
        self.assertServes()
        self.assertEqual(queue.reap(timeout_ms=50), [])
        self.assertFalse((self.root / "later").exists())
        holder.abort()
        self.assertEqual(queue.drain(), [0, 0])

    def test_queue_in_a_view_joins_its_transaction(self):
        transaction = self.begin()
        queue = self.queue(folder=transaction.path)
        tag = queue.submit(Op(PUT, "a", b"x"))
        self.assertEqual(queue.reap(), [(tag, 0, 0)])
        self.assertFalse((self.root / "a").exists())
        transaction.commit()
        queue.submit(Op(PUT, "b"))
        self.assertEqual(queue.drain(), [errno.ESTALE])
        self.assertEqual(transacting.contents(self.root), {"a": b"x"})

    def test_descriptor_is_readable_while_a_batch_can_be_reaped(self):
        queue = self.queue()
        for _ in range(200):
            for _ in range(3):
                queue.submit(increment(), flags=NOSYNC)
            reaped = 0
            while reaped < 3:
                self.assertTrue(select.select([queue], [], [], 10)[0], "a wake-up was lost")
                reaped += len(queue.reap(1, 0))
        self.lapsefs.sync()
        queue.reap(1, 0)
        self.assertFalse(select.select([queue], [], [], 0.05)[0])

    def test_idle_queue_lets_the_daemon_sleep(self):
        self.assertServes()
        self.lapsefs.checkpoint()

        def is_still():
            before = transacting.process_status(self.store.pid, "voluntary_ctxt_switches")
            time.sleep(0.3)
            return (transacting.process_status(self.store.pid, "State"), before) == \
                ("S", transacting.process_status(self.store.pid, "voluntary_ctxt_switches"))
        wait_until(is_still, "the daemon to sleep")

    def test_example_acknowledges_every_line_in_order(self):
        lines = "".join(f"line {number}\n" for number in range(3000)) + "unended"
        result = run(BUILD / "examples/journal", self.root, input=lines)
        self.assertEqual(result.stdout.split(), [str(number) for number in range(1, 3002)])
        self.assertHolds({"journal": lines.encode(), "count": struct.pack("q", 3001)})


class Credentials(Base):
    def setUp(self):
        harness.require_root()
        super().setUp()
        self.root.chmod(0o777)
        (self.root / "roots").touch(0o600)

    def test_queue_keeps_the_credentials_umask_and_limit_that_it_was_opened_with(self):
        def use():
            os.umask(0o077)
            resource.setrlimit(resource.RLIMIT_FSIZE, (100, resource.RLIM_INFINITY))
            os.seteuid(ALICE.uid)
            queue = self.queue()
            os.seteuid(0)
            os.umask(0)
            resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
            for op in Op(PUT, "roots", b"x"), Op(PUT, "new"), Op(PUT, "large", bytes(101)):
                queue.submit(op)
            return queue.drain()
        self.assertEqual(self.child(use).result(), [errno.EACCES, 0, errno.EFBIG])
        status = (self.root / "new").stat()
        self.assertEqual((status.st_uid, status.st_mode & 0o777), (ALICE.uid, 0o600))

    def test_queue_through_a_read_only_mount_only_reads(self):
        (self.tmp / "ro").mkdir()
        run("mount", "--bind", "-o", "ro", self.root, self.tmp / "ro")
        self.addCleanup(run, "umount", self.tmp / "ro")
        queue = self.queue(folder=self.tmp / "ro")
        with self.assertErrno(errno.EROFS):
            queue.submit(Op(PUT, "new"))
        queue.submit(Op(READ, "roots", length=1))
        self.assertEqual(queue.drain(), [0])

    def cover(self):
        """Enters a mount namespace in which the store's "dir/hidden" is under a mount."""
        libc("unshare", CLONE_NEWNS)
        libc("mount", b"none", self.root / "dir", b"tmpfs", 0, None)

    def test_queue_meets_the_mounts_of_the_thread_that_opened_it(self):
        transacting.populate(self.root, {"dir/hidden": b"secret"})

        def use(results):
            self.cover()
            queue = self.queue()
            queue.submit(Op(READ, "dir/hidden", length=6))
            results += queue.drain()

        def in_a_thread():
            results = []
            thread = threading.Thread(target=use, args=(results,))
            thread.start()
            thread.join()
            return results
        self.assertEqual(self.child(in_a_thread).result(), [errno.EXDEV])

    def test_queue_does_not_pass_under_mounts_once_its_opener_has_gone(self):
        transacting.populate(self.root, {"dir/hidden": b"secret"})
        state = transacting.shared_integers(2)

        def open_and_leave():
            self.cover()
            queue = self.queue()
            if os.fork() == 0:
                try:
                    wait_until(lambda: state[0], "the opener's end")
                    queue.submit(Op(READ, "dir/hidden", length=6))
                    state[1] = queue.drain()[0] or -1
                finally:
                    os._exit(0)
        self.child(open_and_leave).result()
        state[0] = True
        self.assertEqual(wait_until(lambda: state[1], "the result"), errno.ESRCH)

    def test_client_in_another_network_namespace_is_served(self):
        self.child(lambda: (libc("unshare", CLONE_NEWNET), self.assertServes())).result()


class RawQueue:
    """A queue without the library, so that it can be misused."""

    SUBMITTED, COMPLETED, ENTRIES, BATCHES = 0, 64, 128, 1024

    def __init__(self, fd, depth=8, size=65536):
        name = os.urandom(16)
        with socket.socket(socket.AF_UNIX) as listener:
            listener.bind(b"\0lapsefs-queue-" + name.hex().encode())
            listener.listen()
            ioctls.call(fd, ioctls.QUEUE, depth=depth, bytes=size, name=name)
            self.socket = listener.accept()[0]
        self.memory_fd, self.bell = socket.recv_fds(self.socket, 8, 2)[1]
        self.memory, self.depth, self.submitted = mmap.mmap(self.memory_fd, size), depth, 0

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.memory.close()
        self.socket.close()
        os.close(self.memory_fd)
        os.close(self.bell)

    def word(self, at):
        return struct.unpack_from("i", self.memory, at)[0]

    def announce(self, submitted):
        self.submitted = submitted
        memoryview(self.memory)[:4].cast("I")[0] = submitted
        os.eventfd_write(self.bell, 1)

    def submit(self, batch, at=BATCHES, size=None):
        self.memory[self.BATCHES:self.BATCHES + len(batch)] = batch
        entry = self.ENTRIES + 16 * (self.submitted % self.depth)
        struct.pack_into("IIiI", self.memory, entry, at, len(batch) if size is None else size, 1, 0)
        self.announce(self.submitted + 1)
        return entry

    def result(self, *arguments, **options):
        entry = self.submit(*arguments, **options)
        wait_until(lambda: self.word(self.COMPLETED) == self.submitted, "a completion")
        return -self.word(entry + 8)


PUT_A = bytes(ioctls.Batch(Op(PUT, "a", b"hi")).data)


class Misuse(Base):
    options = "memory=64M"

    def test_bad_shapes_and_entries_are_refused(self):
        for depth, size in (0, 65536), (3, 65536), (2048, MIB), (8, 200), (8, 32 * MIB):
            with self.assertErrno(errno.EINVAL):
                RawQueue(self.writer(), depth, size)
        with self.assertErrno(errno.EHOSTUNREACH):
            ioctls.call(self.writer(), ioctls.QUEUE, depth=8, bytes=65536)
        queue = self.enter(RawQueue(self.writer()))
        for at, size in (0, 92), (65500, 92), (2**32 - 1, 92), (1024, 2**32 - 1), (1024, 0):
            self.assertEqual(queue.result(PUT_A, at, size), errno.EINVAL)
        self.assertEqual(queue.result(PUT_A), 0)
        self.assertEqual(self.enter(RawQueue(self.handle())).result(PUT_A), errno.EBADF)

    def test_count_beyond_the_depth_closes_that_queue(self):
        queue = self.enter(RawQueue(self.writer()))
        queue.announce(9)
        self.assertEqual(queue.socket.recv(1), b"")
        self.assertServes()

    def test_client_cannot_shrink_the_memory_or_send_to_the_daemon(self):
        queue = self.enter(RawQueue(self.writer()))
        with self.assertErrno(errno.EPERM):
            os.ftruncate(queue.memory_fd, 0)
        with self.assertErrno(errno.EPIPE):
            queue.socket.send(b"x")

    def test_scribbling_flooding_and_dying_clients_harm_only_themselves(self):
        (self.root / "own").mkdir()
        (self.root / "others").write_text("safe")
        writer = self.writer(self.root / "own")

        def scribble(seed):
            chance = random.Random(seed)
            while True:
                with RawQueue(writer) as queue:
                    for _ in range(300):
                        queue.submit(PUT_A)
                        queue.memory[chance.randrange(4, 1024 + len(PUT_A))] = chance.randrange(256)

        def flood():
            queue = self.queue(1024, self.root / "own")
            while True:
                try:
                    queue.submit(increment(), flags=NOSYNC)
                except BlockingIOError:
                    queue.reap()
        clients = [self.child(scribble, 1), self.child(scribble, 2), self.child(flood)]
        wait_until((self.root / "own/n").exists, "the flood")
        for number in range(100):
            self.lapsefs.apply(Op(PUT, "plain", b"%d" % number))
        self.assertServes()
        for child in clients:
            self.assertFalse(transacting.has_ended(child.pid))
            child.kill()
        wait_until(lambda: self.lapsefs.status()["queues_open"] == 1, "their queues to go")
        self.assertEqual((self.root / "others").read_text(), "safe")

    def test_queues_are_limited_in_number_and_in_memory(self):
        handle = self.handle()
        with RawQueue(handle, size=16 * MIB), self.assertErrno(errno.ENOMEM):
            RawQueue(handle)
        for _ in range(64):
            self.enter(RawQueue(handle))
        with self.assertErrno(errno.EMFILE):
            RawQueue(handle)
