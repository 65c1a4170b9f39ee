"""The mount option inotify. A commit returns once its events are raised, so few of these wait."""

import ctypes
import errno
import os
import select
import subprocess

import cluster
import harness
import tree
from client import APPEND, EXCHANGE, MKDIR, PUT, RENAME, UNLINK, Client, Op
from harness import ALICE, run, wait_until
from tools import ToolTestCase
from transacting import shared_integers
from watcher import CREATE, EVERYTHING, Watcher, watches_of

EVENTS_MAX = 16384

FURNISH = """mkdir -p a/sub b unwatched
             echo old | tee a/f a/g a/sub/inner unwatched/u b/log b/log.1
             ln -s f a/link; ln a/g b/twin"""
WATCHED = (".", "a", "b", "a/sub", "a/f", "a/g")

# Each is a script whose calls are no more than their net effect.
SCRIPTS = (
    "echo new > a/new", ": > a/empty", "mkdir a/dir", "ln -s f a/l2", "mkfifo a/fifo",
    "echo more >> a/f", "echo new > a/f", "truncate -s 1 a/f", "echo more >> b/twin",
    "chmod 600 a/f", "chmod 700 a/sub", "chmod 711 .", "touch a/f", "touch -h a/link",
    "python3 -Sc 'import os; os.setxattr(\"a/f\", \"user.x\", b\"1\")'",
    "rm a/f", "rm a/g", "rm a/link", "rm -r a/sub", "ln a/f b/f",
    "mv a/f a/h", "mv a/f b/f", "mv a/f unwatched/f", "mv unwatched/u a/u", "mv b/log a/f",
    "mv a/sub a/moved", "mv a/sub b/sub", "mv b/log.1 b/log.2; mv b/log b/log.1; echo x > b/log",
    "echo more >> unwatched/u",
)


def heard(top, act):
    """The events of WATCHED while `act` runs, each once."""
    run("sh", "-c", FURNISH, cwd=top)
    with Watcher(top, *WATCHED) as watcher:
        act()
        return sorted(set(watcher.read()))


class InotifyTestCase(harness.MountedTestCase):
    options = "inotify"

    def setUp(self):
        super().setUp()
        self.lapsefs = self.enter(Client(self.store.dir))

    def watch(self, *paths, **options):
        return self.enter(Watcher(self.store.dir, *paths, **options))

    def commit(self, script):
        with self.lapsefs.begin() as transaction:
            run("sh", "-c", script, cwd=transaction.path)
            transaction.commit()

    def assertNoneDropped(self):
        self.assertEqual(self.lapsefs.status()["events_dropped"], 0)


class Events(InotifyTestCase):
    def test_a_run_raises_what_its_calls_would_on_the_hosts_file_system(self):
        for number, script in enumerate(SCRIPTS):
            host, ours = self.tmp / f"{number}", self.store / f"{number}"
            host.mkdir()
            ours.mkdir()
            with self.subTest(script):
                self.assertEqual(heard(ours, lambda: self.store.run("sh", "-c", script, cwd=ours)),
                                 heard(host, lambda: run("sh", "-c", script, cwd=host)))
        self.assertNoneDropped()

    def test_a_batch_is_heard_in_an_order_that_can_be_followed(self):
        self.lapsefs.apply(*(Op(PUT, name, b"x") for name in ("log", "log.1", "log.2", "old")))
        watcher = self.watch(".")
        self.lapsefs.apply(Op(RENAME, "log.2", target="log.3"), Op(RENAME, "log.1", target="log.2"),
                           Op(RENAME, "log", target="log.1"), Op(PUT, "log", b"y"),
                           Op(UNLINK, "old"))
        self.assertEqual(watcher.read(), [
            ". DELETE old", ". MOVED_FROM log.2", ". MOVED_TO log.3", ". MOVED_FROM log.1",
            ". MOVED_TO log.2", ". MOVED_FROM log", ". MOVED_TO log.1",
            ". CREATE log", ". MODIFY log", ". CLOSE_WRITE log"])
        self.assertEqual(watcher.cookies[::2], watcher.cookies[1::2])
        self.lapsefs.apply(Op(RENAME, "log", target="log.1", flags=EXCHANGE))
        self.assertCountEqual(watcher.read(), [". MOVED_FROM log", ". MOVED_TO log.1",
                                               ". MOVED_FROM log.1", ". MOVED_TO log"])
        self.lapsefs.apply(Op(APPEND, "log.3", b"z"))  # which the kernel has never seen
        self.assertEqual(watcher.read(), [". MODIFY log.3", ". CLOSE_WRITE log.3"])

    def test_a_file_that_is_replaced_is_never_said_to_be_absent(self):
        (self.store / "config").write_text("old")
        watcher = self.watch(".", "config")
        self.commit("echo new > temporary; mv temporary config")
        self.assertEqual(watcher.read(), [". MOVED_TO config", ". MODIFY config",
                                          ". CLOSE_WRITE config", "config ATTRIB",
                                          "config DELETE_SELF"])

    def test_nobody_hears_of_an_abort_or_of_what_is_not_theirs(self):
        run("sh", "-c", "mkdir -m 700 private; mkdir other; echo x > private/f; ln private/f other",
            cwd=self.store.dir)
        watcher = self.watch(".", ".lapsefs", "other", mask=EVERYTHING)
        self.lapsefs.apply(Op(PUT, "private/f", b"y"), Op(PUT, "private/g"))
        self.lapsefs.apply(Op(RENAME, "private/g", target="private/h"))
        self.assertEqual(watcher.read(), [])
        watcher = self.watch(".")
        self.store.run("sh", "-c", "touch new; exit 1", status=1)
        self.assertEqual(watcher.read(), [])

    def test_another_user_cannot_watch_the_daemons_own_calls(self):
        for hidden in (".lapsefs", ".lapsefs/0"):
            with self.assertErrno(errno.EACCES):
                harness.as_user(ALICE, Watcher, self.store.dir, hidden)

    def test_raising_them_changes_nothing(self):
        run("sh", "-c", FURNISH, cwd=self.store.dir)
        watcher = self.watch(*WATCHED)
        before = self.lapsefs.status()["commit"]
        self.commit("echo x >> a/f; chmod 4755 a/g; mv a/sub b; rm b/twin; mkdir c; echo y > d")
        self.assertIn("a MODIFY f", watcher.read())
        self.assertEqual(self.lapsefs.status()["commit"], before + 1)
        cached = tree.describe(self.store.dir)
        self.lapsefs.close()
        self.store.remount()
        tree.assert_same(cached, tree.describe(self.store.dir), "after a remount")

    def test_a_forced_unmount_in_the_midst_of_them_changes_nothing(self):
        harness.require_root()
        names = [f"file{number}" for number in range(1000)]
        self.lapsefs.apply(*(Op(PUT, name, name.encode()) for name in names))
        watcher = self.watch(".")
        self.child(self.lapsefs.apply, *(Op(RENAME, one, target=other, flags=EXCHANGE)
                                         for one, other in zip(names[::2], names[1::2])))
        select.select([watcher.fd], [], [])
        harness.force_unmount(self.store.dir)
        self.store.wait_for_exit()
        self.store.mount()
        self.assertEqual([(self.store / name).read_text() for name in names],
                         [names[index ^ 1] for index in range(len(names))])

    def test_without_the_option_there_are_none(self):
        self.lapsefs.close()
        self.store.remount("noinotify")
        with Watcher(self.store.dir, ".") as watcher:
            self.store.run("touch", "new")
            self.assertEqual(watcher.read(), [])

    def test_beyond_the_bound_every_watcher_still_hears_something(self):
        for name in ("flooded", "quiet"):
            (self.store / name).mkdir()
        watcher = self.watch("quiet", mask=CREATE)
        self.lapsefs.apply(*(Op(MKDIR, f"flooded/{n}") for n in range(EVENTS_MAX + 10)),
                           Op(PUT, "quiet/one"))
        self.assertEqual(watcher.read(), ["quiet CREATE one"])
        self.assertEqual(self.lapsefs.status()["events_dropped"], 9)
        self.assertIn("events_dropped", self.store.log())


def _look_for_old_state(folder, shared):
    """shared[0] is the last generation that was heard of. shared[1] ends this."""
    while not shared[1]:
        if generation := shared[0]:
            assert not os.path.lexists(folder / f"file{generation - 1}"), "an old name is back"
        for name in (f"file{generation}", f"file{generation + 1}"):
            try:
                assert os.lstat(folder / name).st_size == 4, "a stand-in shows"
            except FileNotFoundError:
                pass


def _check_at_each_event(folder, shared, last):
    with Watcher(folder, ".", mask=CREATE) as watcher:
        shared[2] = 1
        while shared[0] < last:
            select.select([watcher.fd], [], [])
            for event in watcher.read():
                generation = int(event.removeprefix(". CREATE file"))
                assert generation == shared[0] + 1, "an event is missing"
                assert (folder / f"file{generation}").read_text() == f"{generation:4}"
                assert (folder / "elsewhere/counter").read_text() == f"{generation:4}"
                assert sorted(os.listdir(folder)) == ["elsewhere", f"file{generation}"]
                shared[0] = generation


class BesideOtherCallers(InotifyTestCase):
    def test_whoever_hears_an_event_sees_all_of_the_commit_and_nobody_sees_the_past(self):
        self.lapsefs.apply(Op(MKDIR, "elsewhere"), Op(PUT, "file0", b"   0"))
        shared, last = shared_integers(3), 200
        looker = self.child(_look_for_old_state, self.store.dir, shared)
        checker = self.child(_check_at_each_event, self.store.dir, shared, last)
        wait_until(lambda: shared[2], "the watch")
        for generation in range(1, last + 1):
            text = f"{generation:4}".encode()
            self.lapsefs.apply(Op(UNLINK, f"file{generation - 1}"),
                               Op(PUT, f"file{generation}", text),
                               Op(PUT, "elsewhere/counter", text))
            wait_until(lambda: shared[0] == generation or checker.require_running(), "the event")
        shared[1] = 1
        checker.result()
        looker.result()
        self.assertNoneDropped()

    def test_a_moved_directory_keeps_its_mounts_and_its_users(self):
        harness.require_root()
        run("mkdir", "-p", "one/point", "two", cwd=self.store.dir)
        harness.libc("mount", "none", self.store / "one/point", "tmpfs", 0, None)
        (self.store / "one/point/mark").touch()
        inside = self.open(self.store / "one")
        watcher = self.watch(".", "one")
        self.lapsefs.apply(Op(RENAME, "one", target="two", flags=EXCHANGE))
        self.assertEqual(os.readlink(f"/proc/self/fd/{inside}"), str(self.store / "two"))
        self.assertEqual(os.listdir(self.store / "two/point"), ["mark"])
        harness.libc("umount2", self.store / "two/point", 0)
        self.assertCountEqual(watcher.read(), [". MOVED_FROM one/", ". MOVED_TO two/",
                                               ". MOVED_FROM two/", ". MOVED_TO one/",
                                               "one MOVE_SELF"])
        (self.store / "two/still-alive").touch()

    def test_a_directory_that_moves_again_before_its_event_keeps_its_mounts(self):
        harness.require_root()
        names = [f"file{number}" for number in range(1500)]
        self.lapsefs.apply(Op(MKDIR, "one"), Op(MKDIR, "one/point"), *(Op(PUT, n) for n in names))
        harness.libc("mount", "none", self.store / "one/point", "tmpfs", 0, None)
        (self.store / "one/point/mark").touch()
        watcher = self.watch(".")
        first = self.child(lambda: len(self.lapsefs.apply(Op(RENAME, "one", target="two"),
                                                          *(Op(UNLINK, name) for name in names))))
        select.select([watcher.fd], [], [])  # the removals are raised first
        self.lapsefs.apply(Op(RENAME, "two", target="three"))
        first.result()
        self.assertEqual(os.listdir(self.store / "three/point"), ["mark"])
        harness.libc("umount2", self.store / "three/point", 0)
        self.assertEqual(watcher.read()[len(names):], [". MOVED_FROM one/", ". MOVED_TO two/",
                                                       ". MOVED_FROM two/", ". MOVED_TO three/"])

    def test_inotifywait_follows_new_directories_as_another_user(self):
        harness.require_programs("inotifywait")
        waiter = self.spawn("inotifywait", "-mr", "-e", "create,close_write", "--format", "%e %w%f",
                            ".", cwd=self.store.dir, user=ALICE, text=True,
                            stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        self.assertIn("Watches established.\n", waiter.stdout)
        self.store.run("mkdir", "new")
        self.assertIn("CREATE,ISDIR ./new\n", waiter.stdout)
        wait_until(lambda: watches_of(waiter.pid) == 2, "a watch on the new directory")
        self.store.run("sh", "-c", "echo x > new/file")
        self.assertIn("CLOSE_WRITE,CLOSE ./new/file\n", waiter.stdout)


class OrdinaryUser(ToolTestCase):
    def test_their_own_daemon_raises_them(self):
        user = self.ordinary_user()
        self.mount("-o", "inotify", user=user)
        script = ("echo x >> a/f; mv a/sub b; rm -r unwatched a/g; umask 222; echo y > a/read-only")

        def listen():
            return heard(self.dir, lambda: run("lapsefs", "run", "--", "sh", "-c", script,
                                               cwd=self.dir))
        self.assertEqual(harness.as_user(user, listen), [
            ". DELETE unwatched/", "a CLOSE_WRITE f", "a CLOSE_WRITE read-only",
            "a CREATE read-only", "a DELETE g", "a MODIFY f", "a MODIFY read-only",
            "a MOVED_FROM sub/", "a/f CLOSE_WRITE", "a/f MODIFY", "a/g ATTRIB", "a/sub MOVE_SELF",
            "b MOVED_TO sub/"])
        self.assertEqual(self.status(user=user)["events_dropped"], 0)


class Replicas(cluster.TestCase):
    def test_a_replica_hears_its_primarys_commits(self):
        primary, replica, _ = self.form()
        run("sh", "-c", FURNISH + "; echo x > b/unseen", cwd=primary.dir)
        self.assertCopies(primary, replica)
        replica.remount("inotify")  # after which it knows no names
        self.await_whole(replica)

        def hears(script, *expected):
            primary.run("sh", "-c", script)
            replica.wait_for(primary.status()["commit"])
            self.assertCountEqual(set(watcher.read()), expected)

        with Watcher(replica.dir, *WATCHED) as watcher:
            hears("echo x >> b/unseen", "b MODIFY unseen", "b CLOSE_WRITE unseen")
            hears("echo x >> unwatched/u")
            hears("mv b/twin unwatched", "b MOVED_FROM twin", "a/g MOVE_SELF")
            hears("echo x >> unwatched/twin", "a/g MODIFY", "a/g CLOSE_WRITE", "a MODIFY g",
                  "a CLOSE_WRITE g")
            hears("mv a/f b/f; mkdir c", "a MOVED_FROM f", "b MOVED_TO f", "a/f MOVE_SELF",
                  ". CREATE c/")
            hears("rm -r b/f a/sub", "b DELETE f", "a/f ATTRIB", "a/f DELETE_SELF",
                  "a/sub DELETE inner", "a DELETE sub/", "a/sub DELETE_SELF")
        self.assertEqual(replica.status()["events_dropped"], 0)
        self.assertCopies(primary, replica)

    def test_a_read_on_the_primary_is_no_change(self):
        primary, replica, _ = self.form()
        for member, options in (primary, "strictatime"), (replica, "inotify"):
            member.remount(options)
        self.await_primary(*self.members)
        primary.lapsefs("cluster", "promote", primary.dir, primary.address)
        wait_until(lambda: primary.status()["role"] == "primary", "the promotion")
        replica.wait_for(primary.put("file", b"data"))
        before = (replica / "file").stat().st_atime_ns
        with Watcher(replica.dir, ".", "file") as watcher:
            (primary / "file").read_bytes()
            wait_until(lambda: (replica / "file").stat().st_atime_ns > before, "the access time")
            replica.wait_for(primary.put("last", b""))
            self.assertEqual(watcher.read(), [". CREATE last", ". CLOSE_WRITE last"])

    def test_a_directory_that_the_primary_has_removed_lists_as_empty(self):
        primary, replica, _ = self.form()
        (primary / "dir").mkdir()
        replica.wait_for(primary.put("first", b""))
        fd = self.open(replica / "dir")
        primary.run("rmdir", "dir")
        primary.checkpoint()
        replica.wait_for(primary.put("last", b""))
        entries = ctypes.create_string_buffer(4096)
        with self.assertErrno(errno.ENOENT):
            harness.libc("getdents64", fd, entries, ctypes.c_size_t(len(entries)))
