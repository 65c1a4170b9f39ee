"""Each operation of a batch, with its flags and its errors."""

import errno
import os
import struct
from errno import (ECANCELED, EEXIST, EFBIG, EINVAL, EISDIR, ENAMETOOLONG, ENOENT, ENOTDIR,
                   ENOTEMPTY)

import transacting
from client import (ABSENT, ADD, APPEND, COMPARE, CREATE, EXCHANGE, EXISTS, FETCH, MKDIR, NOREPLACE,
                    PUT, READ, RENAME, RMDIR, TRUNCATE, UNLINK, WRITE, Op)
from transacting import BLOCK

FILE_BYTES_MAX = 2**52


def int64(number):
    return struct.pack("<q", number)


def on_a_file(path):
    """One of each operation that needs `path` to be an existing file."""
    return [Op(READ, path, length=1), Op(WRITE, path, b"x"), Op(APPEND, path, b"x"),
            Op(ADD, path, 1), Op(TRUNCATE, path), Op(UNLINK, path)]


class Operations(transacting.TestCase):
    files = {"file": b"0123456789", "dir/inner": b"inner", "empty": None}

    def assertResults(self, *pairs):
        """Applies the operations as one batch. Each comes with the result that it must have."""
        ops = self.apply(*(op for op, _ in pairs))
        self.assertEqual([op.result for op in ops], [result for _, result in pairs])
        return ops

    def assertFails(self, error, *ops):
        """Each fails a batch with `error`, and undoes the operation before it."""
        for op in ops:
            with self.subTest(code=op.code, path=op.path[:40], target=op.target):
                with self.assertUnchanged(), self.assertErrno(error):
                    self.apply(Op(PUT, "undone"), op)
                self.assertEqual(op.result, -error)

    def assertChanged(self, removed=(), **files):
        kept = {path: data for path, data in self.files.items() if path not in removed}
        self.assertHolds({**kept, **files})

    def test_read_is_short_at_the_end_and_gives_zeros_in_a_hole(self):
        os.truncate(self.root / "dir/inner", 3 * BLOCK)
        ops = self.assertResults((Op(READ, "file", offset=2, length=3), 3),
                                 (Op(READ, "file", offset=8, length=9), 2),
                                 (Op(READ, "file", offset=99, length=9), 0), (Op(READ, "file"), 0),
                                 (Op(READ, "dir/inner", offset=BLOCK - 2, length=4), 4))
        self.assertEqual([op.data for op in ops], [b"234", b"89", b"", b"", bytes(4)])

    def test_compare_passes_only_if_the_file_holds_all_of_the_data(self):
        self.apply(Op(COMPARE, "file", b"0123456789"), Op(COMPARE, "file", b"45", offset=4),
                   Op(COMPARE, "file", b""))
        self.assertFails(ECANCELED, Op(COMPARE, "file", b"0123456780"),
                         Op(COMPARE, "file", b"9\0", offset=9),
                         Op(COMPARE, "file", b"\0", offset=99))
        self.assertFails(ENOENT, Op(COMPARE, "absent", b"x"))

    def test_exists_and_absent_judge_the_name_itself(self):
        (self.root / "dangling").symlink_to("nowhere")
        present, absent = ("file", "dir", "dir/inner", "dangling", "."), ("no", "dir/no", "no/no")
        self.assertResults(*((Op(EXISTS, path), 0) for path in present),
                           *((Op(ABSENT, path), 0) for path in absent))
        self.assertFails(ECANCELED, *(Op(ABSENT, path) for path in present),
                         *(Op(EXISTS, path) for path in absent))

    def test_write_overwrites_extends_and_leaves_a_hole(self):
        self.assertResults((Op(WRITE, "file", b"ab", offset=1), 2),
                           (Op(WRITE, "file", b"xyz", offset=2 * BLOCK - 1), 3),
                           (Op(WRITE, "file", b"", offset=9 * BLOCK), 0))
        self.assertChanged(file=b"0ab3456789".ljust(2 * BLOCK - 1, b"\0") + b"xyz")

    def test_put_creates_a_file_or_replaces_its_content_in_place(self):
        os.link(self.root / "file", self.root / "link")
        (self.root / "file").chmod(0o600)
        self.assertResults((Op(PUT, "file", b"ab", mode=0o666), 2), (Op(PUT, "blank"), 0),
                           (Op(PUT, "new", b"new", mode=0o640, flags=NOREPLACE), 3))
        self.assertEqual([(self.root / name).stat().st_mode for name in ("file", "blank", "new")],
                         [0o100600, 0o100644, 0o100640])
        self.assertFails(EEXIST, Op(PUT, "file", flags=NOREPLACE), Op(PUT, "dir", flags=NOREPLACE))
        self.assertChanged(file=b"ab", link=b"ab", blank=b"", new=b"new")

    def test_append_adds_at_the_end_that_earlier_operations_left(self):
        self.assertResults((Op(APPEND, "file", b"a"), 1), (Op(TRUNCATE, "file", offset=2), 0),
                           (Op(APPEND, "file", b"b" * BLOCK), BLOCK), (Op(APPEND, "file", b"c"), 1))
        self.assertChanged(file=b"01" + b"b" * BLOCK + b"c")

    def test_add_is_little_endian_signed_and_may_straddle_blocks(self):
        (self.root / "sums").write_bytes(bytes(BLOCK - 3) + int64(2**32 - 1))
        ops = self.apply(*(Op(ADD, "sums", amount, offset=BLOCK - 3, flags=FETCH)
                           for amount in (1, -2**33)), Op(ADD, "sums", 7))
        self.assertEqual([op.data for op in ops], [2**32, -2**32, 7])
        self.assertChanged(sums=int64(7) + bytes(BLOCK - 11) + int64(-2**32))

    def test_add_takes_bytes_beyond_the_end_as_zeros(self):
        self.apply(Op(ADD, "file", 256, offset=9), Op(ADD, "file", -1, offset=24))
        self.assertChanged(file=b"0123456789\1".ljust(24, b"\0") + int64(-1))

    def test_create_flag_makes_an_absent_file_and_keeps_a_present_one(self):
        for _ in range(2):
            self.apply(Op(WRITE, "w", b"w", offset=1, flags=CREATE, mode=0o600),
                       Op(APPEND, "a", b"a", flags=CREATE), Op(ADD, "n", 2, flags=CREATE))
        self.assertEqual((self.root / "w").stat().st_mode, 0o100600)
        self.assertChanged(w=b"\0w", a=b"aa", n=int64(4))

    def test_truncate_shrinks_and_then_grows_with_zeros(self):
        self.apply(Op(TRUNCATE, "file", offset=3), Op(TRUNCATE, "file", offset=BLOCK + 1))
        self.assertChanged(file=b"012".ljust(BLOCK + 1, b"\0"))

    def test_mkdir_makes_a_directory_that_later_operations_can_use(self):
        self.apply(Op(MKDIR, "a"), Op(MKDIR, "a/b/", mode=0o1750), Op(PUT, "a/b/c", b"c"))
        self.assertEqual([(self.root / name).stat().st_mode for name in ("a", "a/b")],
                         [0o40755, 0o41750])
        self.assertFails(EEXIST, Op(MKDIR, "dir"), Op(MKDIR, "file"), Op(MKDIR, "."))
        self.assertChanged(**{"a/b/c": b"c"})

    def test_unlink_and_rmdir_remove_only_their_own_kind(self):
        (self.root / "link").symlink_to("empty")
        self.assertFails(ENOTDIR, Op(RMDIR, "file"), Op(RMDIR, "link"))
        self.assertFails(ENOTEMPTY, Op(RMDIR, "dir"))
        self.assertFails(EINVAL, Op(RMDIR, "empty/."))
        self.apply(Op(UNLINK, "link"), Op(UNLINK, "dir/inner"), Op(RMDIR, "dir"))
        self.assertChanged(removed=["dir/inner"])

    def test_rename_moves_and_replaces(self):
        self.apply(Op(RENAME, "file", target="file"), Op(RENAME, "file", target="dir/inner"),
                   Op(RENAME, "dir", target="empty"),
                   Op(RENAME, "empty", target="new", flags=NOREPLACE))
        self.assertHolds({"new/inner": b"0123456789"})

    def test_rename_exchanges_a_file_and_a_directory(self):
        self.apply(Op(RENAME, "dir/inner", target="empty", flags=EXCHANGE))
        self.assertEqual([path.stat().st_nlink for path in (self.root, self.root / "dir")], [3, 3])
        self.assertChanged(**{"dir/inner": None, "empty": b"inner"})

    def test_rename_fails_as_posix_says(self):
        for error, source, target, flags in [
            (ENOENT, "absent", "new", 0), (ENOENT, "file", "absent/new", 0),
            (ENOENT, "file", "absent", EXCHANGE), (EEXIST, "file", "dir/inner", NOREPLACE),
            (EISDIR, "file", "empty", 0), (ENOTDIR, "dir", "file", 0), (ENOTDIR, "file", "new/", 0),
            (ENOTEMPTY, "empty", "dir", 0), (EINVAL, "dir", "dir/below", 0),
            (EINVAL, "dir/inner", "dir", EXCHANGE), (EINVAL, ".", "new", 0),
            (EINVAL, "empty", "dir/..", 0),
        ]:
            self.assertFails(error, Op(RENAME, source, target=target, flags=flags))

    def test_bad_paths_fail_as_they_do_for_system_calls(self):
        self.assertFails(ENOENT, *on_a_file("absent"), Op(RMDIR, "absent"), Op(PUT, "absent/new"),
                         Op(MKDIR, "absent/new"), Op(READ, ""))
        self.assertFails(EISDIR, *on_a_file("dir"), Op(PUT, "dir"), Op(COMPARE, "dir", b"x"),
                         Op(PUT, "new/"))
        self.assertFails(ENOTDIR, *on_a_file("file/below"), *on_a_file("file/"),
                         Op(PUT, "file/new"))
        self.assertFails(ENAMETOOLONG, Op(PUT, "n" * 256), Op(READ, "./" * 2048 + "file"))

    def test_a_path_is_followed_afresh_once_its_directory_has_gone(self):
        os.symlink(".", self.root / "here")
        self.apply(Op(EXISTS, "dir/inner"), Op(RENAME, "here/dir", target="moved"),
                   Op(ABSENT, "dir/inner"))
        self.apply(Op(RMDIR, "empty/../empty"), Op(ABSENT, "empty/../file"), Op(UNLINK, "here"))
        self.assertHolds({"file": b"0123456789", "moved/inner": b"inner"})

    def test_names_are_bytes_and_paths_need_not_be_normal(self):
        name = os.fsdecode(b"\xff\n" + b"n" * 253)
        self.apply(Op(PUT, f"./dir//../empty/../{name}", b"x"))
        self.assertChanged(**{name: b"x"})

    def test_file_cannot_pass_the_largest_size(self):
        self.assertFails(EFBIG, Op(WRITE, "file", b"x", offset=FILE_BYTES_MAX),
                         Op(ADD, "file", 1, offset=FILE_BYTES_MAX - 7),
                         Op(TRUNCATE, "file", offset=FILE_BYTES_MAX + 1))
        with self.assertErrno(EFBIG):
            self.apply(Op(TRUNCATE, "file", offset=FILE_BYTES_MAX), Op(APPEND, "file", b"x"))
        self.apply(Op(WRITE, "file", b"x", offset=FILE_BYTES_MAX - 1))
        self.assertEqual((self.root / "file").stat().st_size, FILE_BYTES_MAX)

    def test_special_file_has_no_data_for_a_batch(self):
        os.mkfifo(self.root / "fifo")
        self.assertFails(EINVAL, *on_a_file("fifo")[:-1], Op(PUT, "fifo", b"x"))

    def test_hidden_name_cannot_be_created(self):
        for op in (Op(PUT, ".lapsefs"), Op(MKDIR, "dir/.lapsefs"),
                   Op(RENAME, "file", target=".lapsefs")):
            with self.assertUnchanged():
                with self.assertErrno(EEXIST, EINVAL, EISDIR, errno.EPERM, errno.EXDEV):
                    self.apply(op)

    def test_changes_move_timestamps_and_reads_do_not(self):
        for op, changed in [(Op(READ, "file", length=1), None), (Op(WRITE, "file", b"x"), "file"),
                            (Op(ADD, "file", 1), "file"), (Op(TRUNCATE, "file"), "file"),
                            (Op(PUT, "dir/new"), "dir"), (Op(UNLINK, "dir/new"), "dir")]:
            for name in ("file", "dir"):
                os.utime(self.root / name, (1, 1))
            self.apply(op)
            for name in ("file", "dir"):
                self.assertEqual((self.root / name).stat().st_mtime > 1, name == changed, op.code)
