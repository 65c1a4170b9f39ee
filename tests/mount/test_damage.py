"""Real images with damaged blocks, read through a mount and given to fsck.lapsefs."""

import errno
import os
import random
import re

import harness
from harness import BIN, KIB, run

BLOCK = 4 * KIB
LOG_FIRST_BLOCK = 128
LOG_BLOCKS = 256


def numbers_in(runs):
    """[7, 8, 9, 12] for "7-9,12"."""
    ends = [[int(end) for end in part.split("-")] for part in runs.split(",")]
    return [block for part in ends for block in range(part[0], part[-1] + 1)]


class Damaged(harness.TestCase):
    """A killed store, each of whose files had other content before, so that an older state shows.

    It has checkpointed segments, external values, an indexed log with a spill, and a tail."""

    made = None  # by the first test, for all

    def setUp(self):
        super().setUp()
        self.store = self.new_store("12M")
        self.store.check_at_end = False
        Damaged.made = Damaged.made or self.make()
        self.image, self.dump, files, self.before_last = Damaged.made
        self.files = dict(files)

    def make(self):
        self.store.mount()
        self.random = random.Random(1)
        self.files = {}
        (self.store / "docs").mkdir()
        for _ in range(2):
            self.write("big", 40 * BLOCK)
            for number in range(260):
                self.write(f"docs/{number}", 1500)
                if number == 130:  # too far to be merged with a segment that is written later
                    self.write("indexed", 1000)
            self.write("tail", 1000)
            self.store.checkpoint()

        self.write("indexed", 1000, sync=True)
        self.store.run("sh", "-c", "for i in $(seq 60); do seq $i 800 > spilled$i; done")
        self.files.update({path.name: path.read_bytes() for path in self.store.dir.glob("spilled*")})
        rounds = self.store.status()["checkpoint_rounds"]
        while self.store.status()["checkpoint_rounds"] == rounds:
            self.write("filler", 1000, fsync=True)
        self.store.sync()
        self.write("tail", 1000, sync=True)
        before_last = dict(self.files)
        self.write("next-to-last", 1000, sync=True)
        self.write("last", 1000, sync=True)
        dump = self.store.lapsefs("dump", "--records", self.store.device).stdout
        self.store.kill()
        image = self.store.device.read_bytes()
        self.assertEqual(image.count(self.files["indexed"][:32]), 2, "only in the log and parity")
        return image, dump, self.files, before_last

    def write(self, name, size, sync=False, fsync=False):
        self.files[name] = self.random.randbytes(size)
        with open(os.open(self.store / name, os.O_WRONLY | os.O_CREAT, 0o644), "wb") as file:
            file.write(self.files[name])
            file.flush()
            if fsync:
                os.fsync(file.fileno())
        if sync:  # which gives the group a parity block of its own
            self.store.sync()

    def dumped(self, pattern):
        return numbers_in(re.search(pattern + r"([\d,-]+)", self.dump)[1])

    def holding(self, content):
        """The first block that holds the start of this content."""
        return self.image.index(content[:32]) // BLOCK

    def group_of(self, content):
        """Two adjacent blocks of the log, of which the first holds this content."""
        block = self.holding(content)
        self.assertIn(block - LOG_FIRST_BLOCK, range(LOG_BLOCKS))
        return [block, LOG_FIRST_BLOCK + (block - LOG_FIRST_BLOCK + 1) % LOG_BLOCKS]

    def image_of(self, name):
        def content(blocks):
            return b"".join(self.image[block * BLOCK:(block + 1) * BLOCK] for block in blocks)
        images = map(numbers_in, re.findall(r"segment .* in blocks ([\d,-]+)", self.dump))
        return next(blocks for blocks in images if self.files[name] in content(blocks))

    def damage(self, *blocks):
        """Restores the image, but for one bit in each of these blocks."""
        image = bytearray(self.image)
        for nth, block in enumerate(blocks):
            image[block * BLOCK + 200 + nth] ^= 1
        with open(self.store.device, "r+b") as device:
            device.write(image)

    def unreadable(self):
        """Mounts and reads every file. Each must be right or give EIO; returns those that do."""
        self.store.mount()
        failed = set()
        for name, content in self.files.items():
            try:
                self.assertTrue((self.store / name).read_bytes() == content, f"{name} is wrong")
            except OSError as error:
                self.assertEqual(error.errno, errno.EIO, name)
                failed.add(name)
        self.store.kill()
        return failed

    def repair(self, flag):
        """Returns the paths that are named. The store must then be clean and take writes."""
        told = self.store.fsck("-n", status=4).stdout
        self.assertIn(f"fsck.lapsefs {flag}", told)
        if flag == "-y":
            self.store.fsck("-p", status=4)
        self.store.fsck(flag, status=1)
        self.store.fsck()
        self.store.mount()
        (self.store / "afterwards").write_bytes(bytes(100 * KIB))
        self.store.umount()
        self.store.fsck()
        return set(re.findall(r"^/(\S*): ", told.replace(str(self.store.device), ""), re.M))


class Scrub(Damaged):
    def scrub(self, **options):
        return self.store.lapsefs("scrub", self.store.dir, **options)

    def test_it_rewrites_bad_blocks_of_a_mounted_store(self):
        self.damage(self.image_of("docs/70")[0], self.group_of(self.files["indexed"])[0])
        self.store.mount("recovery=lazy")
        self.assertIn("1 repaired, 0 lost", self.scrub().stdout)
        self.assertIn("0 repaired, 0 lost", self.scrub().stdout)
        self.store.kill()
        self.store.fsck()
        self.assertEqual(self.unreadable(), set())

    def test_it_fails_for_what_is_lost_and_says_how_to_find_the_files(self):
        self.damage(self.holding(self.files["big"]))
        self.store.mount()
        told = self.scrub(status=1)
        self.assertIn("0 repaired, 1 lost", told.stdout)
        self.assertIn("fsck.lapsefs -n", told.stderr)

    def test_it_is_refused_to_other_users_and_on_a_read_only_mount(self):
        harness.require_root()
        self.damage()
        self.store.mount()
        self.assertIn("only root", self.scrub(user=harness.ALICE, status=1).stderr)
        self.store.crash("ro")
        self.assertIn("Read-only", self.scrub(status=1).stderr)


class OneBlock(Damaged):
    def test_one_damaged_block_of_any_structure_costs_nothing_and_a_preen_rewrites_it(self):
        image = self.image_of("docs/70")
        kinds = {
            "superblock": self.dumped("Superblock, in blocks "),
            "table": self.dumped("table +blocks "),
            "index": self.dumped("index +blocks "),
            "space": self.dumped("space +blocks "),
            "image": [image[0], image[-1]],
            "spill": self.dumped("spill .* in blocks ")[:1],
            "indexed log": self.group_of(self.files["indexed"]),
            "tail": self.group_of(self.files["tail"]),
        }
        for kind, block in [(kind, block) for kind in kinds for block in kinds[kind]]:
            with self.subTest(kind=kind, block=block):
                self.damage(block)
                self.assertIn(f"block {block}", self.store.fsck("-p", status=1).stdout)
                self.store.fsck()
                self.damage(block)
                self.assertEqual(self.unreadable(), set())

    def test_one_damaged_block_of_the_newest_commit_costs_nothing(self):
        self.damage(self.holding(self.files["last"]))
        self.assertIn("its parity restores it", self.store.fsck("-n", "-v").stdout)
        self.assertEqual(self.unreadable(), set())

    def test_a_damaged_block_of_file_data_gives_eio_for_itself_alone(self):
        content = self.files["big"]
        self.damage(self.holding(content[5 * BLOCK:]))
        self.assertEqual(self.unreadable(), {"big"})
        self.assertIn("is damaged; run fsck.lapsefs", self.store.log())
        with open(self.store.mount() / "big", "rb", buffering=0) as file:
            self.assertEqual(os.pread(file.fileno(), BLOCK, 4 * BLOCK), content[4 * BLOCK:5 * BLOCK])
            self.assertEqual(os.pread(file.fileno(), len(content), 6 * BLOCK), content[6 * BLOCK:])
        self.store.umount()

        self.assertEqual(self.repair("-y"), {"big"})
        self.files["big"] = content[:5 * BLOCK] + bytes(BLOCK) + content[6 * BLOCK:]
        self.assertEqual(self.unreadable(), set())


class SeveralBlocks(Damaged):
    def assert_only_named_files_are_lost(self, *blocks):
        """Returns the files that gave EIO before the repair."""
        self.damage(*blocks)
        failed = self.unreadable()
        self.damage(*blocks)
        named = self.repair("-y")
        self.store.mount()
        for name in list(self.files):
            lost_its_name = os.path.dirname(name) in named and not (self.store / name).exists()
            if name in named or lost_its_name:
                del self.files[name]
        self.store.kill()
        self.assertIn("docs/259", self.files)
        self.assertEqual(self.unreadable(), set())
        return failed

    def test_one_damaged_block_in_each_structure_at_once_costs_nothing(self):
        blocks = [self.dumped(f"{tree} +blocks ")[0] for tree in ("table", "index", "space")]
        self.damage(0, 1, self.image_of("docs/70")[1], self.holding(self.files["indexed"]), *blocks)
        self.assertEqual(self.unreadable(), set())
        self.assertEqual(self.repair("-p"), set())

    def test_a_lost_image_gives_eio_for_its_files_and_leaves_the_rest_in_service(self):
        failed = self.assert_only_named_files_are_lost(*self.image_of("docs/70")[:2])
        self.assertIn("docs/70", failed)
        self.assertFalse(failed & {"big", "docs/0", "docs/259", "last"})

    def test_a_lost_part_of_the_indexed_log_never_brings_back_older_content(self):
        failed = self.assert_only_named_files_are_lost(*self.group_of(self.files["indexed"]))
        self.assertIn("indexed", failed)
        self.assertNotIn("docs/70", failed)

    def test_a_lost_spill_gives_eio(self):
        blocks = self.dumped("spill .* in blocks ")[:2]
        self.assertTrue(self.assert_only_named_files_are_lost(*blocks))

    def test_a_lost_index_or_free_space_is_rebuilt_without_loss(self):
        for tree in "index", "space":
            with self.subTest(tree):
                self.damage(*self.dumped(f"{tree} +blocks "))
                self.unreadable()
                self.assertEqual(self.repair("-p"), set())
                self.assertEqual(self.unreadable(), set())

    def assert_mount_is_refused(self, words):
        done = run(BIN / "mount.lapsefs", self.store.device, self.store.dir, status=None)
        self.assertFalse(self.store.is_mounted())
        self.assertIn(words, done.stderr)

    def test_damage_inside_the_tail_is_not_taken_for_a_torn_end(self):
        self.damage(*self.group_of(self.files["next-to-last"]))
        self.assert_mount_is_refused("the log is damaged")
        self.assertIn("last", self.repair("-y"))
        self.files = self.before_last
        self.assertEqual(self.unreadable(), set())

    def test_a_lost_superblock_never_mounts_as_the_older_one(self):
        self.damage(*self.dumped("Superblock, in blocks "))
        self.assert_mount_is_refused("superblock")
        self.assertEqual(self.repair("-p"), set())
        self.assertEqual(self.unreadable(), set())


class WithoutParity(Damaged):
    """The daemon is killed just after commits that have deferred their parity."""

    def setUp(self):
        harness.TestCase.setUp(self)
        self.store = self.new_store("12M").mount("commit=60000")
        self.store.check_at_end = False
        self.random = random.Random(1)
        self.files = {}
        self.write("old", 1000)
        self.store.checkpoint()
        for name in "first", "second", "third":
            self.write(name, 1000, fsync=True)

    def kill(self):
        self.store.kill()
        self.dump = self.store.lapsefs("dump", self.store.device).stdout
        self.image = self.store.device.read_bytes()

    def assert_a_bad_block_costs_nothing(self):
        self.kill()
        self.assertNotIn("without parity", self.dump)
        for name in "second", "third":
            self.damage(self.holding(self.files[name]))
            self.assertEqual(self.unreadable(), set())

    def test_lapsefs_sync_ends_the_window(self):
        self.store.sync()
        self.assert_a_bad_block_costs_nothing()
        self.assertRegex(self.dump, "parity deferred.*\n.*no commits.*parity from position")

    def test_the_next_mount_ends_the_window(self):
        self.kill()
        self.assertIn("without parity", self.dump)
        self.assertIn("no parity yet", self.store.fsck("-n", "-v").stdout)
        self.store.mount()
        self.assert_a_bad_block_costs_nothing()

    def test_a_repair_that_indexes_the_tail_ends_the_window(self):
        self.kill()
        self.damage(*self.dumped("space +blocks "))
        self.store.fsck("-p", status=1)
        self.store.mount()
        self.assert_a_bad_block_costs_nothing()

    def test_a_bad_block_inside_it_refuses_the_mount_until_fsck_drops_the_later_commits(self):
        self.kill()
        self.damage(self.holding(self.files["second"]))
        done = run(BIN / "mount.lapsefs", self.store.device, self.store.dir, status=None)
        self.assertIn("the log is damaged", done.stderr)
        self.repair("-y")
        del self.files["second"], self.files["third"]
        self.assertEqual(self.unreadable(), set())


class Programs(harness.TestCase):
    def test_fsck_without_an_option_only_checks(self):
        store = self.new_store("8M")
        with open(store.device, "r+b") as device:
            device.write(b"junk")
        damaged = store.device.read_bytes()
        self.assertIn("fsck.lapsefs -p", run(BIN / "fsck.lapsefs", store.device, status=4).stdout)
        self.assertTrue(store.device.read_bytes() == damaged)
        store.fsck("-a", status=1)

    def test_fsck_exits_with_16_for_bad_usage(self):
        for arguments in [], ["-n", "-y", "image"], ["--unknown", "image"], ["one", "two"]:
            self.assertIn("--help", run(BIN / "fsck.lapsefs", *arguments, status=16).stderr)

    def test_fsck_quotes_a_name_that_could_drive_a_terminal(self):
        store = self.new_store("8M").mount()
        content = random.Random(1).randbytes(32 * BLOCK)
        (store / "a\n\x1b[2J").write_bytes(content)
        store.umount()
        with open(store.device, "r+b") as device:
            device.seek(device.read().index(content[:BLOCK]))
            device.write(b"junk")
        self.assertRegex(store.fsck("-y", status=1).stdout, r'^"/a\\n\\\w+\[2J": has lost')

    def test_fsck_and_dump_refuse_truncated_and_foreign_images(self):
        image = self.tmp / "image"
        whole = self.new_store("8M").device.read_bytes()
        for content, words in ((whole[:-BLOCK], "truncated"), (b"x" * len(whole), "not a lapsefs"),
                               (b"", "too short")):
            image.write_bytes(content)
            self.assertIn(words, run(BIN / "fsck.lapsefs", "-y", image, status=8).stderr)
            self.assertIn(words, run(BIN / "lapsefs", "dump", image, status=1).stderr)
            self.assertTrue(image.read_bytes() == content)

    def test_dump_shows_a_mounted_device_up_to_its_last_commit(self):
        store = self.new_store("8M", ["-L", "spool"]).mount()
        (store / "file").write_text("hello")
        store.sync()
        status = store.status()
        dump = store.lapsefs("dump", "-r", store.device).stdout
        self.assertRegex(dump, rf"uuid +{status['uuid']}\n +label +spool\n")
        self.assertIn(f"commit {status['commit']}: put {(store / 'file').stat().st_ino}:data:0, 5",
                      dump)
        self.assertIn("segment 0:inode:0 to end", dump)
        self.assertNotIn("put", store.lapsefs("dump", store.device).stdout)
