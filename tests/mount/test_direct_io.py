"""O_DIRECT writes are stored in order, and buffered readers see them."""

import mmap
import os

import aio
import harness
import transacting
from harness import KIB
from surviving import noise


def aligned(data):
    buffer = mmap.mmap(-1, len(data))
    buffer[:] = data
    return buffer


class Direct(harness.MountedTestCase):
    def test_pieces_of_a_large_append_are_stored_in_order(self):
        data = noise(4100 * KIB)
        fd = self.open(self.store / "file", os.O_WRONLY | os.O_CREAT | os.O_APPEND | os.O_DIRECT)
        self.assertEqual(os.write(fd, aligned(data)), len(data))
        self.assertTrue((self.store / "file").read_bytes() == data)

    def test_buffered_read_sees_an_asynchronous_overwrite_that_other_readers_raced(self):
        def keep_reading():
            while not stop[0]:
                os.pread(reader, size, 0)
        size, stop = 2048 * KIB, transacting.shared_integers(1)
        (self.store / "file").write_bytes(bytes(size))
        reader = self.open(self.store / "file")
        writer = self.open(self.store / "file", os.O_WRONLY | os.O_DIRECT)
        racers = [self.child(keep_reading) for _ in range(2)]
        with aio.Context() as context:
            for number in range(1, 12):
                context.write(writer, aligned(bytes([number]) * size), 0)
                self.assertEqual(os.pread(reader, size, 0).count(number), size)
        stop[0] = True
        for racer in racers:
            racer.result()
