"""A reader at the end of a file gets only bytes that were written, while commits move that end."""

import ctypes
import mmap
import os

import harness
import transacting
from client import APPEND, NOSYNC, TRUNCATE, Op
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

    def test_followers_hardly_ever_get_a_plain_append_in_the_place_of_a_racing_commits(self):
        def append():
            committer = self.child(lambda: [
                len(self.apply(Op(APPEND, "log", b"c" * 16), flags=NOSYNC))
                for _ in range(COMMITS)])
            with opened(self.root / "log", os.O_WRONLY | os.O_APPEND) as fd:
                while not transacting.has_ended(committer.pid):
                    os.write(fd, b"p" * 16)
            committer.result()
        os.truncate(self.root / "log", 0)
        followed = self.beside_readers(lambda fd: os.read(fd, BLOCK), append)
        log = (self.root / "log").read_bytes()
        wrong = sum(got != true for parts in followed
                    for got, true in zip(b"".join(parts)[::16], log[::16]))
        self.assertLess(wrong, COMMITS / 150)  # docs/guarantees.md has the race that remains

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
