"""Histories recorded on a mount are serializable, and the checker can tell when they are not.

LAPSEFS_TEST_SEED replays a seed's steps, though the scheduler interleaves them anew.
LAPSEFS_TEST_HISTORIES sets how many seeds are run.
"""

import collections
import os
import sys
import tempfile
import unittest

import harness
import history
from history import checker, weakened, workload

FIRST_SEED = int(os.environ.get("LAPSEFS_TEST_SEED", 1))
HISTORIES = int(os.environ.get("LAPSEFS_TEST_HISTORIES", 3))
CLIENTS, ENTRIES_EACH = 5, 500


class OnAMount(harness.TestCase):
    timeout = 60 + 10 * HISTORIES

    def assertSerializable(self, entries, seed):
        try:
            checker.check(entries)
        except checker.Violation as violation:
            fd, path = tempfile.mkstemp(prefix=f"lapsefs-history-{seed}-", suffix=".jsonl")
            history.save(entries, fd)
            raise AssertionError(f"seed {seed}, saved as {path}: {violation}") from None

    def test_every_kind_of_transaction_mixed_with_plain_calls_is_serializable(self):
        for seed in range(FIRST_SEED, FIRST_SEED + HISTORIES):
            store = self.new_store(mkfs=["-l", "1M"]).mount()
            entries = workload.record(store.dir, seed, CLIENTS, ENTRIES_EACH)
            store.sync()
            self.assertSerializable(entries + workload.final_reads(store.crash().dir), seed)
            store.umount()

            ends = collections.Counter((e["kind"], e.get("reason", e["outcome"])) for e in entries)
            for kind in workload.KINDS:
                self.assertGreater(ends[kind, "committed"], 20, f"too few to judge by: {ends}")
            self.assertGreater(ends["optimistic", "EAGAIN"], 0, f"no contention: {ends}")

    def test_checker_catches_a_daemon_whose_validation_is_weakened(self):
        store = self.new_store()
        weakened.mount(store, self.tmp / "weakened")
        entries = workload.record(store.dir, FIRST_SEED, CLIENTS, ENTRIES_EACH)
        with self.assertRaisesRegex(checker.Violation, "where the model gives"):
            checker.check(entries)


def put(path, data):
    return {"op": "put", "path": path, "data": data}


def read(path, result):
    return {"op": "read", "path": path, "offset": 0, "length": 9, "result": result}


def entry(start, end, *steps, kind="optimistic", outcome="committed", commit=None):
    return {"kind": kind, "start": start, "end": end, "outcome": outcome, "commit": commit,
            "steps": list(steps)}


def plain(start, end, step):
    return entry(start, end, step, kind="plain")


class Checker(unittest.TestCase):
    """Each history starts with the files x and y, which hold "0"."""

    def check(self, *entries):
        return checker.check([entry(-2, -1, put("x", "0"), put("y", "0")), *entries])[1:]

    def assertRejected(self, *entries):
        self.assertRaises(checker.Violation, self.check, *entries)

    def test_rejects_lost_updates_write_skew_phantoms_and_cycles(self):
        def no(path):
            return {"op": "exists", "path": path, "result": False}

        def move(path, target):
            return {"op": "rename", "path": path, "target": target}
        folders = entry(0, 1, {"op": "mkdir", "path": "a"}, {"op": "mkdir", "path": "b"})
        for first, second in [
            ([read("x", "0"), put("x", "1")], [read("x", "0"), put("x", "2")]),
            ([read("x", "0"), put("y", "1")], [read("y", "0"), put("x", "2")]),
            ([no("p"), put("q", "")], [no("q"), put("p", "")]),
            ([move("a", "b/a")], [move("b", "a/b")]),
        ]:
            with self.subTest(first=first):
                self.check(folders, entry(2, 3, *first), entry(2, 3, *second, outcome="aborted"))
                self.assertRejected(folders, entry(2, 3, *first), entry(2, 3, *second))

    def test_order_must_follow_the_clock_and_the_commit_numbers(self):
        self.check(entry(0, 2, put("x", "1")), entry(1, 3, read("x", "0")))
        self.assertRejected(entry(0, 1, put("x", "1")), entry(2, 3, read("x", "0")))
        self.assertRejected(entry(2, 3, put("x", "1")), entry(0, 1, read("x", "1")))
        writes = entry(0, 1, put("x", "1"), commit=8), entry(0, 1, put("x", "2"), commit=7)
        self.check(*writes, entry(2, 3, read("x", "1")))
        self.assertRejected(*writes, entry(2, 3, read("x", "2")))
        self.assertRejected(writes[0], entry(2, 3, put("y", "1"), commit=7))

    def test_finds_the_order_of_plain_writes_from_a_later_read(self):
        first, second = plain(0, 2, put("x", "1")), plain(1, 3, put("x", "2"))
        self.assertEqual(self.check(first, second, plain(4, 5, read("x", "1")))[0], second)
        self.assertEqual(self.check(first, second, plain(4, 5, read("x", "2")))[0], first)
        self.assertRejected(first, second, plain(4, 5, read("x", "1")), plain(6, 7, read("x", "2")))

    def test_only_plain_reads_may_see_part_of_a_commit_and_only_while_it_is_under_way(self):
        commit = entry(0, 9, put("x", "1"), put("y", "1"))
        new, old = read("x", "1"), read("y", "0")
        self.check(commit, plain(1, 2, new), plain(3, 4, old))
        self.check(commit, entry(1, 2, new), plain(3, 4, put("z", "")), plain(5, 6, old))
        self.assertRejected(commit, plain(10, 11, old))
        self.assertRejected(commit, entry(1, 2, new, old, kind="read-only"))
        self.assertRejected(commit, entry(1, 2, new), entry(3, 4, old))
        self.assertRejected(plain(0, 1, new), entry(2, 3, put("x", "1")))

    def test_aborted_entry_leaves_nothing_and_unknown_one_leaves_all_or_nothing(self):
        def both(outcome):
            return entry(0, 1, put("x", "1"), put("y", "1"), outcome=outcome)
        self.assertRejected(both("aborted"), plain(0, 1, read("x", "1")))
        self.check(both("unknown"), entry(2, 3, read("x", "0")), entry(4, 5, read("y", "1")))
        self.check(both("unknown"), entry(2, 3, read("x", "0"), read("y", "0")))
        self.assertRejected(both("unknown"), entry(2, 3, read("x", "1"), read("y", "0")))

    def test_saved_history_is_checked_from_the_command_line(self):
        with tempfile.NamedTemporaryFile() as file:
            for seen, status in [("1", 0), ("2", 1)]:
                history.save([entry(0, 1, put("x", "1")), plain(2, 3, read("x", seen))], file.name)
                done = harness.run(sys.executable, "-m", "history", file.name, status=status,
                                   cwd=os.path.dirname(__file__))
            self.assertIn("where the model gives '1'", done.stderr)
