"""A transaction's view from its begin to its end, and what outlives it."""

import concurrent.futures
import contextlib
import errno
import mmap
import os
import signal
import time

import client
import harness
import ioctls
import transacting
from client import LOCKING, NOSYNC, PUT, READ_ONLY, Op
from transacting import BLOCK, contents, opened, write_at


class LifetimeTestCase(transacting.TestCase):
    files = {"file": b"." * 2 * BLOCK, "dir/inner": b"inner"}

    def open_ids(self):
        return [transaction["id"] for transaction in self.lapsefs.transactions()]

    def assertAllEnd(self):
        harness.wait_until(lambda: not self.open_ids(), "the transactions to end")


class Views(LifetimeTestCase):
    def test_threads_and_child_processes_work_in_one_transaction(self):
        transaction = self.begin()
        with concurrent.futures.ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda n: (transaction / str(n)).write_bytes(b"t"), range(40)))
        harness.run("sh", "-c", "printf c > child", cwd=transaction.path)
        self.assertEqual(contents(self.root), self.files)
        transaction.commit()
        self.assertHolds({**self.files, "child": b"c", **{str(n): b"t" for n in range(40)}})

    def test_view_is_of_the_handles_directory_wherever_that_moves(self):
        lapsefs = self.enter(client.Client(self.root / "dir"))
        (self.root / "dir").rename(self.root / "moved")
        transaction = lapsefs.begin()
        self.assertEqual(os.listdir(transaction.fd), ["inner"])
        (transaction / "new").touch()
        transaction.commit()
        self.assertEqual(sorted(os.listdir(self.root / "moved")), ["inner", "new"])

    def test_hidden_name_is_never_listed_and_cannot_be_taken(self):
        transaction = self.begin()
        for root in (self.root, transaction.path):
            self.assertEqual(sorted(os.listdir(root)), ["dir", "file"])
            hidden = root / "dir/.lapsefs"
            for take in (hidden.mkdir, hidden.rmdir, lambda: (root / "file").rename(hidden),
                         lambda: hidden.rename(root / "moved"), lambda: hidden.write_bytes(b"")):
                self.assertRaises(OSError, take)
        transaction.commit()
        self.assertHolds(self.files)

    def test_rename_and_link_do_not_cross_the_edge_of_a_view(self):
        first, second = self.begin(), self.begin()
        for call in (os.rename, os.link):
            for source, target in [(first.path, self.root), (self.root, first.path),
                                   (first.path, second.path)]:
                with self.assertErrno(errno.EXDEV):
                    call(source / "file", target / "new")

    def test_info_tells_a_view_from_the_store(self):
        inside = ioctls.IN_TRANSACTION
        for fd, flags in [(self.handle(), 0), (self.begin().fd, inside),
                          (self.begin(READ_ONLY).fd, inside | ioctls.INFO_READ_ONLY)]:
            info = ioctls.call(fd, ioctls.INFO)
            self.assertEqual((info["abi_version"], info["flags"], info["pid"]),
                             (ioctls.ABI_VERSION, flags, self.store.pid))

    def test_commit_numbers_rise_and_a_commit_is_durable_unless_nosync(self):
        self.lapsefs.sync()
        self.crash("commit=30000")
        latest = self.lapsefs.status()["commit"]
        for at_begin, at_commit in [(0, 0), (NOSYNC, 0), (0, NOSYNC), (LOCKING, 0)]:
            transaction = self.begin(at_begin)
            write_at(transaction / "file", 0, b"%d" % (latest % 10))
            reply = ioctls.call(transaction.fd, ioctls.COMMIT, id=transaction.id, flags=at_commit)
            self.assertGreater(reply["commit"], latest)
            latest = reply["commit"]
            self.assertEqual(self.lapsefs.status()["durable_commit"] >= latest,
                             NOSYNC not in (at_begin, at_commit))

    def test_open_transactions_are_listed_with_owner_age_and_size(self):
        idle, busy = self.begin(READ_ONLY), self.begin(LOCKING)
        (busy / "new").write_bytes(b"x" * 3000)
        time.sleep(0.05)
        listed = {item["id"]: item for item in self.lapsefs.transactions()}
        self.assertEqual(listed.keys(), {idle.id, busy.id})
        for transaction, flags in [(idle, READ_ONLY), (busy, LOCKING)]:
            item = listed[transaction.id]
            self.assertEqual((item["uid"], item["pid"], item["flags"] & ~ioctls.HANDOVER),
                             (os.getuid(), os.getpid(), flags))
            self.assertIn(item["age_ms"], range(45, self.timeout * 1000))
        self.assertGreaterEqual(listed[busy.id]["bytes"], listed[idle.id]["bytes"] + 3000)

    def test_changes_are_the_net_effect_and_asking_commits_nothing(self):
        transaction = self.begin()
        write_at(transaction / "file", 0, b"x")
        (transaction / "dir/inner").rename(transaction / "dir/outer")
        (transaction / "gone").touch()
        (transaction / "gone").unlink()
        with self.assertUnchanged():
            self.assertEqual(transaction.changes(),
                             [("D", "dir/inner"), ("A", "dir/outer"), ("M", "file")])

    def test_long_conflicting_path_keeps_its_end(self):
        path = "/".join(letter * 200 for letter in "abcdefg")
        transacting.populate(self.root, {path: b"0"})
        transaction = self.begin()
        transacting.append(transaction / path, b"1")
        transacting.append(self.root / path, b"2")
        with self.assertErrno(errno.EAGAIN) as caught:
            transaction.commit()
        self.assertEqual(caught.exception.filename[-900:], path[-900:])

    def test_file_that_is_open_but_unlinked_at_the_commit_leaves_nothing(self):
        transaction = self.begin()
        for name in ("file", "new"):
            fd = self.open(transaction / name, os.O_RDWR | os.O_CREAT)
            (transaction / name).unlink()
            os.pwrite(fd, b"x" * 9 * BLOCK, 0)
            self.assertEqual(os.pread(fd, 2, BLOCK), b"xx")
        transaction.commit()
        self.assertHolds({"dir/inner": b"inner"})


class Mappings(LifetimeTestCase):
    def test_mapped_writes_are_committed_without_msync(self):
        transaction = self.begin()
        (transaction / "new").touch()
        os.truncate(transaction / "new", 300 * BLOCK + 5)
        self.map(transaction / "new")[:] = b"n" * (300 * BLOCK + 5)
        self.map(transaction / "file")[BLOCK] = ord("x")
        self.assertEqual(contents(self.root), self.files)
        transaction.commit()
        self.assertHolds({**self.files, "new": b"n" * (300 * BLOCK + 5),
                          "file": b"." * BLOCK + b"x" + b"." * (BLOCK - 1)})

    def test_writes_of_a_process_that_has_exited_are_committed(self):
        def scribble():
            self.map(transaction / "dir/inner")[:] = b"INNER"
        transaction = self.begin(LOCKING)
        self.child(scribble).result()
        transaction.commit()
        self.assertHolds({**self.files, "dir/inner": b"INNER"})

    def test_mapped_write_is_listed_as_a_change_and_can_conflict(self):
        transaction = self.begin()
        self.map(transaction / "file")[0] += 1
        self.assertEqual(transaction.changes(), [("M", "file")])
        write_at(self.root / "file", 1, b"x")
        with self.assertErrno(errno.EAGAIN):
            transaction.commit()
        self.assertEqual(transacting.read_at(self.root / "file", 0, 3), b".x.")

    def test_mapped_writes_are_discarded_by_an_abort_even_after_msync(self):
        with self.assertUnchanged(), self.begin() as transaction:
            pages = self.map(transaction / "file")
            pages[0] = ord("x")
            pages.flush()
            pages[BLOCK] = ord("y")
        self.assertHolds(self.files)


class Leftovers(LifetimeTestCase):
    def endings(self):
        def conflict(transaction):
            (transaction / "clash").touch()
            (self.root / "clash").touch()
            self.assertRaises(BlockingIOError, transaction.commit)
            files = self.lapsefs.status()["files"]
            (self.root / "clash").unlink()
            harness.wait_until(lambda: self.lapsefs.status()["files"] < files, "the reaper")
        return {"commit": client.Transaction.commit, "abort": client.Transaction.abort,
                "conflict": conflict, "abort from outside": lambda t: self.lapsefs.abort_id(t.id)}

    def test_descriptors_get_estale_and_their_writes_reach_nothing(self):
        for name, end in self.endings().items():
            transaction = self.begin()
            file = self.open(transaction / "file", os.O_RDWR)
            folder, joined = self.handle(transaction / "dir"), self.join(transaction)
            os.pread(file, 9, 0), os.listdir(folder), joined.apply(Op(PUT, "dir/inner", b"inner"))
            end(transaction)
            calls = {"write": lambda: os.pwrite(file, b"late", 0),
                     "read": lambda: os.pread(file, 9, 0), "fsync": lambda: os.fsync(file),
                     "truncate": lambda: os.ftruncate(file, 0), "chmod": lambda: os.fchmod(file, 0),
                     "mkdir": lambda: os.mkdir("late", dir_fd=folder),
                     "unlink": lambda: os.unlink("inner", dir_fd=folder),
                     "list": lambda: os.listdir(folder),
                     "batch": lambda: joined.apply(Op(PUT, "late"))}
            with self.assertUnchanged():
                for call_name, call in calls.items():
                    with self.subTest(f"{call_name} after {name}"), self.assertErrno(errno.ESTALE):
                        call()
            self.assertFalse(os.access(transaction.path, os.F_OK), name)
        self.assertHolds(self.files)

    def test_late_write_to_a_mapping_is_reported_and_reaches_nothing(self):
        def write_late(pages):
            signal.signal(signal.SIGBUS, signal.SIG_DFL)
            pages[0] = ord("x")
            with self.assertErrno(errno.ESTALE, errno.EIO):
                pages.flush()

        for name, end in self.endings().items():
            transaction = self.begin()
            with opened(transaction / "file", os.O_RDWR) as fd, mmap.mmap(fd, 0) as pages:
                pages[0] = ord(".")
                end(transaction)
                try:
                    self.child(write_late, pages).result()
                except AssertionError as failure:
                    self.assertIn(f"status {-signal.SIGBUS}", str(failure), name)
        self.assertHolds(self.files)

    def test_ended_transaction_cannot_be_committed_locked_or_aborted(self):
        for name, end in self.endings().items():
            transaction = self.begin()
            end(transaction)
            for request, fields in [(ioctls.COMMIT, {}), (ioctls.ABORT, {}),
                                    (ioctls.LOCK, {"path": b"file"})]:
                with self.subTest(name, request=request), self.assertErrno(errno.ESRCH):
                    ioctls.call(self.handle(), request, id=transaction.id, **fields)

    def test_owner_learns_of_an_abort_from_outside_at_its_commit(self):
        transaction = self.begin()
        (transaction / "new").touch()
        self.lapsefs.abort_id(transaction.id)
        with self.assertErrno(errno.ESRCH):
            transaction.commit()
        self.assertHolds(self.files)


class Owners(LifetimeTestCase):
    def test_dead_owner_aborts_its_transaction_and_frees_its_locks(self):
        def work_until_killed(lapsefs):
            transaction = (lapsefs or client.Client(self.root)).begin(LOCKING)
            write_at(transaction / "file", 0, b"dead")
            self.map(transaction / "file")[BLOCK] = 0
            signal.pause()

        for name, lapsefs in [("its own handle", None), ("a handle shared by fork", self.lapsefs)]:
            with self.subTest(name):
                owner = self.waiting(work_until_killed, lapsefs)
                batch = self.waiting(self.apply, Op(client.WRITE, "file", b"."))
                owner.kill()
                batch.result()
                self.assertAllEnd()
        self.assertHolds(self.files)

    def test_open_file_in_a_view_does_not_keep_a_dead_owners_transaction(self):
        owner = self.waiting(lambda: (self.begin(), signal.pause()))
        view = self.root / f".lapsefs/{os.getuid()}/{self.open_ids()[0]}"
        file, _ = self.open(view / "file", os.O_RDWR), self.handle(view)
        owner.kill()
        self.assertAllEnd()
        with self.assertErrno(errno.ESTALE):
            os.write(file, b"late")

    def test_forked_worker_that_exits_leaves_its_parents_transaction_open(self):
        transaction = self.begin()
        self.child((transaction / "new").touch).result()
        transaction.commit()
        self.assertHolds({**self.files, "new": b""})

    def test_transaction_lasts_until_the_last_descriptor_of_its_handle_is_closed(self):
        with opened(self.root) as handle:
            number, view = ioctls.begin(handle)
            copy = os.dup(handle)
        (self.root / view / "new").touch()
        os.listdir(self.root / view)
        self.assertEqual(self.open_ids(), [number])
        os.close(copy)
        self.assertAllEnd()
        self.assertHolds(self.files)

    def test_handover_moves_a_transaction_to_the_first_handle_of_its_view(self):
        with contextlib.ExitStack() as stack:
            with opened(self.root) as handle:
                number, view = ioctls.begin(handle, ioctls.HANDOVER)
                stack.enter_context(opened(view, dir_fd=handle))
                ioctls.begin(handle, ioctls.HANDOVER)  # never taken over, so it ends here
            harness.wait_until(lambda: self.open_ids() == [number], "one of the two to end")
        self.assertAllEnd()
