"""Access times, which only a mount that asks for them keeps."""

import os
import time

import harness
from client import READ, Client, Op
from transacting import opened


def read_file(path, flags=0):
    with opened(path, os.O_RDONLY | flags) as fd:
        os.read(fd, 9)


READS = {"file": read_file, "dir": os.listdir, "link": os.readlink}


class AccessTimes(harness.TestCase):
    def mount(self, options):
        self.store = self.new_store().mount(options)
        (self.store / "file").write_bytes(bytes(8192))
        (self.store / "dir").mkdir()
        (self.store / "link").symlink_to("file")

    def times(self, name):
        status = (self.store / name).lstat()
        return status.st_atime_ns, status.st_mtime_ns, status.st_ctime_ns

    def moves(self, name, read=None):
        before = self.times(name)
        (read or READS[name])(self.store / name)
        after = self.times(name)
        self.assertEqual(after[1:], before[1:])
        return after[0] > before[0]

    def moved(self):
        return [name for name in READS if self.moves(name)]

    def test_none_is_kept_unless_asked_for(self):
        for options in "", "noatime,nodiratime", "relatime,noatime", "strictatime,noatime":
            self.mount(options)
            self.assertEqual(self.moved(), [], options)
            self.assertTrue(os.statvfs(self.store.dir).f_flag & os.ST_NOATIME)

    def test_relatime_counts_the_first_read_after_a_change_though_it_is_cached(self):
        self.mount("relatime")
        for _ in range(2):
            self.assertEqual(self.moved(), list(READS))
            self.assertEqual(self.moved(), [])
            for name in READS:
                os.utime(self.store / name, (time.time() - 9, 0), follow_symlinks=False)
        self.moved()
        before = self.times("file")
        self.store.remount()
        self.assertEqual(self.times("file"), before)

    def test_strictatime_counts_each_and_nodiratime_none_of_a_directory(self):
        self.mount("strictatime,nodiratime")
        for _ in range(3):
            self.assertEqual(self.moved(), ["file", "link"])

    def test_an_open_alone_and_reads_that_ask_for_none_do_not_count(self):
        self.mount("strictatime")
        self.assertFalse(self.moves("file", lambda path: open(path).close()))
        self.assertFalse(self.moves("file", lambda path: read_file(path, os.O_NOATIME)))
        harness.require_programs("chattr")
        harness.run("chattr", "+A", self.store / "file")
        self.assertFalse(self.moves("file"))

    def test_transactions_set_none_and_lose_to_none(self):
        self.mount("strictatime")
        with Client(self.store.dir) as lapsefs, lapsefs.begin() as transaction:
            self.assertFalse(self.moves("file", lambda _: read_file(transaction / "file")))
            read = Op(READ, "file", length=9)
            self.assertFalse(self.moves("file", lambda _: lapsefs.apply(read)))
            (transaction / "file").write_text("new")
            (transaction / "dir/new").touch()
            self.assertEqual(self.moved(), list(READS))
            transaction.commit()
        self.assertEqual((self.store / "file").read_text(), "new")

    def test_a_remount_stops_them_with_ro_and_cannot_change_how_they_are_kept(self):
        harness.require_root()
        self.mount("strictatime")

        def remount(options, status=0):
            harness.run("mount.lapsefs", self.store.device, self.store.dir, "-o",
                        f"remount,{options}", status=status)
        remount("noatime", status=1)
        remount("ro,relatime")
        commit = self.store.status()["commit"]
        self.assertEqual((self.moved(), self.store.status()["commit"]), ([], commit))
        remount("rw")
        self.assertEqual(self.moved(), list(READS))
