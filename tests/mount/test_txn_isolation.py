"""Optimistic transactions are serializable, and conflict only over what they share."""

import errno
import itertools
import mmap
import os
from pathlib import Path

import client
import harness
import transacting
from transacting import BLOCK, append, contents, opened, populate, read_at, write_at

FILES = {"file": b"." * 64 * BLOCK, "other": b"other", "dir/inner": b"inner", "empty": None}


def at(name, function, *arguments):
    """A call on `name`, waiting to be told the folder."""
    return lambda root: function(root / name, *arguments)


def move(source, target):
    return lambda root: (root / source).rename(root / target)


class Pairs(transacting.TestCase):
    """A transaction does one thing, and something else commits while it is open."""

    def races(self, ours, theirs):
        """Yields the folder and the open transaction, once for each way to make their change."""
        for way in ("plain", "transaction", "plain, before we look"):
            folder = self.root / f"race{len(os.listdir(self.root))}"
            populate(folder, FILES)
            with client.Client(folder) as lapsefs, lapsefs.begin() as transaction:
                if way == "plain, before we look":
                    theirs(folder)
                ours(transaction.path)
                if way == "plain":
                    theirs(folder)
                elif way == "transaction":
                    transacting.commit_retrying(lapsefs, theirs)
                yield way, folder, transaction

    def assertConflict(self, ours, theirs, *paths):
        def ours_and_a_change(view):
            ours(view)
            (view / "witness").touch()

        for way, folder, transaction in self.races(ours_and_a_change, theirs):
            with self.subTest(way):
                before = contents(folder)
                with self.assertErrno(errno.EAGAIN) as caught:
                    transaction.commit()
                self.assertIn(caught.exception.filename, paths)
                self.assertEqual(contents(folder), before)

    def assertBothCommit(self, ours, theirs):
        """The outcome must be what the host's file system makes of one after the other."""
        expected = self.tmp / f"expected{len(os.listdir(self.tmp))}"
        populate(expected, FILES)
        theirs(expected)
        ours(expected)
        for way, folder, transaction in self.races(ours, theirs):
            with self.subTest(way):
                transaction.commit()
                self.assertEqual(contents(folder), contents(expected))
        return folder


def increment(path, offset):
    write_at(path, offset, bytes([read_at(path, offset, 1)[0] + 1]))


class Anomalies(Pairs):
    def test_no_lost_update(self):
        self.assertConflict(at("file", increment, 7), at("file", increment, 7), "file")

    def test_no_write_skew(self):
        def copy(source, target):
            return lambda root: write_at(root / target, 0, read_at(root / source, 0, 1))
        self.assertConflict(copy("file", "other"), copy("other", "file"), "file")

    def test_read_through_a_mapping_is_validated(self):
        def look(path):
            with opened(path) as fd, mmap.mmap(fd, 0, access=mmap.ACCESS_READ) as pages:
                return pages[0], pages[9 * BLOCK]
        self.assertConflict(at("file", look), at("file", write_at, 9 * BLOCK, b"x"), "file")

    def test_no_phantom_in_a_listing(self):
        for theirs in (at("dir/new", Path.touch), at("dir/inner", os.unlink),
                       move("other", "dir/new")):
            self.assertConflict(at("dir", os.listdir), theirs, "dir", "dir/new", "dir/inner")
        self.assertConflict(at("empty", os.listdir), at("empty/a", os.mkdir), "empty", "empty/a")

    def test_no_phantom_at_an_absent_name(self):
        for theirs in (at("new", Path.touch), at("new", os.mkdir), move("other", "new")):
            self.assertConflict(at("new", Path.exists), theirs, "new")

    def test_no_phantom_in_a_size(self):
        for ours, theirs in itertools.product(
                [at("other", os.stat), at("other", read_at, BLOCK, 1)],
                [at("other", write_at, BLOCK, b"x"), at("other", os.truncate, 2)]):
            self.assertConflict(ours, theirs, "other")

    def test_no_phantom_in_a_hole(self):
        def next_data(path):
            with opened(path) as fd:
                return os.lseek(fd, 0, os.SEEK_DATA)
        for look in (next_data, lambda path: read_at(path, BLOCK, 1)):
            (self.root / "sparse").write_bytes(b"")
            write_at(self.root / "sparse", 8 * BLOCK, b"end")
            transaction = self.begin()
            look(transaction / "sparse")
            (transaction / "witness").touch()
            write_at(self.root / "sparse", BLOCK, b"x")
            with self.assertErrno(errno.EAGAIN):
                transaction.commit()

    def test_read_is_undone_by_a_truncation_that_restores_the_size(self):
        def empty_and_regrow(path):
            os.truncate(path, 0)
            os.truncate(path, len(FILES["file"]))
        self.assertConflict(at("file", read_at, BLOCK, 1), at("file", empty_and_regrow), "file")

    def test_present_name_is_validated(self):
        for theirs in (at("other", os.unlink), move("other", "new"), move("file", "other")):
            self.assertConflict(at("other", Path.read_bytes), theirs, "other")
        self.assertConflict(at("dir/inner", os.stat), move("dir", "new"), "dir")

    def test_attributes_are_validated(self):
        self.assertConflict(at("file", os.stat), at("file", os.chmod, 0o600), "file")
        self.assertConflict(at("file", os.chmod, 0o640), at("file", os.chmod, 0o600), "file")
        self.assertConflict(at("dir/new", Path.touch), at("dir", os.chmod, 0o700), "dir")
        self.assertConflict(at("file", os.listxattr), at("file", os.setxattr, "user.a", b""),
                            "file")

    def test_owner_is_validated(self):
        harness.require_root()
        self.assertConflict(at("file", os.stat), at("file", os.chown, harness.BOB.uid, -1), "file")

    def test_one_name_cannot_be_created_or_removed_twice(self):
        self.assertConflict(at("new", os.mkdir), at("new", Path.touch), "new")
        self.assertConflict(at("other", os.unlink), at("other", os.unlink), "other")
        self.assertConflict(move("other", "a"), move("other", "b"), "other", "a")

    def test_file_is_never_created_in_a_removed_directory(self):
        create, remove = at("empty/new", Path.touch), at("empty", os.rmdir)
        self.assertConflict(create, remove, "empty")
        self.assertConflict(remove, create, "empty", "empty/new")
        self.assertConflict(move("dir", "empty"), create, "empty", "empty/new")

    def test_removed_file_cannot_be_linked_or_written(self):
        def link(root):
            os.link(root / "other", root / "link")
        self.assertConflict(link, at("other", os.unlink), "other", "link")
        self.assertConflict(at("other", write_at, 0, b"x"), at("other", os.unlink), "other")

    def test_two_appends_never_land_on_one_offset(self):
        self.assertConflict(at("other", append, b"1"), at("other", append, b"2"), "other")

    def test_two_renames_make_no_directory_cycle(self):
        self.assertConflict(move("dir", "empty/dir"), move("empty", "dir/empty"),
                            "dir", "empty", "empty/dir")

    def test_unlinking_two_links_of_one_file_frees_it_once(self):
        (self.root / "a").write_bytes(b"x" * 3 * BLOCK)
        os.link(self.root / "a", self.root / "b")
        transaction = self.begin()
        (transaction / "a").unlink()
        (self.root / "b").unlink()
        try:
            transaction.commit()
        except BlockingIOError:
            (self.root / "a").unlink()
        self.assertHolds({})


class NoFalseConflicts(Pairs):
    def test_different_names_in_one_directory(self):
        for ours, theirs in itertools.product(
                [at("a", Path.write_bytes, b"a"), at("file", os.unlink), move("file", "a")],
                [at("b", Path.write_bytes, b"b"), at("other", os.unlink), move("other", "b")]):
            self.assertBothCommit(ours, theirs)

    def test_subdirectories_made_and_removed_side_by_side_are_all_counted(self):
        def make_two(root):
            populate(root, {"a": None, "b": None})
        folder = self.assertBothCommit(make_two, at("empty", os.rmdir))
        self.assertEqual(folder.stat().st_nlink, 2 + len(["a", "b", "dir"]))

    def test_different_blocks_of_one_file(self):
        self.assertBothCommit(at("file", write_at, 0, b"a" * BLOCK),
                              at("file", write_at, BLOCK, b"b" * BLOCK))
        self.assertBothCommit(at("file", write_at, BLOCK - 1, b"a"),
                              at("file", write_at, BLOCK, b"b"))

    def test_read_modify_write_of_adjacent_blocks(self):
        for ours, theirs in [(0, 1), (1, 0), (20, 21), (62, 63)]:
            self.assertBothCommit(at("file", increment, ours * BLOCK),
                                  at("file", increment, theirs * BLOCK))

    def test_read_modify_write_of_adjacent_blocks_through_a_mapping(self):
        def change(path, offset):
            with opened(path, os.O_RDWR) as fd, mmap.mmap(fd, 0) as pages:
                pages[offset] += 1
        self.assertBothCommit(at("file", change, 0), at("file", increment, BLOCK))

    def test_sequential_read_does_not_claim_the_blocks_ahead_of_it(self):
        def copy_start(root):
            with opened(root / "file") as fd:
                (root / "copy").write_bytes(b"".join(os.read(fd, BLOCK) for _ in range(8)))
        self.assertBothCommit(copy_start, at("file", write_at, 8 * BLOCK, b"x"))

    def test_different_holes_of_one_file_are_both_counted(self):
        (self.root / "sparse").touch()
        os.truncate(self.root / "sparse", 8 * BLOCK)
        transactions = [self.begin(), self.begin()]
        for index, transaction in enumerate(transactions):
            write_at(transaction / "sparse", index * BLOCK, b"x" * BLOCK)
        for transaction in transactions:
            transaction.commit()
        self.assertEqual((self.root / "sparse").stat().st_blocks * 512, 2 * BLOCK)
        self.assertHolds({"sparse": b"x" * 2 * BLOCK + bytes(6 * BLOCK)})

    def test_timestamps(self):
        self.assertBothCommit(at("file", increment, 0), at("file", os.utime, (1, 1)))
        self.assertBothCommit(at("dir/new", Path.touch), at("dir", os.utime, (1, 1)))

    def test_listing_does_not_claim_the_files_that_it_names(self):
        def index(root):
            (root / "index").write_text(" ".join(os.listdir(root / "dir")))
        self.assertBothCommit(index, at("dir/inner", append, b"more"))

    def test_absent_name_does_not_claim_its_directory(self):
        def note(root):
            (root / "note").write_text(str((root / "absent").exists()))
        self.assertBothCommit(note, at("new", Path.touch))
