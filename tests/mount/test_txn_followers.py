"""A reader at the end of a file gets only bytes that were written, while commits move that end."""

import ctypes
import mmap
import os

import client
import harness
import transacting
from client import APPEND, LOCKING, NOSYNC, TRUNCATE, WRITE, Op
from transacting import BLOCK, opened

COMMITS = int(os.environ.get("LAPSEFS_TEST_ROUNDS", 1500))


def cached_pages(fd):
    with mmap.mmap(fd, 0, access=mmap.ACCESS_COPY) as mapping:
        states = ctypes.create_string_buffer(-(-len(mapping) // mmap.PAGESIZE))
        harness.libc("mincore", ctypes.byref(ctypes.c_char.from_buffer(mapping)),
                     ctypes.c_size_t(len(mapping)), states)
    return {page for page, state in enumerate(states.raw) if state & 1}


class Followers(transacting.TestCase):
    files = {"log": b"x" * 10}

    def beside_readers(self, read, work, count=3):
        """Returns what the processes that keep calling read(fd) have given."""
        def keep_reading():
            with opened(self.root / "log") as fd:
                results = []
                while not stop[0]:
                    results += filter(None, [read(fd)])
                    os.sched_yield()
                return results
        stop = transacting.shared_integers(1)
        readers = [self.child(keep_reading) for _ in range(count)]
        work()
        stop[0] = True
        return [reader.result() for reader in readers]

    def test_followers_get_no_zeros_from_appending_commits(self):
        def zeros_at_the_end(fd):
            return os.pread(fd, 3 * BLOCK, os.fstat(fd).st_size - 10).count(0)

        def append():
            for number in range(COMMITS):
                self.apply(Op(APPEND, "log", b"x" * (50 if number % 50 else 5000)), flags=NOSYNC)
        self.assertEqual(self.beside_readers(zeros_at_the_end, append), [[], [], []])

    def assertFollowed(self, length, commits, names=("log",)):
        """Followers get the true bytes while batches and plain calls append this many at a time."""
        def append():
            committer = self.child(lambda: [
                len(self.apply(*(Op(APPEND, name, b"c" * length) for name in names), flags=NOSYNC))
                for _ in range(commits)])
            with opened(self.root / "log", os.O_WRONLY | os.O_APPEND) as fd:
                while not transacting.has_ended(committer.pid):
                    if os.fstat(fd).st_size < 16 * harness.MIB:
                        os.write(fd, b"p" * min(length, 1501))
            committer.result()
        followed = self.beside_readers(lambda fd: os.read(fd, BLOCK), append)
        log = (self.root / "log").read_bytes()
        self.assertEqual(log.count(b"c"), commits * length)
        self.assertEqual({len(run) % min(length, 1501) for run in log[10:].split(b"c")}, {0},
                         "a commit fell within a plain append")
        for reads in followed:
            self.assertTrue(log.startswith(b"".join(reads)), "a follower got other bytes")

    def test_followers_never_get_a_plain_append_in_the_place_of_a_racing_commits(self):
        self.assertFollowed(16, COMMITS)

    def test_followers_in_a_view_get_true_bytes_while_batches_join_it(self):
        transaction = self.begin()
        self.root, self.lapsefs = transaction.path, self.join(transaction)
        self.assertFollowed(16, COMMITS // 5)

    def test_followers_get_true_bytes_when_racing_appends_cross_pages(self):
        self.assertFollowed(1501, COMMITS // 3)

    def test_followers_get_true_bytes_when_large_commits_race_with_plain_appends(self):
        self.assertFollowed(33 * BLOCK + 1, 30)

    def test_followers_get_true_bytes_when_each_commit_appends_to_many_files(self):
        names = [f"log{number}" for number in range(40)]
        for name in names:
            (self.root / name).write_bytes(b"x")
            (self.root / name).read_bytes()
        self.assertFollowed(16, 50, ["log", *names])
        self.assertEqual({(self.root / name).read_bytes() for name in names}, {b"x" + b"c" * 800})

    def test_commit_comes_after_an_append_that_has_chosen_its_place_in_a_followed_file(self):
        fd = self.open(self.root / "log", os.O_RDWR | os.O_APPEND)
        os.pread(fd, BLOCK, 0)
        with self.stalled(lambda buffer: os.write(fd, buffer), b"pp") as writer:
            committer = self.waiting(self.apply, Op(APPEND, "log", b"cccc"))
        writer.result()
        committer.result()
        self.assertEqual(os.pread(fd, BLOCK, 10), b"ppcccc")

    def test_file_with_an_appender_is_not_crowded_out_by_files_that_were_only_read(self):
        names = [f"read{number}" for number in range(40)]
        self.apply(*(Op(APPEND, name, b"x", flags=client.CREATE) for name in [*names, "last"]))
        for name in names:
            (self.root / name).read_bytes()
        fd = self.open(self.root / "last", os.O_RDWR | os.O_APPEND)
        os.write(fd, b"p")
        with self.stalled(lambda buffer: os.write(fd, buffer), b"pp") as writer:
            committer = self.waiting(self.apply, *(Op(APPEND, name, b"c") for name in [*names, "last"]))
        writer.result()
        committer.result()
        self.assertEqual(os.pread(fd, BLOCK, 0), b"xpppc")

    def test_append_waits_only_briefly_for_a_commit_that_another_file_holds_up(self):
        (self.root / "other").write_bytes(b"x")
        log, other = (self.open(self.root / name, os.O_RDWR | os.O_APPEND)
                      for name in ("log", "other"))
        os.pread(log, BLOCK, 0)
        os.pread(other, BLOCK, 0)
        with self.stalled(lambda buffer: os.write(other, buffer), b"pp") as writer:
            committer = self.waiting(self.apply, Op(APPEND, "log", b"cc"),
                                     Op(APPEND, "other", b"cc"))
            os.write(log, b"p")
        writer.result()
        committer.result()
        self.assertEqual([sorted(os.pread(log, BLOCK, 10)), sorted(os.pread(other, BLOCK, 1))],
                         [sorted(b"ccp"), sorted(b"ccpp")])

    def test_store_to_a_mapped_last_page_survives_a_commit_that_is_held_up(self):
        (self.root / "other").write_bytes(b"x")
        other = self.open(self.root / "other", os.O_RDWR | os.O_APPEND)
        mapping = self.map(self.root / "log", os.O_RDWR)
        mapping[0] = ord("m")
        os.pread(other, BLOCK, 0)

        def store_during_commits():
            for number in range(1, 4):
                self.assertEqual(mapping[:number], b"m" * number)
                with self.stalled(lambda buffer: os.write(other, buffer), b"pp") as writer:
                    committer = self.waiting(self.apply, Op(APPEND, "log", b"cc"),
                                             Op(APPEND, "other", b"cc"))
                    mapping[number] = ord("m")
                    with opened(self.root / "log", os.O_WRONLY | os.O_APPEND) as fd:
                        os.write(fd, b"p")
                writer.result()
                committer.result()
        self.beside_readers(lambda fd: not os.pread(fd, 1, 0), store_during_commits)
        self.assertEqual(mapping[:4], b"m" * 4)

    def test_commit_that_waits_for_a_lock_holds_up_no_append_and_shows_no_bytes(self):
        fd = self.open(self.root / "log", os.O_RDWR | os.O_APPEND)
        os.pread(fd, BLOCK, 0)
        with self.begin(LOCKING) as transaction:
            transaction.lock("log")
            committer = self.waiting(self.apply, Op(APPEND, "log", b"c" * 3 * BLOCK))
            os.write(fd, b"p")
            os.posix_fallocate(fd, 0, 2 * BLOCK)
            self.assertEqual(os.pread(fd, 9 * BLOCK, 10), b"p".ljust(2 * BLOCK - 10, b"\0"))
        committer.result()
        self.assertEqual(os.pread(fd, 9 * BLOCK, 2 * BLOCK), b"c" * 3 * BLOCK)

    def test_followers_get_no_zeros_from_commits_that_write_over_the_end(self):
        def write():
            for number in range(COMMITS):
                self.apply(Op(WRITE, "log", bytes([1 + number % 2]) * 24, offset=2 + 16 * number),
                           flags=NOSYNC)
        harness.require(tuple(map(int, os.uname().release.split(".")[:2])) >= (6, 5),
                        "cachestat, of Linux 6.5")
        self.assertEqual(self.beside_readers(lambda fd: os.read(fd, BLOCK).count(0), write),
                         [[], [], []])

    def test_commit_to_the_mapped_last_page_of_a_growing_file_is_seen_in_the_mapping(self):
        mapping = self.map(self.root / "log", os.O_RDONLY)
        for number in range(1, 200):
            self.apply(Op(WRITE, "log", bytes([number])), Op(APPEND, "log", b"c"), flags=NOSYNC)
            self.assertEqual(mapping[0], number)

    def test_lone_reader_gets_no_zeros_for_what_commits_cut_off(self):
        def cut():
            for number in range(COMMITS // 3, 0, -1):
                self.apply(Op(TRUNCATE, "log", offset=number * BLOCK), flags=NOSYNC)

        def zeros_at_the_end(fd):
            return os.pread(fd, 2 * BLOCK, os.fstat(fd).st_size - BLOCK).count(0)
        (self.root / "log").write_bytes(b"x" * (COMMITS // 3 + 1) * BLOCK)
        self.assertEqual(self.beside_readers(zeros_at_the_end, cut, 1), [[]])

    def test_cached_file_gets_appends_that_end_anywhere_in_a_page(self):
        fd, expected = self.open(self.root / "log"), self.files["log"]
        for number, length in enumerate((1, BLOCK - 11, 1, BLOCK, 3 * BLOCK - 1, 2 * BLOCK + 7)):
            os.pread(fd, len(expected), 0)
            self.apply(Op(APPEND, "log", bytes([number + 1]) * length),
                       Op(TRUNCATE, "log", offset=len(expected) + length + number % 2 * BLOCK))
            expected += bytes([number + 1]) * length + bytes(number % 2 * BLOCK)
            self.assertEqual(self.map(self.root / "log", os.O_RDONLY)[:], expected)

    def test_cached_file_gets_appends_that_end_just_beyond_the_daemons_own_write(self):
        fd, expected = self.open(self.root / "log"), self.files["log"]
        for number, beyond in enumerate((100, 1, BLOCK - 111, 10, BLOCK - 9, BLOCK - 1, BLOCK)):
            os.pread(fd, len(expected), 0)
            data = bytes([number + 1]) * (32 * BLOCK + beyond)
            self.apply(Op(APPEND, "log", data))
            expected += data
            self.assertEqual(self.map(self.root / "log", os.O_RDONLY)[:], expected)

    def test_append_leaves_a_followed_file_in_the_page_cache_and_otherwise_unchanged(self):
        (self.root / "log").write_bytes(b"x" * (BLOCK + 10))
        (self.root / "log").chmod(0o4755)
        fd = self.open(self.root / "log")
        os.pread(fd, 2 * BLOCK, 0)
        before = self.lapsefs.status()["commit"]
        self.apply(Op(APPEND, "log", b"more"))
        self.assertEqual(cached_pages(fd), {0, 1})
        self.assertEqual(os.pread(fd, BLOCK, BLOCK), b"x" * 10 + b"more")
        self.assertEqual(os.fstat(fd).st_mode & 0o7777, 0o4755)
        self.assertEqual(self.lapsefs.status()["commit"], before + 1)
