"""Transactions that a program begins in another's view."""

import errno
import fcntl
import os
import shutil
import socket
import subprocess

import client
import transacting
from client import LOCKING, READ_ONLY
from transacting import contents


class Base(transacting.TestCase):
    files = {"n": b"0", "other": b"", "dir/f": b"f"}

    def nest(self, parent, flags=0, folder=""):
        return self.enter(self.enter(client.Client(parent / folder)).begin(flags))


class Isolation(Base):
    def test_child_sees_its_parent_and_commits_into_it_alone(self):
        parent = self.begin()
        (parent / "n").write_text("parent")
        self.assertEqual(contents(parent.path)["dir/f"], b"f")  # now in the kernel's caches
        child = self.nest(parent)
        self.assertEqual((child / "n").read_text(), "parent")
        transacting.append(child / "n", b" child")
        (child / "dir").rename(child / "moved")
        self.assertEqual(child.changes(), [("D", "dir"), ("A", "moved"), ("M", "n")])
        self.assertEqual((parent / "n").read_text(), "parent")
        with self.assertUnchanged():
            self.assertEqual(child.commit(), 0)
        expected = {"n": b"parent child", "other": b"", "moved/f": b"f"}
        self.assertEqual(contents(parent.path), expected)
        (parent / "moved/f").chmod(0o600)
        self.assertIn(("M", "moved/f"), parent.changes())
        parent.commit()
        self.assertHolds(expected)

    def test_abort_leaves_the_parent_whole(self):
        parent = self.begin()
        (parent / "new").write_text("parent")
        child = self.nest(parent)
        for name in "new", "n":
            (child / name).unlink()
        child.abort()
        parent.commit()
        self.assertHolds({**self.files, "new": b"parent"})

    def test_end_of_the_parent_takes_back_a_committed_child_and_ends_an_open_one(self):
        parent = self.begin()
        done, still_open = self.nest(parent), self.nest(parent)
        grandchild = self.nest(still_open)
        (done / "n").write_text("1")
        done.commit()
        parent.abort()
        for transaction in still_open, grandchild:
            with self.assertErrno(errno.ESTALE):
                os.open("new", os.O_CREAT, dir_fd=transaction.fd)
        self.assertEqual(self.lapsefs.transactions(), [])
        self.assertHolds(self.files)

    def test_child_reads_a_snapshot_of_its_parent(self):
        parent = self.begin()
        (parent / "n").write_text("before")
        child = self.nest(parent, READ_ONLY)
        (parent / "n").write_text("after")
        (parent / "new").touch()
        shutil.rmtree(parent / "dir")
        self.assertEqual(contents(child.path), {**self.files, "n": b"before"})
        child.commit()

    def test_siblings_conflict_over_a_file_and_not_over_its_directory(self):
        parent = self.begin()
        (parent / "made").mkdir()
        children = [self.nest(parent) for _ in range(3)]
        for number, child in enumerate(children):
            (child / f"made/{number}").mkdir()
        for child in children[1:]:
            transacting.append(child / "n", b"1")
        children[0].commit()
        children[1].commit()
        with self.assertErrno(errno.EAGAIN) as caught:
            children[2].commit()
        self.assertEqual(caught.exception.filename, "n")
        self.assertEqual((parent / "made").stat().st_nlink, 4)
        parent.commit()
        self.assertHolds({**self.files, "n": b"01", "made/0": None, "made/1": None})

    def test_siblings_do_not_conflict_over_what_they_leave_as_it_was(self):
        parent = self.begin()
        children = {name: self.nest(parent) for name in ("n", "other")}
        for name, child in children.items():
            (child / "scratch").write_bytes((child / "dir/f").read_bytes())
            (child / "scratch").unlink()
            transacting.append(child / name, b"+")
        transacting.write_at(children["n"] / "dir/f", 0, b"f")
        for child in children.values():
            child.commit()
        parent.commit()
        self.assertHolds({**self.files, "n": b"0+", "other": b"+"})

    def test_child_conflicts_with_a_name_that_its_parent_makes(self):
        parent = self.begin()
        child = self.nest(parent, folder="dir")
        (child / "new").touch()
        (parent / "dir/new").touch()
        with self.assertErrno(errno.EAGAIN) as caught:
            child.commit()
        self.assertEqual(caught.exception.filename, "new")

    def test_parent_conflicts_over_what_an_aborted_child_has_read(self):
        for flags in 0, READ_ONLY:
            parent = self.begin()
            with self.nest(parent, flags) as child:
                (parent / "other").write_bytes((child / "dir/f").read_bytes())
            transacting.append(self.root / "dir/f", b"!")
            with self.assertErrno(errno.EAGAIN) as caught:
                parent.commit()
            self.assertEqual(caught.exception.filename, "dir/f")

    def test_mapped_pages_of_both_are_kept(self):
        (self.root / "n").write_bytes(bytes(3 * 4096))
        parent = self.begin()
        parents = self.map(parent / "n")
        parents[0] = 1
        child = self.nest(parent)
        childs = self.map(child / "n")
        childs[4096] = childs[0] + 1
        child.commit()
        self.assertEqual((parents[0], parents[4096]), (1, 2))


class Limits(Base):
    options = "memory=32M"

    def test_sixteen_levels_commit_and_one_more_is_refused(self):
        levels = [self.begin()]
        while len(levels) < 16:
            levels.append(self.nest(levels[-1]))
        with self.assertErrno(errno.EALREADY):
            self.nest(levels[-1])
        for transaction in reversed(levels):
            transacting.append(transaction / "n", b"+")
            transaction.commit()
        self.assertHolds({**self.files, "n": b"0" + b"+" * 16})

    def test_child_of_a_read_only_transaction_cannot_write(self):
        parent = self.begin(READ_ONLY)
        with self.assertErrno(errno.EROFS):
            self.nest(parent)
        self.assertEqual(contents(self.nest(parent, READ_ONLY).path), self.files)

    def test_child_that_outgrows_memory_fails_alone(self):
        parent = self.begin()
        (parent / "n").write_text("kept")
        child = self.nest(parent)
        with self.assertErrno(errno.ENOMEM):
            (child / "large").write_bytes(bytes(32 << 20))
        parent.commit()
        self.assertHolds({**self.files, "n": b"kept"})

    def test_small_child_of_a_large_parent_fails_alone(self):
        piece, fitting = b"x" * 16384, 0
        with self.begin() as trial, self.assertErrno(errno.ENOMEM):
            (trial / "large").touch()
            while True:
                transacting.append(trial / "large", piece)
                fitting += 1
        large = piece * (fitting - 4)
        parent = self.begin()
        (parent / "large").write_bytes(large)
        child = self.nest(parent)
        with self.assertErrno(errno.ENOMEM):
            for number in range(10000):
                (child / str(number)).touch()
        parent.commit()
        self.assertHolds({**self.files, "large": large})


class Locks(Base):
    def test_sibling_waits_for_a_lock_and_then_reads_the_latest_state(self):
        parent = self.begin()
        first = self.nest(parent)
        first.lock("n")

        def second():
            child = self.nest(parent)
            child.lock("n")
            transacting.append(child / "n", b"2")
            return child.commit()
        waiter = self.waiting(second)
        transacting.append(first / "n", b"1")
        first.commit()
        waiter.result()
        self.assertEqual((parent / "n").read_text(), "012")

    def test_parent_keeps_a_committed_childs_lock_until_its_own_commit(self):
        parent = self.begin()
        child = self.nest(parent)
        child.lock("n")
        child.commit()
        waiter = self.waiting(lambda: self.begin().lock("n"))
        parent.commit()
        waiter.result()

    def test_child_of_a_locking_transaction_waits_for_others_and_not_for_its_parent(self):
        parent, other = self.begin(LOCKING), self.begin(LOCKING)
        (parent / "other").write_text("parent")
        (other / "n").write_text("1")
        child = self.nest(parent)
        transacting.append(child / "other", b" child")
        waiter = self.waiting(transacting.append, child / "n", b"2")
        other.commit()
        waiter.result()
        child.commit()
        parent.commit()
        self.assertHolds({**self.files, "n": b"12", "other": b"parent child"})

    def test_read_only_child_of_a_locking_transaction_waits_its_turn(self):
        parent, other = self.begin(LOCKING), self.begin(LOCKING)
        (other / "n").write_text("1")
        waiter = self.waiting((self.nest(parent, READ_ONLY) / "n").read_text)
        other.commit()
        self.assertEqual(waiter.result(), "1")
        transacting.append(parent / "n", b"2")
        parent.commit()
        self.assertHolds({**self.files, "n": b"12"})

    def test_deadlock_through_a_parents_lock_ends_the_parent(self):
        parent, other = self.begin(), self.begin()
        parent.lock("n")
        other.lock("other")
        waiter = self.waiting(other.lock, "n")
        with self.assertErrno(errno.EDEADLK):
            self.nest(parent).lock("other")
        waiter.result()
        self.assertEqual(parent.error(), errno.EDEADLK)

    def locked_change(self, parent):
        child = self.nest(parent)
        subprocess.run(["flock", "other", "sh", "-c", "echo 1 > n"], cwd=child.path, check=True)
        return child

    def test_file_lock_of_a_child_is_needed_in_its_parent_and_then_outside(self):
        parent = self.begin()
        with transacting.opened(parent / "other") as fd:
            fcntl.flock(fd, fcntl.LOCK_EX)
            with self.assertErrno(errno.EAGAIN):
                self.locked_change(parent).commit()
        parent = self.begin()
        fcntl.flock(self.open(self.root / "other"), fcntl.LOCK_EX)
        self.locked_change(parent).commit()
        with self.assertErrno(errno.EAGAIN) as caught:
            parent.commit()
        self.assertEqual(caught.exception.filename, "other")


class BesideTheParentsPrograms(Base):
    def test_program_that_runs_in_the_parent_cannot_be_overwritten(self):
        parent = self.begin()
        shutil.copy(shutil.which("sleep"), parent / "sleep")
        self.spawn(parent / "sleep", "60")
        with self.assertErrno(errno.ETXTBSY):
            transacting.write_at(self.nest(parent) / "sleep", 0, b"x")

    def test_child_connects_to_a_socket_of_its_parent(self):
        parent = self.begin()
        server, connection = (self.enter(socket.socket(socket.AF_UNIX)) for _ in range(2))
        server.bind(str(parent / "socket"))
        server.listen()
        connection.connect(str(self.nest(parent) / "socket"))
        connection.send(b"x")
        self.assertEqual(self.enter(server.accept()[0]).recv(1), b"x")

    def test_each_commit_gives_a_childs_change_its_own_time(self):
        parent = self.begin()
        child = self.nest(parent)
        (child / "n").write_text("1")
        (parent / "marker").touch()
        child.commit()
        self.assertGreater((parent / "n").stat().st_mtime_ns, (parent / "marker").stat().st_mtime_ns)
        (self.root / "outside").touch()
        parent.commit()
        outside, marker, n = ((self.root / name).stat().st_mtime_ns
                              for name in ("outside", "marker", "n"))
        self.assertTrue(outside < marker < n)


class Followers(Base):
    """In a view too, a commit that appends holds the file's lock: see test_txn_followers.py."""

    def setUp(self):
        super().setUp()
        self.parent = self.begin()
        self.fd = self.open(self.parent / "n", os.O_RDWR | os.O_APPEND)
        os.pread(self.fd, 9, 0)

    def beside_an_append_that_has_chosen_its_place(self, commit):
        with self.stalled(lambda buffer: os.write(self.fd, buffer), b"pp") as writer:
            committer = self.waiting(commit)
        writer.result()
        return committer.result()

    def test_joined_batch_comes_after_the_append(self):
        self.beside_an_append_that_has_chosen_its_place(
            lambda: self.join(self.parent).apply(client.Op(client.APPEND, "n", b"cccc")))
        self.assertEqual(os.pread(self.fd, 9, 0), b"0ppcccc")

    def test_child_comes_after_the_append_and_so_conflicts(self):
        def commit():
            with self.assertErrno(errno.EAGAIN):
                child.commit()
        child = self.nest(self.parent)
        transacting.append(child / "n", b"cccc")
        self.beside_an_append_that_has_chosen_its_place(commit)
        self.assertEqual(os.pread(self.fd, 9, 0), b"0pp")

    def test_mapped_store_to_a_file_that_children_append_to_is_kept(self):
        mapping = self.map(self.parent / "n")
        for digit in b"123":
            with self.nest(self.parent) as child:
                transacting.append(child / "n", b"c")
                child.commit()
            mapping[0] = digit
            self.join(self.parent).apply(client.Op(client.APPEND, "n", b"b"))
        self.parent.commit()
        self.assertHolds({**self.files, "n": b"3cbcbcb"})

    def test_parent_can_end_while_its_child_waits_for_the_append(self):
        def commit():
            with self.assertErrno(errno.ESRCH):
                child.commit()

        def write(buffer):
            with self.assertErrno(errno.ESTALE):
                os.write(self.fd, buffer)
        child = self.nest(self.parent)
        transacting.append(child / "n", b"cccc")
        with self.stalled(write, b"pp") as writer:
            committer = self.waiting(commit)
            self.apply(client.Op(client.APPEND, "n", b"+"))  # the real tree is not held up
            aborter = self.child(self.parent.abort)
            committer.result()
        writer.result()
        aborter.result()
        self.assertHolds({**self.files, "n": b"0+"})
