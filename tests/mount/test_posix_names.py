"""Directories, links, special files, renames and listings."""

import ctypes
import errno
import os
import socket
import stat
from functools import partial

import harness
import surviving

AT_FDCWD = -100
RENAME_NOREPLACE, RENAME_EXCHANGE = 1, 2


def rename(source, target, flags):
    harness.libc("renameat2", AT_FDCWD, source, AT_FDCWD, target, flags)


def read_some_names(fd):
    """One small getdents call, so that a listing can be interleaved with changes."""
    buffer = ctypes.create_string_buffer(1024)
    size = harness.libc("getdents64", fd, buffer, ctypes.c_size_t(len(buffer)))
    records, names = buffer.raw[:size], []
    while records:
        names.append(records[19:].split(b"\0", 1)[0].decode())
        records = records[ctypes.c_uint16.from_buffer_copy(records, 16).value:]
    return names


class Names(surviving.Plain):
    def test_a_directory_counts_its_subdirectories_as_links(self):
        for name in ("d/a", "d/b", "d/c/deep", "e"):
            (self.root / name).mkdir(parents=True)
        self.file("d/file")
        self.assertEqual((self.root / "d").stat().st_nlink, 5)
        (self.root / "d/a").rmdir()
        (self.root / "d/c").rename(self.root / "e/c")
        self.assertEqual([(self.root / name).stat().st_nlink for name in "de"], [3, 3])
        self.assertTrue((self.root / "e/c/..").samefile(self.root / "e"))

    def test_only_an_empty_directory_can_be_removed_or_replaced(self):
        full, empty, other = (self.root / name for name in ("full", "empty", "other"))
        for folder in (full, empty, other):
            folder.mkdir()
        self.file("full/file")
        with self.assertErrno(errno.ENOTEMPTY):
            full.rmdir()
        with self.assertErrno(errno.ENOTEMPTY):
            other.rename(full)
        full.rename(empty)
        other.rmdir()
        self.assertEqual(os.listdir(self.root), ["empty"])
        self.assertEqual(os.listdir(empty), ["file"])

    def test_a_removed_directory_that_is_still_open_is_empty_and_takes_no_names(self):
        (self.root / "folder").mkdir()
        fd = self.open(self.root / "folder")
        (self.root / "folder").rmdir()
        self.assertEqual((os.fstat(fd).st_nlink, os.listdir(fd)), (0, []))
        with self.assertErrno(errno.ENOENT):
            os.mkdir("inner", dir_fd=fd)

    def test_hard_links_share_one_file_until_the_last_goes(self):
        first, second, third = self.file("first", b"old"), self.root / "second", self.root / "d/3"
        third.parent.mkdir()
        os.link(first, second)
        os.link(first, third)
        second.write_bytes(b"new")
        self.assertEqual((first.read_bytes(), third.stat().st_nlink), (b"new", 3))
        second.rename(third)  # two names of one file: rename does nothing
        first.unlink()
        self.assertEqual((third.read_bytes(), third.stat().st_nlink), (b"new", 2))
        self.assertTrue(second.samefile(third))

    def test_symbolic_links_keep_their_targets_verbatim(self):
        self.file("file", b"content")
        targets = [b"file", b"/no/such//thing/", b"\xff\n\x01", b"x/" * 2047 + b"x"]
        for number, target in enumerate(targets):
            link = os.fsencode(self.root / f"link{number}")
            os.symlink(target, link)
            self.assertEqual((os.readlink(link), os.lstat(link).st_size), (target, len(target)))
        self.assertEqual((self.root / "link0").read_bytes(), b"content")

    def test_a_fifo_and_a_socket_carry_data(self):
        os.mkfifo(self.root / "fifo")
        fifo = self.open(self.root / "fifo", os.O_RDWR)
        os.write(fifo, b"ping")
        self.assertEqual(os.read(fifo, 10), b"ping")
        address = f"/proc/self/fd/{self.open(self.root)}/socket"  # an address is 107 bytes at most
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as end:
            end.bind(address)
            end.sendto(b"pong", address)
            self.assertEqual(end.recv(10), b"pong")
        self.assertTrue((self.root / "socket").is_socket())

    def test_device_nodes_keep_their_numbers(self):
        harness.require_root()
        for kind, number in ((stat.S_IFCHR, os.makedev(1, 3)),
                             (stat.S_IFBLK, os.makedev(4095, 1048575))):
            os.mknod(self.root / str(kind), kind | 0o600, number)
            info = (self.root / str(kind)).stat()
            self.assertEqual((info.st_mode, info.st_rdev), (kind | 0o600, number))

    def test_rename_replaces_its_target_and_a_reader_keeps_the_old_file(self):
        new, target = self.file("new", b"new"), self.file("target", b"old")
        reader = self.open(target)
        new.rename(target)
        self.assertEqual((os.listdir(self.root), target.read_bytes()), (["target"], b"new"))
        self.assertEqual((os.read(reader, 10), os.fstat(reader).st_nlink), (b"old", 0))

    def test_rename_noreplace_takes_only_a_free_name(self):
        a, b = self.file("a", b"A"), self.file("b", b"B")
        with self.assertErrno(errno.EEXIST):
            rename(a, b, RENAME_NOREPLACE)
        rename(a, self.root / "c", RENAME_NOREPLACE)
        self.assertEqual({path.name: path.read_bytes() for path in self.root.iterdir()},
                         {"b": b"B", "c": b"A"})

    def test_rename_exchange_swaps_a_file_and_a_directory_between_parents(self):
        left, right = self.root / "left", self.root / "right"
        (left / "x").mkdir(parents=True)
        right.mkdir()
        self.file("left/x/inner", b"inner")
        self.file("right/y", b"file")
        with self.assertErrno(errno.ENOENT):
            rename(left / "x", right / "absent", RENAME_EXCHANGE)
        rename(left / "x", right / "y", RENAME_EXCHANGE)
        self.assertEqual((left / "x").read_bytes(), b"file")
        self.assertEqual((right / "y/inner").read_bytes(), b"inner")
        self.assertEqual((left.stat().st_nlink, right.stat().st_nlink), (2, 3))

    def test_names_are_bytes_in_any_encoding(self):
        every_byte = bytes(byte for byte in range(1, 256) if byte != ord("/"))
        names = [every_byte, b"caf\xe9", "caf\u00e9".encode(), "cafe\u0301".encode(),
                 "日本".encode("shift_jis"), b"a", b"A", b" ", b"...", b"n" * 255]
        for name in names:
            self.file(os.fsdecode(name), name)
        self.assertCountEqual(os.listdir(os.fsencode(self.root)), names)
        self.assertEqual([(self.root / os.fsdecode(name)).read_bytes() for name in names], names)

    def test_a_name_over_255_bytes_is_refused(self):
        file = self.file("file")
        for make in (os.stat, os.mkdir, os.mkfifo, self.file, file.rename, partial(os.link, file)):
            with self.assertErrno(errno.ENAMETOOLONG):
                make(self.root / ("n" * 256))

    def test_a_listing_gives_each_entrys_type_and_inode(self):
        self.file("file")
        (self.root / "folder").mkdir()
        (self.root / "link").symlink_to("file")
        listed = {entry.name: (entry.is_dir(), entry.is_symlink(), entry.inode())
                  for entry in os.scandir(self.root)}
        self.assertEqual(listed, {name: (name == "folder", name == "link",
                                         (self.root / name).lstat().st_ino)
                                  for name in ("file", "folder", "link")})

    def crowd(self):
        """Fills a directory over several segments. Returns its names and an open descriptor."""
        (self.root / "crowd").mkdir()
        fd, file = self.open(self.root / "crowd"), self.file("file")
        names = [f"{number:040}" for number in range(1500)]
        for name in names:
            os.link(file, name, dst_dir_fd=fd)
        return names, fd

    def test_deleting_each_name_as_it_is_listed_empties_the_directory(self):
        names, fd = self.crowd()
        listed = []
        while some := read_some_names(fd):
            listed += some
            for name in set(some) - {".", ".."}:
                os.unlink(name, dir_fd=fd)
        self.assertCountEqual(listed, names + [".", ".."])
        (self.root / "crowd").rmdir()

    def test_a_listing_shows_untouched_names_once_while_others_come_and_go(self):
        names, fd = self.crowd()
        kept, doomed, listed = names[::2], names[1::2], []
        while some := read_some_names(fd):
            listed += some
            for name in doomed[:40]:
                os.rename(name, f"moved-{name}", src_dir_fd=fd, dst_dir_fd=fd)
            del doomed[:40]
        self.assertEqual(len(listed), len(set(listed)), "a name was listed twice")
        self.assertEqual(set(kept) - set(listed), set())

    def test_a_listing_resumes_at_a_saved_position_and_rewinds_to_the_present(self):
        names, fd = self.crowd()
        seen = read_some_names(fd)
        position = os.lseek(fd, 0, os.SEEK_CUR)
        following = read_some_names(fd)
        os.unlink(seen[-1], dir_fd=fd)
        os.lseek(fd, position, os.SEEK_SET)
        self.assertEqual(read_some_names(fd), following)
        os.lseek(fd, 0, os.SEEK_SET)
        self.assertEqual(set(os.listdir(fd)), set(names) - {seen[-1]})


class NamesInTransaction(Names, surviving.InTransaction):
    pass
