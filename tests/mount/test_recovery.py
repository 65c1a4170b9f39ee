"""Restart, checkpoints and eviction, judged by the daemon's counters and never by a clock."""

import os
import random
import time
from pathlib import Path

import harness
import tree
from client import NOSYNC, PUT, WRITE, Client, Op
from harness import KIB, MIB
from surviving import noise


def name_of(number):
    return f"{number:0100}"


class Case(harness.MountedTestCase):
    size = "256M"

    def counter(self, key):
        with Client(self.store.dir) as lapsefs:
            return lapsefs.status()[key]

    def rise_of(self, key, action):
        before = self.counter(key)
        action()
        return self.counter(key) - before

    def restores_during(self, action):
        return self.rise_of("segments_restored", action)

    def populate(self, folder, count, size):
        """Durably makes `count` files of `size` bytes."""
        (self.store / folder).mkdir()
        with Client(self.store / folder) as lapsefs:
            step = MIB // (size + tree.BLOCK)
            for first in range(0, count, step):
                lapsefs.apply(*(Op(PUT, name_of(number), self.content(number, size))
                                for number in range(first, min(first + step, count))), flags=NOSYNC)
            lapsefs.sync()

    @staticmethod
    def content(number, size):
        return (b"%8d" % number * size)[:size]

    def assertPopulated(self, folder, count, size, step=1):
        self.assertEqual(len(os.listdir(self.store / folder)), count)
        for number in range(0, count, step):
            content = (self.store / folder / name_of(number)).read_bytes()
            self.assertTrue(content == self.content(number, size), f"{folder}: file {number}")

    def write_through_the_log(self, laps):
        """Rewrites one small file until the log has gone round `laps` times."""
        (self.store / "hot").touch()
        goal = self.counter("log_written_bytes") + laps * self.counter("log_bytes")
        with Client(self.store.dir) as lapsefs:
            while lapsefs.status()["log_written_bytes"] < goal:
                for _ in range(50):
                    lapsefs.apply(Op(WRITE, "hot", os.urandom(3000)), flags=NOSYNC)
                lapsefs.sync()


class OnDemand(Case):
    def test_one_lookup_in_a_huge_directory_restores_a_bounded_part(self):
        self.populate("huge", 40_000, 8)
        self.store.crash("recovery=lazy")
        self.assertLessEqual(self.counter("segments_restored"), 3)
        (self.store / "huge").stat()
        wanted, absent = self.store / "huge" / name_of(23_456), self.store / "huge/absent"
        self.assertLessEqual(self.restores_during(wanted.read_bytes), 3)
        self.assertLessEqual(self.restores_during(absent.exists), 1)
        self.assertLessEqual(self.restores_during(absent.touch), 3)
        self.assertEqual(wanted.read_bytes(), self.content(23_456, 8))
        self.assertGreater(self.restores_during(lambda: os.listdir(self.store / "huge")), 10)

    def open_big_file_after_a_crash(self):
        """Returns its content and a descriptor for which the kernel does not read ahead."""
        content = noise(32 * MIB)
        (self.store / "big").write_bytes(content)
        self.store.checkpoint()
        self.store.crash("recovery=lazy")
        fd = self.open(self.store / "big")
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_RANDOM)
        return content, fd

    def test_one_block_of_a_big_file_restores_one_segment(self):
        content, fd = self.open_big_file_after_a_crash()
        memory = self.counter("memory_bytes")
        for offset in (20 * MIB, 7 * MIB + 12 * KIB):
            self.assertEqual(self.restores_during(lambda: os.pread(fd, tree.BLOCK, offset)), 1)
            self.assertEqual(os.pread(fd, tree.BLOCK, offset), content[offset:offset + tree.BLOCK])
        self.assertLess(self.counter("memory_bytes") - memory, MIB)

    def test_a_sequential_reader_finds_data_loaded_ahead_of_it(self):
        content, fd = self.open_big_file_after_a_crash()
        memory = self.counter("memory_bytes")
        for offset in range(0, 2 * MIB, 64 * KIB):
            self.assertEqual(os.read(fd, 64 * KIB), content[offset:offset + 64 * KIB])
        harness.wait_until(lambda: self.counter("memory_bytes") - memory > 4 * MIB, "read-ahead")


class Modes(Case):
    def setUp(self):
        super().setUp()
        self.populate("checkpointed", 200, 40_000)
        self.store.checkpoint()
        self.populate("logged", 500, 1000)

    def assertIntact(self):
        self.assertPopulated("checkpointed", 200, 40_000)
        self.assertPopulated("logged", 500, 1000)

    def test_lazy_restores_only_what_is_touched(self):
        self.store.crash("recovery=lazy")
        time.sleep(0.3)  # long enough for a background restore to show
        self.assertLessEqual(self.counter("segments_restored"), 3)
        self.assertGreater(self.restores_during(self.assertIntact), 10)

    def test_background_is_the_default_and_restores_everything_unasked(self):
        self.store.crash("")
        harness.wait_until(lambda: self.counter("segments_pending") == 0, "the restore")
        self.assertEqual(self.restores_during(self.assertIntact), 0)
        self.assertEqual(self.counter("background_restore_active"), 0)

    def test_eager_restores_everything_before_serving(self):
        self.store.crash("recovery=eager")
        self.assertEqual(self.counter("segments_pending"), 0)
        self.assertEqual(self.restores_during(self.assertIntact), 0)

    def test_crashes_during_recovery_lose_nothing(self):
        chance = random.Random(1)
        self.store.kill()
        for lap in range(12):
            mode = ("eager", "background")[lap % 2]
            daemon = self.spawn("mount.lapsefs", self.store.device, self.store.dir,
                                "-o", f"foreground,recovery={mode}")
            harness.wait_until(lambda: f" {daemon.pid} " in Path("/proc/locks").read_text(),
                               "the daemon to lock the device")
            time.sleep(chance.uniform(0, 0.03))
            self.assertIsNone(daemon.poll())
            daemon.kill()
            daemon.wait()
            harness.force_unmount(self.store.dir)
        self.store.mount()
        self.assertIntact()

    def test_crashes_during_checkpoints_lose_nothing(self):
        for lap in range(5):
            self.populate(f"lap{lap}", 300, 10_000)
            start = self.counter("segments_checkpointed")
            asker = self.child(self.store.checkpoint)
            harness.wait_until(lambda: self.counter("segments_checkpointed") > start
                               or not self.counter("segments_dirty"), "the round to start")
            self.store.kill()
            asker.kill()
            self.store.mount("recovery=lazy")
        self.assertIntact()
        for lap in range(5):
            self.assertPopulated(f"lap{lap}", 300, 10_000)

    def test_a_finished_checkpoint_is_not_redone_after_a_crash(self):
        self.store.checkpoint()
        self.store.crash("recovery=eager")
        self.assertEqual(self.counter("segments_dirty"), 0)


class SmallLog(Case):
    mkfs = ("-l", "1M")

    def test_log_space_behind_untouched_segments_is_reclaimed(self):
        self.populate("cold", 100, 40_000)
        self.store.checkpoint()
        with Client(self.store / "cold") as lapsefs:
            lapsefs.apply(*(Op(WRITE, name_of(number), b"redone") for number in range(100)))
        self.store.crash("recovery=lazy")
        self.write_through_the_log(laps=3)
        self.store.crash()
        for number in range(100):
            self.assertTrue((self.store / "cold" / name_of(number)).read_bytes()
                            == b"redone" + self.content(number, 40_000)[6:], number)

    def test_checkpoints_go_on_beside_open_transactions_and_hold_none_of_their_work(self):
        (self.store / "hot").write_bytes(b"as it was")
        lapsefs = self.enter(Client(self.store.dir))
        committed, unfinished = lapsefs.begin(), lapsefs.begin()
        (committed / "committed").write_bytes(noise(100_000))
        (unfinished / "unfinished").write_bytes(noise(100_000))
        self.write_through_the_log(laps=3)
        self.assertGreater(self.counter("segments_checkpointed"), 0)
        self.assertEqual((unfinished / "hot").read_bytes(), b"as it was")
        committed.commit()
        lapsefs.checkpoint()
        self.store.crash()
        self.assertCountEqual(os.listdir(self.store.dir), ["hot", "committed"])
        self.assertEqual((self.store / "committed").read_bytes(), noise(100_000))


class SmallMemory(Case):
    limit = 16 * MIB
    options = f"memory={limit}"

    def assertEvictedToFit(self):
        self.assertGreater(self.counter("segments_evicted"), 0)
        self.assertLessEqual(self.counter("memory_bytes"), 1.25 * self.limit)

    def test_a_store_eight_times_memory_is_written_killed_and_read_back(self):
        count = 8 * self.limit // MIB
        block = noise(MIB - 8)
        for number in range(count):
            (self.store / str(number)).write_bytes(b"%8d" % number + block)
        self.assertEvictedToFit()
        self.store.sync()
        self.store.crash()
        for number in range(count):
            self.assertTrue((self.store / str(number)).read_bytes() == b"%8d" % number + block)
        self.assertEvictedToFit()

    def test_names_and_inodes_are_evicted_too(self):
        for folder in range(8):
            self.populate(str(folder), 10_000, 0)
        self.assertEvictedToFit()
        self.assertPopulated("0", 10_000, 0, step=97)

    def test_the_background_restore_takes_the_hottest_first_and_stops_at_the_limit(self):
        count, size = 400, 160 * KIB
        hot = [name_of(number) for number in (37, 150, 222, 361)]
        self.populate("files", count, size)
        self.store.checkpoint()  # heat is kept by segment, and only a checkpoint splits them
        with Client(self.store / "files") as lapsefs:
            for _ in range(300):
                lapsefs.apply(*(Op(WRITE, name, b"hot") for name in hot), flags=NOSYNC)
            lapsefs.checkpoint()
        self.store.crash()
        harness.wait_until(lambda: not self.counter("background_restore_active"), "the restore")
        self.assertGreater(self.counter("segments_pending"), 0)
        restored = self.counter("segments_restored")
        for name in hot:
            fd = self.open(self.store / "files" / name)
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_RANDOM)
            self.assertLess(self.rise_of("memory_bytes", lambda: os.read(fd, 3)), tree.BLOCK)
        self.assertEqual(self.counter("segments_restored"), restored)
