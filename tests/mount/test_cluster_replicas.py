"""What a replica serves, what it refuses, and how it keeps its copy warm and sound."""

import errno
import os

import client
import cluster
import ioctls
from client import ADD, PUT, Client, Op
from harness import KIB
from surviving import noise
from transacting import BLOCK, contents, has_ended, opened, shared_integers

WAIT = 13
WAIT_ARGUMENT = ioctls.Layout(commit="Q", timeout_ms="I", reserved="I")


def wait(member, commit, timeout_ms=0):
    with opened(member.dir) as fd:
        ioctls.send(fd, WAIT, WAIT_ARGUMENT.pack(commit=commit, timeout_ms=timeout_ms), ioctls.IN)


class Reading(cluster.TestCase):
    def setUp(self):
        super().setUp()
        self.primary, self.replica, self.other = self.form()

    def test_a_file_that_shrinks_and_regrows_under_readers_is_left_with_no_zeros(self):
        names = [f"file{number}" for number in range(4)]
        self.primary.put_all(dict.fromkeys(names, b"z"))
        self.replica.wait_for(self.primary.put("mark", b""))

        def read():
            while True:
                for name in names:
                    (self.replica / name).read_bytes()
        for _ in range(3):
            self.background(read)
        for _ in range(60):
            for name in names:
                with open(self.primary / name, "ab", buffering=0) as file:
                    for size, more in (8643, 5000), (7240, 50), (7290, 20000):
                        file.truncate(size)
                        file.write(b"z" * more)
            self.replica.wait_for(self.primary.put("mark", b""))
            for name in names:
                self.assertTrue((self.replica / name).read_bytes() ==
                                (self.primary / name).read_bytes(), name)

    def test_every_kind_of_change_gets_erofs(self):
        self.replica.wait_for(self.primary.put("file", b"1"))
        file, new = self.replica / "file", self.replica / "new"
        lapsefs = self.enter(Client(self.replica.dir))
        changes = {
            "create": new.touch, "mkdir": new.mkdir, "unlink": file.unlink,
            "write": lambda: file.write_bytes(b"2"), "truncate": lambda: os.truncate(file, 0),
            "rename": lambda: file.rename(new), "chmod": lambda: file.chmod(0o600),
            "link": lambda: os.link(file, new), "xattr": lambda: os.setxattr(file, "user.a", b""),
            "begin": lapsefs.begin, "batch": lambda: lapsefs.apply(Op(PUT, "new")),
        }
        for name, change in changes.items():
            with self.subTest(name), self.assertErrno(errno.EROFS):
                change()
        self.assertEqual(contents(self.replica.dir), {"file": b"1"})

    def test_after_a_wait_no_cache_hides_the_commit(self):
        self.replica.wait_for(self.primary.put("file", b""))
        reader = self.open(self.replica / "file")
        lapsefs = self.enter(Client(self.primary.dir))
        for number in range(1, 50):
            content, name = noise(200 * number, number), f"name{number}"
            self.assertFalse((self.replica / name).exists())
            with lapsefs.begin() as transaction:
                (transaction / "file").write_bytes(content)
                (transaction / name).touch()
                (transaction / f"name{number - 1}").unlink(missing_ok=True)
                wait(self.replica, transaction.commit())
            self.assertEqual(os.pread(reader, 16 * KIB, 0), content)
            self.assertTrue((self.replica / name).exists())
            self.assertFalse((self.replica / f"name{number - 1}").exists())
            self.assertEqual(sorted(os.listdir(self.replica.dir)), ["file", name])

    def test_replica_can_be_unmounted_while_commits_keep_shrinking_its_files(self):
        def resize():
            with Client(self.primary.dir) as lapsefs:
                while not done[0]:
                    for size in 2, 1:
                        lapsefs.apply(*(Op(PUT, name, bytes(size)) for name in names))
        names = [str(number) for number in range(20)]
        self.primary.put_all(dict.fromkeys(names, b""))
        done = shared_integers(1)
        writer = self.child(resize)
        for _ in range(8):
            self.replica.wait_for(self.primary.status()["commit"])
            self.assertEqual(len(contents(self.replica.dir)), len(names))
            self.replica.remount()
        done[0] = True
        writer.result()

    def test_a_wait_lasts_until_its_commit_or_its_timeout(self):
        commit = self.primary.put("file", b"1")
        waiter = self.child(wait, self.replica, commit + 1)
        with self.assertErrno(errno.ETIMEDOUT):
            wait(self.replica, commit + 1, timeout_ms=200)
        self.assertFalse(has_ended(waiter.pid))
        self.assertEqual(self.primary.put("file", b"2"), commit + 1)
        waiter.result()
        self.assertEqual((self.replica / "file").read_bytes(), b"2")

    def test_a_snapshot_holds_whole_commits_and_stands_still(self):
        names = [f"account{number}" for number in range(8)]
        self.primary.put_all(dict.fromkeys(names, bytes(8)))
        self.replica.wait_for(self.primary.status()["commit"])
        stop = shared_integers(1)

        def raise_all():
            with Client(self.primary.dir) as lapsefs:
                while not stop[0]:
                    lapsefs.apply(*(Op(ADD, name, 1) for name in names))

        lapsefs = self.enter(Client(self.replica.dir))
        first, seen = lapsefs.begin(client.READ_ONLY), set()
        writer = self.child(raise_all)
        while len(seen) < 100:
            with lapsefs.begin(client.READ_ONLY) as snapshot:
                values = set(contents(snapshot.path).values())
            self.assertEqual(len(values), 1, "a snapshot holds part of a commit")
            seen |= values
        stop[0] = 1
        writer.result()
        self.assertEqual(contents(first.path), dict.fromkeys(names, bytes(8)))

    def test_every_kind_of_file_and_attribute_is_replicated(self):
        self.primary.run("sh", "-ec", """mkdir -p a/b; seq 100000 > a/b/text; ln a/b/text link
            ln -s a/b symlink; mkfifo fifo; truncate -s 1G sparse; echo end >> sparse
            fallocate -l 1M reserved; chmod 4711 link; touch -d 2001-02-03 a; mv a/b c""")
        os.setxattr(self.primary / "link", "user.colour", b"red")
        self.assertCopies(self.primary, self.replica, self.other)
        (self.primary / "sparse").unlink()
        os.truncate(self.primary / "link", 5)
        self.assertCopies(self.primary, self.replica, self.other)


class Upkeep(cluster.TestCase):
    def fill(self, count):
        """Returns the files, which every member has in a checkpoint."""
        self.primary, self.replica, self.other = self.form()
        files = {f"file{number}": noise(2000, number) for number in range(count)}
        with Client(self.primary.dir) as lapsefs:
            lapsefs.apply(*(Op(PUT, name, content) for name, content in files.items()))
        for member in self.members:
            member.wait_for(self.primary.status()["commit"])
            member.checkpoint()
        return files

    def test_a_replica_restores_the_segments_that_the_primary_reads(self):
        files = self.fill(4000)
        self.replica.remount("recovery=lazy")
        self.await_primary(*self.members)
        cold = self.replica.status()
        self.assertGreater(cold["segments_pending"], cold["segments_total"] * 0.6)
        hot = list(files)[:2000]
        lapsefs = self.enter(Client(self.primary.dir))

        def warmed():
            lapsefs.apply(*(Op(client.READ, name, length=1) for name in hot),
                          flags=client.READ_ONLY)
            return self.replica.status()["segments_pending"] < cold["segments_total"] * 0.55
        self.await_(warmed, "the replica to restore the hot half")
        self.assertGreater(self.replica.status()["segments_pending"], cold["segments_total"] * 0.2,
                           "it restored the cold half too")

    def damage(self, member, content):
        """Overwrites more blocks around each copy of `content` than parity can rebuild."""
        member.umount()
        image = member.device.read_bytes()
        at = image.index(content[:32])
        with open(member.device, "r+b") as device:
            while at >= 0:
                device.seek(at - at % BLOCK - BLOCK)
                device.write(noise(3 * BLOCK))
                at = image.find(content[:32], at + 1)
        member.fsck(status=4)
        member.mount("recovery=lazy")

    def assertRepairs(self, member, files, name):
        self.assertEqual((member / name).read_bytes(), files[name])
        self.assertEqual(contents(member.dir), files)
        self.await_(lambda: member.status()["segments_repaired"] > 0, "the repair to be counted")
        member.checkpoint()
        self.assertEqual(contents(member.remount("ro").dir), files, "on its own device")

    def test_a_damaged_segment_of_a_replica_is_repaired_from_a_peer(self):
        files = self.fill(600)
        self.damage(self.replica, files["file300"])
        self.assertRepairs(self.replica, files, "file300")

    def test_a_scrub_repairs_from_a_peer_what_nobody_has_read(self):
        files = self.fill(600)
        self.damage(self.replica, files["file300"])
        self.await_whole(self.replica)
        self.assertRegex(self.replica.lapsefs("scrub", self.replica.dir).stdout,
                         r"[1-9] repaired, 0 lost")
        self.assertEqual(contents(self.replica.remount("ro").dir), files, "on its own device")

    def test_a_damaged_segment_of_the_primary_is_repaired_from_a_peer(self):
        files = self.fill(600)
        self.damage(self.replica, files["file300"])
        self.await_primary(*self.members)
        self.replica.lapsefs("cluster", "promote", self.replica.dir)
        self.assertRepairs(self.replica, files, "file300")
