"""A large file that is written from start to end is not kept in memory twice."""

import ctypes
import mmap
import os

import client
import harness
from harness import KIB, MIB
from surviving import noise

SIZE = 96 * MIB
PATTERN = noise(MIB)


def chunk(offset, length):
    return (b"%16d" % offset + PATTERN)[:length]


def cached_mebibytes(fd):
    """The numbers of those of which the kernel has any page."""
    states = ctypes.create_string_buffer(SIZE // mmap.PAGESIZE)
    with mmap.mmap(fd, SIZE) as mapping:
        harness.libc("mincore", ctypes.byref(ctypes.c_char.from_buffer(mapping)),
                     ctypes.c_size_t(SIZE), states)
    return {page * mmap.PAGESIZE // MIB for page, state in enumerate(states.raw) if state & 1}


class Streams(harness.MountedTestCase):
    size = "256M"

    def setUp(self):
        super().setUp()
        self.fd = self.open(self.store / "file", os.O_RDWR | os.O_CREAT)

    def write(self, start, end, length=MIB):
        for offset in range(start, end, length):
            os.pwrite(self.fd, chunk(offset, length), offset)

    def test_only_the_head_and_the_last_step_stay_in_the_page_cache(self):
        self.write(0, SIZE)
        kept = {*range(64), *range(88, 96)}
        harness.wait_until(lambda: cached_mebibytes(self.fd) == kept, "the pages to be freed")
        for offset in range(0, SIZE, MIB):
            self.assertTrue(os.pread(self.fd, MIB, offset) == chunk(offset, MIB), offset)

    def test_small_appends_and_overwrites_stay_in_the_page_cache(self):
        os.ftruncate(self.fd, 72 * MIB)
        self.write(72 * MIB, SIZE, 32 * KIB)
        self.write(64 * MIB, SIZE - MIB)
        self.store.sync()
        self.assertLessEqual(set(range(64, 96)), cached_mebibytes(self.fd))

    def test_a_mapping_keeps_what_it_wrote_to_a_page_that_is_freed(self):
        os.ftruncate(self.fd, 64 * MIB)
        self.write(64 * MIB, 72 * MIB)
        with mmap.mmap(self.fd, MIB, offset=64 * MIB) as mapping:
            mapping[100:105] = b"dirty"
            self.write(72 * MIB, SIZE)
            harness.wait_until(lambda: 64 not in cached_mebibytes(self.fd), "the page to be freed")
            self.assertEqual(mapping[100:105], b"dirty")

    def test_a_commit_is_seen_while_pages_are_being_freed(self):
        os.ftruncate(self.fd, 64 * MIB)
        lapsefs = self.enter(client.Client(self.store.dir))
        for offset in range(64 * MIB, SIZE, MIB):
            self.write(offset, offset + MIB)
            place, text = offset - 12 * MIB, b"%16d" % -offset
            os.pread(self.fd, len(text), place)
            lapsefs.apply(client.Op(client.WRITE, "file", offset=place, data=text))
            self.assertEqual(os.pread(self.fd, len(text), place), text)
