"""What a live process has stored through a mapping counts before the kernel writes it back."""

import errno
import os
import struct
import subprocess

import ioctls
import transacting
from client import ADD, COMPARE, LOCKING, PUT, READ, TRUNCATE, WRITE, Op
from harness import MIB
from transacting import BLOCK, read_at, write_at


class Sparse(transacting.TestCase):
    files = {"file": b""}

    def setUp(self):
        super().setUp()
        os.truncate(self.root / "file", MIB)
        self.path = self.tree() / "file"
        self.assertEqual(self.path.stat().st_blocks, 0)
        self.fd = self.open(self.path)
        self.pages = self.map(self.path)

    def tree(self):
        return self.root

    def test_seek_data_finds_a_stored_byte(self):
        self.pages[100 * BLOCK] = 1
        self.assertEqual(os.lseek(self.fd, 0, os.SEEK_DATA), 100 * BLOCK)
        self.pages[50 * BLOCK] = 1
        self.assertEqual(os.lseek(self.fd, 0, os.SEEK_DATA), 50 * BLOCK)

    def test_seek_hole_passes_every_hole_that_a_store_has_filled(self):
        for block in (0, 2, 4):
            write_at(self.path, block * BLOCK, b"data")
        self.pages[BLOCK] = self.pages[3 * BLOCK] = 1
        self.assertEqual(os.lseek(self.fd, 0, os.SEEK_HOLE), 5 * BLOCK)

    def test_hole_that_was_only_read_stays_a_hole(self):
        self.assertEqual(self.pages[:], bytes(MIB))
        with self.assertErrno(errno.ENXIO):
            os.lseek(self.fd, 0, os.SEEK_DATA)
        self.assertEqual((os.lseek(self.fd, 0, os.SEEK_HOLE), self.path.stat().st_blocks), (0, 0))

    def test_file_has_blocks_once_a_byte_is_stored_however_often_it_was_looked_at(self):
        self.assertEqual((self.pages[0], os.fstat(self.fd).st_blocks), (0, 0))
        self.assertEqual(self.pages[0], 0)
        os.listdir(self.path.parent)
        self.pages[0] = 1
        self.assertGreater(os.fstat(self.fd).st_blocks, 0)

    def assertCopies(self, script):
        # Started first, since a child that closes our descriptors has the pages written back.
        copier = self.spawn("sh", "-c", f"echo; read go; {script}", "sh", self.path.parent,
                            cwd=self.tmp, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        copier.stdout.readline()
        self.pages[500000:500005] = b"hello"
        copier.communicate(b"go\n")
        self.assertEqual(copier.returncode, 0)
        self.assertTrue((self.tmp / "file").read_bytes() == self.pages[:])

    def test_cp_copies_stored_bytes(self):
        self.assertCopies('cp "$1/file" .')

    def test_sparse_tar_copies_stored_bytes(self):
        self.assertCopies('tar --sparse -C "$1" -cf - file | tar -xf -')


class SparseInTransaction(Sparse):
    def tree(self):
        return self.begin().path


class Transactions(transacting.TestCase):
    files = {"file": bytes(BLOCK)}

    def test_transaction_sees_what_was_stored_before_it_began(self):
        self.map(self.root / "file")[:6] = b"mapped"
        with self.begin() as transaction:
            self.assertEqual(read_at(transaction / "file", 0, 6), b"mapped")

    def test_lock_brings_in_what_was_stored_before_it(self):
        with self.begin(LOCKING) as transaction:
            self.map(self.root / "file")[:6] = b"mapped"
            transaction.lock("file")
            self.assertEqual(read_at(transaction / "file", 0, 6), b"mapped")

    def test_store_to_what_a_transaction_read_is_a_conflict(self):
        pages = self.map(self.root / "file")
        with self.begin() as transaction:
            write_at(transaction / "file", 0, bytes([read_at(transaction / "file", 0, 1)[0] + 1]))
            pages[0] += 1
            with self.assertErrno(errno.EAGAIN):
                transaction.commit()

    def test_batch_comes_after_what_was_stored_before_it(self):
        pages = self.map(self.root / "file")
        pages[:8] = struct.pack("q", 5)
        self.apply(Op(ADD, "file", 1))
        self.assertEqual(pages[:8], struct.pack("q", 6))
        pages[:3] = b"one"
        self.assertEqual(self.apply(Op(READ, "file", length=3))[0].data, b"one")
        pages[:3] = b"two"
        self.apply(Op(COMPARE, "file", b"two"))
        pages[:3] = b"six"
        self.apply(Op(WRITE, "file", b"two"))
        self.assertEqual(pages[:3], b"two")

    def test_write_back_in_a_view_leaves_waiting_for_a_lock_to_the_commit(self):
        with self.begin(LOCKING, 1000) as mapper, self.begin(LOCKING) as holder:
            for transaction in (mapper, holder):
                read_at(transaction / "file", 0, 1)
            pages = self.map(mapper / "file")
            pages[:6] = b"mapped"
            self.begin().abort()
            pages.flush()
            holder.abort()
            mapper.commit()
        self.assertEqual(read_at(self.root / "file", 0, 6), b"mapped")


class Overtaken(transacting.TestCase):
    """Bare ioctls do not have pages written back first, so these commits meet dirty ones."""

    size = "256M"

    def commit(self, *ops):
        ioctls.call(self.writer(), ioctls.APPLY_BUFFER, id=self.buffer(ops))

    def buffer(self, ops):
        data, handle, step = bytes(ioctls.Batch(*ops).data), self.handle(), 8000
        return [ioctls.put_buffer(handle, data[at:at + step], at)
                for at in range(0, len(data), step)][0]

    def test_commit_keeps_its_bytes_in_any_number_of_dirty_pages(self):
        count = 5000
        (self.root / "file").write_bytes(bytes(count * BLOCK))
        pages = self.map(self.root / "file")
        pages[::BLOCK] = b"m" * count
        self.commit(*(Op(WRITE, "file", b"c", offset=n * BLOCK + 1) for n in range(count)))
        self.assertEqual((pages[::BLOCK].count(b"m"), pages[1::BLOCK].count(b"c")), (count, count))

    def test_earlier_store_does_not_overwrite_the_same_bytes_of_a_commit(self):
        (self.root / "file").write_bytes(b"........")
        pages = self.map(self.root / "file")
        pages[:6] = b"mapped"
        self.commit(Op(WRITE, "file", b"COMMIT", offset=2))
        self.assertEqual(pages[:], b"maCOMMIT")

    def test_dirty_pages_do_not_come_back_into_a_file_that_a_commit_emptied(self):
        size = 100 * BLOCK
        (self.root / "file").write_bytes(b"o" * size)
        pages = self.map(self.root / "file")
        pages[0] = pages[50 * BLOCK] = ord("m")
        self.commit(Op(PUT, "file", b"new"), Op(TRUNCATE, "file", offset=size))
        self.assertTrue(pages[:] == b"new".ljust(size, b"\0"))
        pages[50 * BLOCK] = ord("m")
        pages.flush()
        self.assertHolds({"file": pages[:]})

    def test_store_that_cannot_be_merged_for_want_of_the_old_value_is_reported(self):
        (self.root / "file").write_bytes(b"o" * MIB)
        self.lapsefs.sync()
        self.crash("memory=32M")
        pages = self.map(self.root / "file")
        pages[0] = ord("m")
        with open(self.root / "evictor", "wb", buffering=0) as file:
            for _ in range(64):
                file.write(b"e" * MIB)
        self.commit(Op(WRITE, "file", b"c" * BLOCK))
        with self.assertErrno(errno.EIO):
            pages.flush()
        self.assertEqual(pages[:BLOCK], b"c" * BLOCK)
