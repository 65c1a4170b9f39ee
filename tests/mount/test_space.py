"""Free space: what statfs says, where deleted data goes, and life on a full device."""

import errno
import itertools
import mmap
import os
import random
import signal

import harness
import tree
from client import PUT, Client, Op
from harness import GIB, KIB, MIB
from surviving import fsync, noise

SLACK = 512 * KIB  # what the store's own structures may add to a figure


class SmallStore(harness.MountedTestCase):
    size = "16M"

    def free_bytes(self):
        self.store.checkpoint()
        info = os.statvfs(self.store.dir)
        return info.f_bavail * info.f_frsize

    def assertFreeSpaceReturnsTo(self, expected):
        harness.wait_until(lambda: self.free_bytes() > expected - SLACK, "the space to come back")

    def fill(self, name):
        """Writes a file until the device is full, and returns the bytes that were accepted."""
        content, accepted = noise(16 * MIB), 0
        with open(self.store / name, "wb", buffering=0) as file:
            for piece in (256 * KIB, tree.BLOCK):
                with self.assertErrno(errno.ENOSPC):
                    while accepted < len(content):
                        accepted += file.write(content[accepted:accepted + piece])
            os.fsync(file.fileno())
        return content[:accepted]


class Accounting(SmallStore):
    def test_statfs_describes_the_device(self):
        info = os.statvfs(self.store.dir)
        self.assertEqual(info.f_namemax, 255)
        self.assertTrue(8 * MIB < info.f_bavail * info.f_frsize <= info.f_bfree * info.f_frsize
                        <= info.f_blocks * info.f_frsize <= 16 * MIB, info)

    def test_statfs_follows_data_and_files_as_they_come_and_go(self):
        def files():
            info = os.statvfs(self.store.dir)
            return info.f_files - info.f_ffree

        free, files_before = self.free_bytes(), files()
        for name in "abcd":
            (self.store / name).write_bytes(noise(MIB))
        for moment in (self.store.sync, self.store.crash, self.store.remount):
            moment()
            self.assertEqual(files(), files_before + 4)
        self.assertAlmostEqual(self.free_bytes(), free - 4 * MIB, delta=SLACK)
        for name in "abcd":
            (self.store / name).unlink()
        self.assertFreeSpaceReturnsTo(free)
        self.assertEqual(files(), files_before)

    def test_the_space_that_statfs_offers_can_be_written(self):
        free = self.free_bytes()
        self.assertAlmostEqual(len(self.fill("file")), free, delta=SLACK)
        self.assertLess(self.free_bytes(), SLACK)

    def test_an_unlinked_file_holds_its_space_until_it_is_closed(self):
        free = self.free_bytes()
        with open(self.store / "file", "wb", buffering=0) as file:
            file.write(noise(4 * MIB))
            (self.store / "file").unlink()
            self.assertLess(self.free_bytes(), free - 4 * MIB + SLACK)
        self.assertFreeSpaceReturnsTo(free)

    def test_an_unlinked_open_file_is_reclaimed_after_a_crash(self):
        free = self.free_bytes()
        for make_durable in (self.store.sync, self.store.checkpoint):
            os.write(self.open(self.store / "file", os.O_WRONLY | os.O_CREAT), noise(4 * MIB))
            (self.store / "file").unlink()
            make_durable()
            self.store.kill()
            self.store.fsck()
            self.store.mount("recovery=lazy")
            self.assertEqual(os.listdir(self.store.dir), [])
            self.assertFreeSpaceReturnsTo(free)


class Full(SmallStore):
    def test_every_accepted_byte_survives_a_crash(self):
        accepted = self.fill("file")
        self.store.crash()
        self.assertTrue((self.store / "file").read_bytes() == accepted)

    def assertRefills(self, free_space):
        """After `free_space(path)`, with no checkpoint asked for, as much fits as did before."""
        size = len(self.fill("file"))
        free_space(self.store / "file")
        self.assertAlmostEqual(len(self.fill("second")), size, delta=SLACK)

    def test_deleting_frees_space(self):
        self.assertRefills(os.unlink)

    def test_truncating_frees_space(self):
        self.assertRefills(lambda path: os.truncate(path, 0))

    def test_deleting_frees_space_after_a_crash_while_full(self):
        def crash_and_delete(path):
            self.store.crash("recovery=lazy")
            path.unlink()
        self.assertRefills(crash_and_delete)

    def test_a_device_full_of_names_refuses_more_and_can_be_emptied(self):
        free = self.free_bytes()
        with open(self.store / "ballast", "wb") as ballast:
            os.posix_fallocate(ballast.fileno(), 0, free - MIB)
        with self.assertErrno(errno.ENOSPC):
            for made in itertools.count():
                os.symlink("t" * 500, self.store / f"{made:0200}")
        fsync(self.store.dir)
        self.store.crash()
        self.assertEqual(len(os.listdir(self.store.dir)), made + 1)
        for path in sorted(self.store.dir.iterdir()):  # the ballast goes last
            path.unlink()
        self.assertFreeSpaceReturnsTo(free)

    def test_preallocated_space_can_be_written_when_nothing_else_can(self):
        fd = self.open(self.store / "reserved", os.O_RDWR | os.O_CREAT)
        os.posix_fallocate(fd, 0, 4 * MIB)
        self.fill("file")
        self.assertEqual(os.write(fd, noise(4 * MIB)), 4 * MIB)
        os.fsync(fd)
        self.store.crash()
        self.assertTrue((self.store / "reserved").read_bytes() == noise(4 * MIB))

    def test_a_transaction_can_delete_on_a_full_device(self):
        self.assertRefills(lambda path: self.store.run("rm", path.name))

    def test_msync_reports_mapped_pages_that_have_no_room(self):
        fd = self.open(self.store / "sparse", os.O_RDWR | os.O_CREAT)
        os.ftruncate(fd, MIB)
        self.fill("file")
        with mmap.mmap(fd, 0) as mapping, self.assertErrno(errno.ENOSPC):
            mapping[:] = noise(MIB)
            mapping.flush()

    def test_a_commit_whose_mapped_pages_have_no_room_is_refused_whole(self):
        with open(self.store / "sparse", "wb") as file:
            file.truncate(32 * MIB)
        with Client(self.store.dir) as lapsefs, lapsefs.begin() as transaction:
            (transaction / "marker").touch()
            with mmap.mmap(self.open(transaction / "sparse", os.O_RDWR), 0) as mapping:
                self.assertEqual(mapping.find(b"x"), -1)  # no fault after an early write-back
                mapping[:] = noise(32 * MIB)
                with self.assertErrno(errno.ENOSPC):
                    transaction.commit()
        self.assertEqual(os.listdir(self.store.dir), ["sparse"])

    def test_a_transaction_whose_write_back_failed_serves_no_more_pages(self):
        with open(self.store / "sparse", "wb") as file:
            file.truncate(GIB)
        with Client(self.store.dir) as lapsefs, lapsefs.begin() as transaction:
            fd = self.open(transaction / "sparse", os.O_RDWR)
            with mmap.mmap(fd, 32 * MIB) as head, mmap.mmap(fd, MIB, offset=GIB - MIB) as tail:
                self.assertEqual(head.find(b"x"), -1)
                head[:] = noise(32 * MIB)
                with self.assertErrno(errno.ENOSPC):
                    head.flush()
                signal.signal(signal.SIGBUS, signal.SIG_DFL)
                with self.assertRaisesRegex(AssertionError, f"status {-signal.SIGBUS}"):
                    self.child(lambda: tail[0]).result()
                with self.assertErrno(errno.ENOSPC):
                    transaction.commit()

    def test_fallocate_beyond_the_free_space_is_refused(self):
        with open(self.store / "file", "wb") as file, self.assertErrno(errno.ENOSPC):
            os.posix_fallocate(file.fileno(), 0, 32 * MIB)

    def test_a_commit_or_batch_that_no_longer_fits_is_refused_whole(self):
        lapsefs = self.enter(Client(self.store.dir))
        transaction = lapsefs.begin()
        (transaction / "small").write_bytes(b"x")
        (transaction / "large").write_bytes(noise(2 * MIB))
        self.fill("file")
        before = tree.describe(self.store.dir)
        with self.assertErrno(errno.ENOSPC):
            transaction.commit()
        with self.assertErrno(errno.ENOSPC):
            lapsefs.apply(Op(PUT, "small", b"x"), Op(PUT, "large", noise(2 * MIB)))
        self.store.crash()
        tree.assert_same(before, tree.describe(self.store.dir), "after the refusals")


class Allocation(harness.TestCase):
    def mounted(self, size, used=False):
        store, chance = self.new_store(size).mount(), random.Random(1)
        for number in range(200 if used else 0):
            (store / str(number)).write_bytes(bytes(int(2 ** chance.uniform(6, 17))))
        for number in range(0, 200 if used else 0, 2):
            (store / str(number)).unlink()
        return store

    @staticmethod
    def offered(store):
        info = os.statvfs(store.dir)
        return info.f_bavail * info.f_frsize

    def test_what_statfs_offers_can_be_allocated(self):
        for size, used in itertools.product(("16M", "100M", "1G"), (False, True)):
            with self.subTest(size, used=used):
                store = self.mounted(size, used)
                length = self.offered(store) - SLACK
                harness.run("fallocate", "-l", length, store / "file")
                status = (store / "file").stat()
                self.assertEqual((status.st_size, status.st_blocks * 512), (length, length))

    def test_what_statfs_offers_can_be_allocated_in_a_transaction(self):
        store = self.mounted("200M", used=True)
        length = self.offered(store) - SLACK
        store.run("fallocate", "-l", length, "file")
        self.assertEqual((store / "file").stat().st_size, length)

    def test_all_that_was_allocated_can_be_written(self):
        store = self.mounted("80M", used=True)
        length = self.offered(store) - SLACK
        with open(store / "file", "wb", buffering=0) as file:
            os.posix_fallocate(file.fileno(), 0, length)
            for piece in itertools.cycle([MIB] + [tree.BLOCK] * 32 + [1024] * 16):
                if file.write(b"x" * min(piece, length - file.tell())) == 0:
                    break
            os.fsync(file.fileno())
        store.crash()
        self.assertTrue((store / "file").read_bytes() == b"x" * length)

    def test_an_allocation_that_runs_out_of_space_changes_nothing(self):
        def state():
            status = file.stat()
            return status.st_size, status.st_blocks, status.st_mtime_ns, status.st_ctime_ns
        store = self.mounted("256M")
        file = store / "file"
        file.write_bytes(b"hello")
        # The blocks that the file has beyond the range hide that the range cannot fit.
        harness.run("fallocate", "--keep-size", "-o", GIB, "-l", 80 * MIB, file)
        harness.run("fallocate", "--keep-size", "-o", 20 * MIB, "-l", MIB, file)
        before, free = state(), self.offered(store)
        for flags in ([], ["--keep-size"], ["--zero-range"]):
            with self.subTest(flags):
                failed = harness.run("fallocate", *flags, "-l", 200 * MIB, file, status=1)
                self.assertIn(os.strerror(errno.ENOSPC), failed.stderr)
                self.assertEqual(state(), before)
                store.remount()
                self.assertEqual(state(), before)
                self.assertEqual(file.read_bytes(), b"hello")
                store.checkpoint()
                self.assertAlmostEqual(self.offered(store), free, delta=SLACK)


class Endurance(harness.MountedTestCase):
    size = "8M"

    def test_the_smallest_store_takes_many_times_its_size_in_writes(self):
        chance, files = random.Random(1), {}
        written = 0
        for lap in range(1, 5):
            while written < lap * 24 * MIB:
                name, size = str(chance.randrange(40)), int(2 ** chance.uniform(8, 17))
                files[name] = chance.randbytes(size)
                (self.store / "new").write_bytes(files[name])
                (self.store / "new").rename(self.store / name)
                written += size
            fsync(self.store.dir)
            self.assertGreater(self.store.status()["checkpoint_rounds"], 0)
            self.store.crash("recovery=lazy")
            found = {path.name: path.read_bytes() for path in self.store.dir.iterdir()}
            self.assertTrue(found == files, f"after {written} bytes")
