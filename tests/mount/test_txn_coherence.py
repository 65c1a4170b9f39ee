"""Once a commit has returned, the kernel's caches show nothing older, whoever is refilling them."""

import collections
import contextlib
import os
import signal
import struct

import client
import transacting
from client import (ADD, APPEND, EXCHANGE, LOCKING, MKDIR, NOSYNC, PUT, RENAME, RMDIR, TRUNCATE,
                    UNLINK, WRITE, Op)
from transacting import BLOCK, append, commit_retrying, contents, opened, read_at

ROUNDS = int(os.environ.get("LAPSEFS_TEST_ROUNDS", 120))


def stamp(number, length=8):
    return (b"%8d" % number * (length // 8 + 1))[:length]


class RacingTestCase(transacting.TestCase):
    files = {"file": stamp(0, 4 * BLOCK), "dir/0": stamp(0)}

    def commit(self, number, change):
        """Commits a list of operations, or a function of a view, each round in another way."""
        def join(view):
            with client.Client(view) as joined:
                joined.apply(*change)
        if callable(change) or number % 3 == 0:
            flags = (NOSYNC, NOSYNC | LOCKING, 0)[number // 3 % 3]
            commit_retrying(self.lapsefs, change if callable(change) else join, flags)
        else:
            self.apply(*change, flags=NOSYNC if number % 3 == 1 else 0)

    def race(self, change, look, expected, disturb=None):
        """Round N commits change(N), after which look(N) must give expected(N). All the while
        two processes keep calling `look`, or `disturb`, for the round under way."""
        current = transacting.shared_integers(2)

        def keep_looking():
            while not current[1]:
                with contextlib.suppress(FileNotFoundError, FileExistsError):
                    (disturb or look)(current[0])
        racers = [self.child(keep_looking) for _ in range(2)]
        for number in range(1, ROUNDS + 1):
            current[0] = number
            with contextlib.suppress(FileNotFoundError):
                look(number)
            self.commit(number, change(number))
            self.assertEqual(look(number), expected(number), f"after commit {number}")
        current[1] = True
        for racer in racers:
            racer.result()


class Names(RacingTestCase):
    def present(self, number):
        return [(self.root / f"dir/{name}").exists() for name in (number - 1, number)]

    def test_absent_name_appears_and_removed_name_goes(self):
        self.race(lambda n: [Op(PUT, f"dir/{n}"), Op(UNLINK, f"dir/{n - 1}")],
                  self.present, lambda n: [False, True])

    def test_renamed_name_moves_while_its_directory_is_busy_with_creates(self):
        def create_and_look(number):
            self.present(number)
            (self.root / f"dir/busy{os.getpid()}").touch()
            (self.root / f"dir/busy{os.getpid()}").unlink()
        self.race(lambda n: [Op(RENAME, f"dir/{n - 1}", target=f"dir/{n}")],
                  self.present, lambda n: [False, True], create_and_look)

    def test_replaced_name_leads_to_the_new_file(self):
        self.race(lambda n: [Op(PUT, "new", stamp(n)), Op(RENAME, "new", target="file")],
                  lambda n: (self.root / "file").read_bytes(), stamp)

    def test_paths_follow_exchanged_directories(self):
        self.race(lambda n: [Op(MKDIR, "new"), Op(PUT, "new/0", stamp(n)),
                             Op(RENAME, "new", target="dir", flags=EXCHANGE),
                             Op(UNLINK, "new/0"), Op(RMDIR, "new")],
                  lambda n: (self.root / "dir/0").read_bytes(), stamp)

    def test_listing_is_current(self):
        self.race(lambda n: [Op(RENAME, f"dir/{n - 1}", target=f"dir/{n}")],
                  lambda n: [(e.name, e.stat().st_size) for e in os.scandir(self.root / "dir")],
                  lambda n: [(str(n), 8)])

    def test_listing_through_an_open_descriptor_is_current_after_a_rewind(self):
        fd = self.handle(self.root / "dir")
        self.race(lambda n: [Op(RENAME, f"dir/{n - 1}", target=f"dir/{n}")],
                  lambda n: os.listdir(fd), lambda n: [str(n)],
                  lambda n: os.listdir(self.root / "dir"))

    def test_attributes_are_current(self):
        def change(number, view):
            (view / "file").chmod(0o600 + number % 64)
            os.utime(view / "file", (number, number))
            os.setxattr(view / "file", "user.round", stamp(number))
            os.link(view / "file", view / f"link{number}")
            (view / f"dir/{number}").mkdir()

        def look(_):
            file = os.fstat(fd)
            return (file.st_mode & 0o777, file.st_mtime, file.st_nlink,
                    (self.root / "dir").stat().st_nlink, os.getxattr(fd, "user.round"))
        fd = self.open(self.root / "file")
        os.setxattr(fd, "user.round", b"")
        self.race(lambda n: lambda view: change(n, view), look,
                  lambda n: (0o600 + n % 64, n, 1 + n, 2 + n, stamp(n)))

    def test_symbolic_link_is_current(self):
        def relink(number, view):
            (view / "new").symlink_to(str(number))
            (view / "new").rename(view / "link")
        self.race(lambda n: lambda view: relink(n, view),
                  lambda n: os.readlink(self.root / "link"), str)

    def assertRenameTakesEffect(self, meanwhile=lambda: None):
        """The kernel skips a rename whose two names it believes to be links of one file."""
        slow = [Op(PUT, str(number)) for number in range(3000)]  # their notices go out first
        contents(self.root / "dir")
        before = self.lapsefs.status()["commit"]
        committer = self.child(lambda: len(self.apply(
            *slow, Op(RENAME, "dir/0", target="dir/1"), Op(PUT, "dir/0", stamp(1)))))
        while self.lapsefs.status()["commit"] == before:
            pass
        meanwhile()
        (self.root / "dir/0").rename(self.root / "dir/1")
        committer.result()
        self.assertEqual(contents(self.root / "dir"), {"1": stamp(1)})

    def test_plain_rename_takes_effect_while_a_commit_has_just_moved_its_source(self):
        self.assertRenameTakesEffect()

    def test_plain_rename_takes_effect_when_that_commit_replaced_a_cached_target(self):
        (self.root / "dir/1").touch()
        self.assertRenameTakesEffect()

    def test_plain_rename_takes_effect_when_its_target_was_looked_up_during_that_commit(self):
        self.assertRenameTakesEffect((self.root / "dir/1").stat)

    def test_open_file_outlives_the_commit_that_removes_it(self):
        fd = self.open(self.root / "file", os.O_RDWR)
        self.apply(Op(UNLINK, "file"))
        self.lapsefs.checkpoint()
        os.pwrite(fd, b"mine", 0)
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
        self.assertEqual(os.pread(fd, 9 * BLOCK, 0), b"mine" + self.files["file"][4:])
        self.assertEqual(os.fstat(fd).st_nlink, 0)
        self.assertHolds({"dir/0": stamp(0)})


class Pages(RacingTestCase):
    def overwrite(self, number):
        return [Op(WRITE, "file", stamp(number, 4 * BLOCK))]

    def test_pages_are_current_for_a_new_descriptor_and_through_another_link(self):
        os.link(self.root / "file", self.root / "dir/link")
        self.race(self.overwrite, lambda n: (self.root / "dir/link").read_bytes(),
                  lambda n: stamp(n, 4 * BLOCK))

    def test_pages_are_current_for_an_open_descriptor_while_they_are_being_refetched(self):
        def refetch(_):
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
            os.pread(fd, 4 * BLOCK, 0)
        fd = self.open(self.root / "file")
        self.race(self.overwrite, lambda n: os.pread(fd, 4 * BLOCK, 0),
                  lambda n: stamp(n, 4 * BLOCK), refetch)

    def test_pages_are_current_in_a_mapping(self):
        pages = self.map(self.root / "file", os.O_RDONLY)
        self.race(self.overwrite, lambda n: pages[:], lambda n: stamp(n, 4 * BLOCK))

    def test_page_is_current_while_plain_calls_write_to_the_rest_of_it(self):
        fd = self.open(self.root / "file", os.O_RDWR)
        self.race(lambda n: [Op(WRITE, "file", stamp(n))] if n % 3 else [Op(ADD, "file", 0)],
                  lambda n: os.pread(fd, 8, 0), lambda n: stamp(n if n % 3 else n - 1),
                  lambda n: (os.pwrite(fd, stamp(n), 64), os.sched_yield()))

    def test_size_and_content_follow_growth_and_shrinkage(self):
        def content(number):
            return stamp(number, number * 2777 % (5 * BLOCK))

        def look(_):
            return os.pread(fd, 9 * BLOCK, 0), os.fstat(fd).st_size, os.lseek(fd, 0, os.SEEK_END)
        fd = self.open(self.root / "file")
        self.race(lambda n: [Op(PUT, "file", content(n))], look,
                  lambda n: (content(n), len(content(n)), len(content(n))))

    def test_bytes_cut_off_come_back_as_zeros(self):
        def change(number):
            if number % 2:
                return self.overwrite(number)
            return [Op(TRUNCATE, "file", offset=8), Op(TRUNCATE, "file", offset=4 * BLOCK)]
        fd = self.open(self.root / "file")
        self.race(change, lambda n: os.pread(fd, 4 * BLOCK, 0),
                  lambda n: stamp(n, 4 * BLOCK) if n % 2 else stamp(n - 1).ljust(4 * BLOCK, b"\0"))

    def test_reader_at_the_end_of_a_file_gets_what_is_appended(self):
        fd = self.open(self.root / "dir/0")
        self.race(lambda n: [Op(APPEND, "dir/0", stamp(n))],
                  lambda n: os.pread(fd, 99, 8 * n), stamp)

    def test_mapping_loses_the_pages_that_a_commit_cuts_off_and_gains_them_back(self):
        pages = self.map(self.root / "file", os.O_RDONLY)
        self.assertEqual(pages[:], self.files["file"])
        self.apply(Op(TRUNCATE, "file", offset=8))
        self.assertEqual(pages[:BLOCK], stamp(0).ljust(BLOCK, b"\0"))
        signal.signal(signal.SIGBUS, signal.SIG_DFL)
        with self.assertRaisesRegex(AssertionError, f"status {-signal.SIGBUS}"):
            self.child(lambda: pages[BLOCK]).result()
        self.apply(*self.overwrite(1))
        self.assertEqual(pages[:], stamp(1, 4 * BLOCK))

    def test_dirty_mapped_page_survives_a_commit_to_its_neighbour(self):
        pages = self.map(self.root / "file")
        pages[:8] = b"mapped!!"
        self.apply(Op(WRITE, "file", b"batch!!!", offset=BLOCK))
        self.assertEqual((pages[:8], pages[BLOCK:BLOCK + 8]), (b"mapped!!", b"batch!!!"))
        pages.flush()
        self.assertHolds(contents(self.root))

    def test_commit_is_not_overwritten_by_a_mapped_page_that_was_dirty_before_it(self):
        pages = self.map(self.root / "file")
        pages[:8] = b"mapped!!"
        self.apply(Op(WRITE, "file", b"batch!!!", offset=8))
        self.assertEqual(read_at(self.root / "file", 0, 16), b"mapped!!batch!!!")
        pages.flush()
        self.assertHolds(contents(self.root))

    def test_mapping_can_restore_a_byte_while_a_commit_that_grows_the_file_is_under_way(self):
        def restore():
            while pages[8:16] != b"batch!!!":
                os.sched_yield()
            pages[:8] = stamp(0)
        os.truncate(self.root / "file", 2048 * BLOCK)
        pages = self.map(self.root / "file")
        pages[BLOCK:] = b"x" * (2047 * BLOCK)  # writing these back keeps the commit under way
        pages[:8] = b"mapped!!"
        restorer = self.child(restore)
        self.apply(Op(WRITE, "file", b"batch!!!", offset=8), Op(APPEND, "file", b"more"))
        restorer.result()
        self.assertEqual(read_at(self.root / "file", 0, 16), stamp(0) + b"batch!!!")

    def test_mapping_can_restore_a_byte_that_was_written_back_while_a_commit_is_under_way(self):
        def restore():
            while pages[8:16] != b"batch!!!":
                os.sched_yield()
            pages.flush(last, BLOCK)
            pages[last:last + 8] = bytes(8)
        last = 2047 * BLOCK
        os.truncate(self.root / "file", last + BLOCK)
        pages = self.map(self.root / "file")
        pages[BLOCK:last] = b"x" * (last - BLOCK)  # writing these back keeps the commit under way
        pages[last:last + 8] = b"mapped!!"
        restorer = self.child(restore)
        self.apply(Op(WRITE, "file", b"batch!!!", offset=8),
                   Op(WRITE, "file", b"batch!!!", offset=last + 8))
        restorer.result()
        self.assertEqual(read_at(self.root / "file", last, 16), bytes(8) + b"batch!!!")

    def test_plain_write_after_a_commit_grew_the_file_does_not_hide_the_growth(self):
        fd = self.open(self.root / "dir/0", os.O_RDWR)
        self.apply(Op(APPEND, "dir/0", b"x" * BLOCK))
        os.pwrite(fd, b"y", 8)
        self.assertEqual(os.pread(fd, 2 * BLOCK, 0), stamp(0) + b"y" + b"x" * (BLOCK - 1))


class Appends(transacting.TestCase):
    files = {"log": b""}

    def test_open_descriptor_appends_after_what_a_commit_added_or_removed(self):
        fd = self.open(self.root / "log", os.O_RDWR | os.O_APPEND)
        expected = b""
        for length in (5, BLOCK, 0, 3 * BLOCK + 1, 7, BLOCK - 3):
            self.apply(Op(PUT, "log", stamp(length, length)))
            for record in (b"plain", b"p" * BLOCK):
                os.write(fd, record)
            expected = stamp(length, length) + b"plain" + b"p" * BLOCK
            self.assertEqual(os.pread(fd, 9 * BLOCK, 0), expected)
        self.assertHolds({"log": expected})

    def append_side_by_side(self, record):
        """Two plain writers, a batch and two transactions each append record(WHO, N) in turn."""
        def plain(who):
            with opened(self.root / "log", os.O_WRONLY | os.O_APPEND) as fd:
                for number in range(ROUNDS):
                    os.write(fd, record(who, number))
                    self.lapsefs.sync()  # keeps pace with the commits

        def batches(who):
            for number in range(ROUNDS):
                self.apply(Op(APPEND, "log", record(who, number)))

        def transactions(who):
            for data in (record(who, number) for number in range(ROUNDS)):
                commit_retrying(self.lapsefs, lambda view: append(view / "log", data),
                                LOCKING * (who % 2))
        writers = (plain, plain, batches, transactions, transactions)
        for child in [self.child(writer, who) for who, writer in enumerate(writers)]:
            child.result()
        log = (self.root / "log").read_bytes()
        self.assertHolds({"log": log})
        return log

    def test_plain_writers_and_transactions_keep_their_records_whole_and_in_order(self):
        log = self.append_side_by_side(lambda who, number: struct.pack("qq", who, number))
        records = sorted(struct.iter_unpack("qq", log), key=lambda record: record[0])
        self.assertEqual(records, [(who, number) for who in range(5) for number in range(ROUNDS)])

    def test_no_byte_is_lost_of_records_that_cross_pages(self):
        log = self.append_side_by_side(lambda who, number: bytes([1 + who]) * 1501)
        self.assertEqual(collections.Counter(log), dict.fromkeys(range(1, 6), 1501 * ROUNDS))
