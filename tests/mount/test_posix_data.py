"""The content of files: writes, holes, preallocation and mappings."""

import ctypes
import errno
import mmap
import os
import random

import harness
import surviving
from harness import KIB, MIB
from surviving import noise
from tree import BLOCK, data_ranges

KEEP_SIZE, PUNCH_HOLE, COLLAPSE_RANGE, ZERO_RANGE = 0x1, 0x2, 0x8, 0x10


def fallocate(fd, mode, offset, length):
    harness.libc("fallocate64", fd, mode, ctypes.c_int64(offset), ctypes.c_int64(length))


def read_uncached(fd):
    """The whole file as the daemon has it."""
    os.fsync(fd)
    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
    return os.pread(fd, os.fstat(fd).st_size + 1, 0)


class Data(surviving.Plain):
    def setUp(self):
        super().setUp()
        self.path = self.root / "file"
        self.fd = self.open(self.path, os.O_RDWR | os.O_CREAT)

    def assertContent(self, expected):
        actual = read_uncached(self.fd)
        self.assertEqual(len(actual), len(expected))
        if actual != expected:
            offset = next(i for i, pair in enumerate(zip(actual, expected)) if pair[0] != pair[1])
            self.fail(f"the content differs from byte {offset}")

    def stored_bytes(self):
        return os.fstat(self.fd).st_blocks * 512

    def test_files_of_awkward_sizes_read_back(self):
        for size in (0, 1, 4095, 4096, 4097, 256 * KIB - 1, 256 * KIB + 1, 3 * MIB + 7):
            fd = self.open(self.file(str(size), noise(size, size)))
            self.assertTrue(read_uncached(fd) == noise(size, size), size)

    def test_random_writes_truncations_and_punches_match_a_model(self):
        chance, model = random.Random(1), bytearray()
        for step in range(300):
            offset, length = chance.randrange(2 * MIB), 1 + int(2 ** chance.uniform(0, 19))
            action = chance.choices(["write", "truncate", "punch"], [6, 1, 2])[0]
            if action == "punch":
                fallocate(self.fd, PUNCH_HOLE | KEEP_SIZE, offset, length)
                model[offset:offset + length] = bytes(len(model[offset:offset + length]))
            elif action == "write":
                os.pwrite(self.fd, noise(length, step), offset)
                model = model.ljust(offset, b"\0")
                model[offset:offset + length] = noise(length, step)
            else:
                os.ftruncate(self.fd, offset)
                model = model[:offset].ljust(offset, b"\0")
            if step % 30 == 29:
                self.assertContent(model)

    def test_bytes_cut_off_come_back_as_zeros(self):
        os.write(self.fd, b"x" * MIB)
        os.ftruncate(self.fd, 5000)
        os.ftruncate(self.fd, MIB)
        self.assertContent(b"x" * 5000 + bytes(MIB - 5000))

    def test_opening_with_o_trunc_empties_the_file(self):
        os.write(self.fd, b"something long")
        os.write(self.open(self.path, os.O_WRONLY | os.O_TRUNC), b"short")
        self.assertContent(b"short")

    def test_appends_from_several_processes_lose_nothing(self):
        def append(letter):
            with open(self.path, "ab", buffering=0) as file:
                for _ in range(200):
                    file.write(letter * 99 + b"\n")

        for child in [self.child(append, letter) for letter in (b"a", b"b", b"c")]:
            child.result()
        self.assertEqual(sorted(read_uncached(self.fd).split()),
                         [b"a" * 99] * 200 + [b"b" * 99] * 200 + [b"c" * 99] * 200)

    def test_a_file_far_larger_than_the_device_stores_only_its_data(self):
        far = 1 << 43
        os.pwrite(self.fd, b"a" * BLOCK, MIB)
        os.pwrite(self.fd, b"b" * BLOCK, far)
        os.ftruncate(self.fd, far + MIB)
        self.assertEqual(data_ranges(self.fd), [(MIB, MIB + BLOCK), (far, far + BLOCK)])
        self.assertEqual(os.pread(self.fd, 4, far - 2), b"\0\0bb")
        self.assertEqual(self.stored_bytes(), 2 * BLOCK)
        os.ftruncate(self.fd, 2 * MIB)
        self.assertEqual(self.stored_bytes(), BLOCK)

    def test_seeking_starts_where_asked_and_stops_at_the_end(self):
        os.write(self.fd, b"x" * 5000)
        self.assertEqual(os.lseek(self.fd, 123, os.SEEK_DATA), 123)
        self.assertEqual(os.lseek(self.fd, 123, os.SEEK_HOLE), 5000)
        for whence in (os.SEEK_DATA, os.SEEK_HOLE):
            with self.assertErrno(errno.ENXIO):
                os.lseek(self.fd, 5000, whence)

    def test_punching_frees_whole_blocks_and_zeroes_the_edges(self):
        content = noise(2 * MIB)
        os.write(self.fd, content)
        fallocate(self.fd, PUNCH_HOLE | KEEP_SIZE, BLOCK - 10, MIB + 20)
        self.assertContent(content[:BLOCK - 10] + bytes(MIB + 20) + content[MIB + BLOCK + 10:])
        self.assertEqual(data_ranges(self.fd), [(0, BLOCK), (MIB + BLOCK, 2 * MIB)])
        self.assertEqual(self.stored_bytes(), MIB)

    def test_fallocate_takes_space_and_keeps_what_is_there(self):
        os.write(self.fd, b"kept")
        fallocate(self.fd, 0, 0, MIB)
        self.assertContent(b"kept" + bytes(MIB - 4))
        self.assertEqual(self.stored_bytes(), MIB)

    def test_fallocate_keep_size_takes_space_beyond_the_end(self):
        os.write(self.fd, b"kept")
        fallocate(self.fd, KEEP_SIZE, 0, MIB)
        self.assertContent(b"kept")
        self.assertEqual(self.stored_bytes(), MIB)

    def test_zeroing_a_range_keeps_its_space_and_collapsing_is_refused(self):
        os.write(self.fd, b"x" * MIB)
        fallocate(self.fd, ZERO_RANGE, 10, 2 * MIB - 10)
        with self.assertErrno(errno.EOPNOTSUPP):
            fallocate(self.fd, COLLAPSE_RANGE, 0, BLOCK)
        self.assertContent(b"x" * 10 + bytes(2 * MIB - 10))
        self.assertEqual(self.stored_bytes(), 2 * MIB)

    def test_a_size_beyond_the_limit_is_refused(self):
        with self.assertErrno(errno.EFBIG):
            os.ftruncate(self.fd, (1 << 52) + 1)
        with self.assertErrno(errno.EFBIG):
            os.pwrite(self.fd, b"x", 1 << 52)
        self.assertContent(b"")

    def test_a_shared_mapping_agrees_with_read_and_write(self):
        os.ftruncate(self.fd, MIB + 100)
        with mmap.mmap(self.fd, 0) as mapping:
            os.pwrite(self.fd, b"written", 10)
            self.assertEqual(mapping[10:17], b"written")
            self.child(mapping.__setitem__, slice(BLOCK, None), noise(MIB + 100 - BLOCK)).result()
            self.assertEqual(os.pread(self.fd, 100, BLOCK), noise(100))
            mapping.flush()
        self.assertContent((bytes(10) + b"written").ljust(BLOCK, b"\0") + noise(MIB + 100 - BLOCK))

    def test_a_mapping_writes_in_place_through_an_o_append_descriptor(self):
        os.write(self.fd, b"-" * 2 * BLOCK)
        with mmap.mmap(self.open(self.path, os.O_RDWR | os.O_APPEND), 0) as mapping:
            mapping[:2] = b"ok"
            mapping.flush()
        self.assertContent(b"ok".ljust(2 * BLOCK, b"-"))

    def test_an_unlinked_file_serves_its_open_descriptor(self):
        os.write(self.fd, b"before ")
        self.path.unlink()
        os.write(self.fd, noise(MIB))
        os.fchmod(self.fd, 0o600)
        self.assertEqual(os.listdir(self.root), [])
        self.assertEqual(os.fstat(self.fd).st_nlink, 0)
        self.assertContent(b"before " + noise(MIB))

    def test_copy_file_range_and_sendfile_copy(self):
        source = self.open(self.file("source", noise(100_000)))
        self.assertEqual(os.copy_file_range(source, self.fd, 60_000), 60_000)
        self.assertEqual(os.sendfile(self.fd, source, 60_000, 40_000), 40_000)
        self.assertContent(noise(100_000))

    def test_a_program_runs_from_the_store(self):
        with open("/bin/sh", "rb") as shell:
            self.file("sh", shell.read()).chmod(0o755)
        self.assertEqual(harness.run(self.root / "sh", "-c", "echo ran").stdout, "ran\n")


class DataInTransaction(Data, surviving.InTransaction):
    pass
