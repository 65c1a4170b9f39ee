"""Malformed ioctls get EINVAL, unknown ones ENOTTY, and neither changes anything."""

import contextlib
import os
import random
import shutil
from errno import EINVAL, ENOMEM, ENOTTY, ESRCH

import client
import ioctls
import transacting
from client import (ADD, APPEND, COMPARE, CREATE, EXCHANGE, EXISTS, MKDIR, NOREPLACE, PUT, READ,
                    RENAME, TRUNCATE, UNLINK, WRITE, Op)
from ioctls import Batch

HUGE = 2**64 - 1


class Malformed(transacting.TestCase):
    files = {"file": b"0123456789"}
    options = "memory=16M"

    def setUp(self):
        super().setUp()
        self.fd = self.handle()

    def assertInvalid(self, batches):
        """Each is refused, whether it comes in one ioctl or through a buffer."""
        def through_a_buffer(batch, fd):
            ioctls.call(fd, ioctls.APPLY_BUFFER, id=ioctls.put_buffer(self.fd, batch.data))
        writer = self.writer()
        with self.assertUnchanged():
            for name, batch in batches.items():
                for send in (through_a_buffer, Batch.apply):
                    with self.subTest(name, by=send.__name__), self.assertErrno(EINVAL):
                        send(batch, writer)

    def test_batch_with_a_bad_header(self):
        short = Batch()
        del short.data[-1]
        self.assertInvalid({"short": short, **{
            str(fields): Batch(Op(PUT, "new"), **fields)
            for fields in ({"flags": 0x8}, {"flags": ioctls.HANDOVER}, {"reserved": 1},
                           {"count": 2}, {"count": 2**26}, {"count": 2**32 - 1})}})

    def test_operation_with_a_bad_field(self):
        def batch():
            return Batch(Op(PUT, "new"), Op(WRITE, "file", b"data"))
        size = len(batch().data)
        unterminated = batch()
        unterminated.data[-1] = ord("x")
        self.assertInvalid({"unterminated path": unterminated, **{
            str(fields): batch().set(1, **fields)
            for fields in ({"code": 0}, {"code": RENAME + 1}, {"flags": 0x8}, {"reserved": 1},
                           {"mode": 0o10000, "flags": CREATE}, {"path_at": size}, {"path_at": HUGE},
                           {"data_at": size - 3}, {"data_at": HUGE}, {"length": size},
                           {"length": HUGE})}})

    def test_operation_with_arguments_that_are_not_its_own(self):
        self.assertInvalid({
            "ADD of 4 bytes": Batch(Op(ADD, "file", b"1234")),
            "ADD of 9 bytes": Batch(Op(ADD, "file", b"123456789")),
            "target outside": Batch(Op(RENAME, "file", target="new")).set(0, target_at=HUGE),
            "both flags": Batch(Op(RENAME, "file", target="new", flags=NOREPLACE | EXCHANGE)),
            "EXCHANGE on PUT": Batch(Op(PUT, "new", flags=EXCHANGE)),
            "NOREPLACE on WRITE": Batch(Op(WRITE, "file", b"x", flags=NOREPLACE)),
            "CREATE on READ": Batch(Op(READ, "new", length=1, flags=CREATE)),
        })

    def test_read_cannot_rewrite_the_operations_after_it(self):
        batch = Batch(Op(READ, "file", length=8), Op(PUT, "new", b"x"))
        self.assertInvalid({"into an operation": batch.set(
            0, data_at=ioctls.HEADER.size + ioctls.OP.size + 16)})

    def test_read_that_overwrites_the_end_of_a_later_path_is_harmless(self):
        batch = Batch(Op(READ, "file", length=4), Op(EXISTS, "abc"))
        batch.set(0, data_at=batch.op(1)["path_at"])
        self.assertRaises(OSError, batch.apply, self.fd)
        self.assertHolds(self.files)

    def test_requests_with_bad_fields_leave_the_transaction_open(self):
        transaction = self.begin()
        (transaction / "new").touch()
        ours = {"id": transaction.id}
        for number, fields in [
            (ioctls.BEGIN, {"flags": 0x8}), (ioctls.BEGIN, {"flags": 1 << 31}),
            (ioctls.COMMIT, {**ours, "flags": 0x1}), (ioctls.COMMIT, {**ours, "reserved": 1}),
            (ioctls.LOCK, {**ours, "path": b"a/" * 2048}), (ioctls.REPORT, {"kind": 0}),
            (ioctls.REPORT, {"kind": 99}), (ioctls.REPORT, {"kind": 1, "reserved": 1}),
        ]:
            with self.subTest(f"{number} {fields!s:.60}"), self.assertErrno(EINVAL):
                ioctls.call(self.fd, number, **fields)
        self.assertEqual(len(self.lapsefs.transactions()), 1)
        transaction.commit()
        self.assertHolds({**self.files, "new": b""})

    def test_unknown_ids(self):
        for unknown in (0, 999, HUGE):
            for number in (ioctls.COMMIT, ioctls.ABORT):
                with self.assertErrno(ESRCH):
                    ioctls.call(self.fd, number, id=unknown)
            with self.assertErrno(ESRCH, EINVAL):
                ioctls.call(self.fd, ioctls.APPLY_BUFFER, id=unknown)

    def test_buffer_requests_that_lie_about_their_place_or_length(self):
        ioctls.put_buffer(self.fd, b"12345678")
        for number, data in [
            (ioctls.BUFFER_PUT, ioctls.BUFFER.pack(offset=7, length=1) + b"x"),
            (ioctls.BUFFER_PUT, ioctls.BUFFER.pack(offset=HUGE, length=1) + b"x"),
            *((number, data) for number in (ioctls.BUFFER_PUT, ioctls.BUFFER_GET)
              for data in (ioctls.BUFFER.pack(length=2) + b"x", ioctls.BUFFER.pack(length=HUGE),
                           bytearray(ioctls.BUFFER.size - 1))),
        ]:
            with self.subTest(number=number, data=data), self.assertErrno(EINVAL):
                ioctls.send(self.fd, number, data)
        self.assertEqual([ioctls.get_buffer(self.fd, 99, offset) for offset in (0, 8)],
                         [b"12345678", b""])

    def test_buffers_cannot_outgrow_the_memory_limit_alone_or_together(self):
        chunk = bytes(16_000)
        for handles, chunks in [(1, 1100), (11, 100)]:
            with self.subTest(handles=handles), contextlib.ExitStack() as stack:
                with self.assertErrno(ENOMEM):
                    for _ in range(handles):
                        fd = stack.enter_context(transacting.opened(self.root))
                        for index in range(chunks):
                            ioctls.put_buffer(fd, chunk, index * len(chunk))
        self.apply(Op(PUT, "new", chunk * 10))

    def test_request_of_the_wrong_size_or_direction(self):
        for number, layout in ioctls.LAYOUTS.items():
            for size in (0, layout.size - 1, layout.size + 8):
                with self.subTest(number=number, size=size), self.assertErrno(EINVAL, ENOTTY):
                    ioctls.send(self.fd, number, bytearray(size))
        writer = self.writer()
        for direction in (ioctls.NONE, ioctls.IN, ioctls.OUT):
            with self.subTest(direction=direction), self.assertErrno(EINVAL, ENOTTY):
                ioctls.send(writer, ioctls.APPLY, Batch(Op(PUT, "new")).data, direction)
        self.assertHolds(self.files)

    def test_unknown_request_and_request_to_an_ordinary_file_get_enotty(self):
        with self.assertErrno(ENOTTY):
            ioctls.send(self.fd, 200, bytearray(8))
        with self.assertErrno(ENOTTY):
            ioctls.begin(self.open(self.root / "file"))

    def test_damaged_batches_stay_in_their_directory_and_leave_the_store_sound(self):
        (self.root / "sandbox").mkdir()
        writer, chance, outcomes = self.writer(self.root / "sandbox"), random.Random(1), set()
        for _ in range(3000):
            batch = Batch(Op(PUT, "a", b"0123456789"), Op(MKDIR, "d"), Op(ADD, "a", 1, offset=1),
                          Op(RENAME, "a", target="d/../b"), Op(APPEND, "b", b"x"),
                          Op(READ, "b", length=9), Op(COMPARE, "b", b"0"), Op(TRUNCATE, "b"),
                          Op(UNLINK, "b"), Op(client.RMDIR, "d"), flags=client.NOSYNC)
            for _ in range(chance.randint(1, 3)):
                batch.data[chance.randrange(len(batch.data))] ^= 1 << chance.randrange(8)
            try:
                outcomes.add(batch.apply(writer) and 0)
            except OSError as error:
                outcomes.add(error.errno)
            for leftover in os.scandir(self.root / "sandbox"):
                (shutil.rmtree if leftover.is_dir() else os.unlink)(leftover)
        self.assertGreater(outcomes, {0, EINVAL})
        self.assertHolds({**self.files, "sandbox": None})
