"""Mounts stay in a directory that commits move, whatever other calls meet it on the way."""

import contextlib
import errno
import itertools
import os
from unittest import mock

import client
import cluster
import harness
import transacting
from client import EXCHANGE, MKDIR, NOSYNC, RENAME, RMDIR, Op
from harness import run
from test_unseen_callers import NO_TRACING

MOVES = int(os.environ.get("LAPSEFS_TEST_ROUNDS", 40))


class MountTestCase(transacting.TestCase):
    files = {"p/a/m": None, "q": None, "r/f": b"", "s": None}

    def setUp(self):
        super().setUp()
        harness.require_root()
        self.addCleanup(self.unmount_all)
        self.tmpfs("p/a/m")

    def tmpfs(self, name):
        run("mount", "-t", "tmpfs", "none", self.root / name)

    def mounted(self):
        return sorted(str(mount.path.relative_to(self.root)) for mount in harness.mounts()
                      if self.root in mount.path.parents)

    def unmount_all(self):
        for name in self.mounted():
            run("umount", self.root / name)

    def beside(self, calls, commits):
        """Makes the commits while each call is repeated, in a process of its own and in the root.
        Returns the names of the errors that the calls got."""
        def repeat(call):
            os.chdir(self.root)
            errors = set()
            while not stop[0]:
                try:
                    call()
                except OSError as error:
                    errors.add(errno.errorcode[error.errno])
            return errors
        stop = transacting.shared_integers(1)
        callers = [self.child(repeat, call) for call in calls]
        try:
            for ops in itertools.islice(itertools.cycle(commits), 2 * MOVES):
                with contextlib.suppress(FileExistsError, FileNotFoundError):
                    self.apply(*ops, flags=NOSYNC)
        finally:
            stop[0] = True
        return set().union(*(caller.result() for caller in callers))

    def assertSurvives(self, calls, names=("p/a", "q/b"), errors=("ENOENT",)):
        old, new = names
        got = self.beside(calls, [[Op(RENAME, old, target=new)], [Op(RENAME, new, target=old)]])
        self.assertEqual(len(self.mounted()), 1)
        self.assertTrue(os.path.ismount(self.root / self.mounted()[0]))
        self.assertLessEqual(got, set(errors))


class Racing(MountTestCase):
    def test_other_commits_move_it_too(self):
        def move_on():
            with client.Client(".") as lapsefs:
                for old, new in ("q/b", "s/c"), ("s/c", "p/a"):
                    lapsefs.apply(Op(RENAME, old, target=new), flags=NOSYNC)
        self.assertSurvives([move_on, lambda: os.stat("q/b"), lambda: os.stat("p/a")])

    def test_its_names_are_tried_for_exclusive_creation(self):
        def create(name):  # which looks the name up as mkdir does, but cannot succeed
            return lambda: os.link("s", name)
        self.assertSurvives([create("p/a"), create("q/b")], errors=("EEXIST", "EPERM"))

    def test_plain_calls_try_to_remove_it(self):
        self.assertSurvives([lambda: os.rmdir("p/a"), lambda: os.rmdir("q/b")],
                            errors=("ENOENT", "ENOTEMPTY"))

    def test_plain_calls_rename_it(self):
        os.rename(self.root / "r/f", self.root / "s/f")  # docs/guarantees.md has why
        self.assertSurvives([lambda: os.rename("q/b", "p/a")])

    def test_plain_calls_rename_it_within_its_parent(self):
        self.assertSurvives([lambda: os.rename("p/b", "p/a")], names=("p/a", "p/b"))

    def test_its_parents_are_never_idle(self):
        def churn(name):
            return lambda: (os.mkdir(name), os.rmdir(name))
        self.assertSurvives([*map(churn, ("p/1", "p/2", "p/3", "q/1")), lambda: os.stat("q/b")])

    def test_renames_between_other_directories_never_stop(self):
        def shuttle(name):
            (self.root / "r" / name).touch()
            return lambda: (os.rename(f"r/{name}", f"s/{name}"), os.rename(f"s/{name}", f"r/{name}"))
        os.rename(self.root / "r/f", self.root / "s/f")
        self.assertSurvives([*map(shuttle, "123"), lambda: os.stat("q/b"), lambda: os.stat("p/a")])

    def test_its_parent_is_listed_while_it_trades_places(self):
        def list_anew():
            os.lseek(parent, 0, os.SEEK_SET)
            for entry in os.scandir(parent):
                entry.stat()
        (self.root / "p/x/n").mkdir(parents=True)
        self.tmpfs("p/x/n")
        parent = self.handle(self.root / "p")
        got = self.beside([list_anew, lambda: os.mkdir("p/a")],
                          [[Op(RENAME, "p/a", target="p/x", flags=EXCHANGE)]])
        self.assertEqual((self.mounted(), got), (["p/a/m", "p/x/n"], {"EEXIST"}))

    def test_its_old_parent_is_removed_with_the_move(self):
        got = self.beside([lambda: os.link("s", "p"), lambda: os.link("s", "t")],
                          [[Op(MKDIR, new), Op(RENAME, f"{old}/a", target=f"{new}/a"), Op(RMDIR, old)]
                           for old, new in ("pt", "tp")])
        self.assertEqual(self.mounted(), ["p/a/m"])
        self.assertLessEqual(got, {"EEXIST", "EPERM"})

    def test_rename_into_a_directory_that_a_commit_has_removed_fails_and_keeps_the_mount(self):
        gone = self.handle(self.root / "s")
        self.apply(Op(RMDIR, "s"))
        for _ in range(2):
            with self.assertErrno(errno.ENOENT):
                os.rename(self.root / "p/a", "a", dst_dir_fd=gone)
        self.assertEqual((self.mounted(), os.fstat(gone).st_nlink), (["p/a/m"], 0))

    def test_move_is_refused_where_the_daemon_could_not_show_it_to_the_kernel(self):
        part = self.tmp / "part"
        part.mkdir()
        (self.root / "p/empty").mkdir()
        run("mount", "--rbind", self.root / "p", part)
        self.addCleanup(run, "umount", "--internal-only", "--lazy", part)
        self.lapsefs.close()
        run("mount", "-t", "tmpfs", "none", self.root)
        self.addCleanup(run, "umount", "--internal-only", self.root)
        with client.Client(part) as lapsefs:
            with self.assertErrno(errno.EBUSY):
                lapsefs.apply(Op(RENAME, "a", target="b"))
            lapsefs.apply(Op(RENAME, "empty", target="moved"))
        self.assertTrue(os.path.ismount(part / "a/m"))
        self.assertIn("no mount of the store's root", self.store.log())


class Untraceable(MountTestCase):
    def setUp(self):
        self.enter(mock.patch("store.spawn", lambda *command, **options:
                              harness.spawn(*NO_TRACING, *command, **options)))
        super().setUp()

    def test_plain_calls_that_the_daemon_cannot_see_rename_it_without_a_stall(self):
        os.rename(self.root / "r/f", self.root / "s/f")
        self.assertSurvives([lambda: os.rename("q/b", "p/a")])


class OnAReplica(cluster.TestCase):
    def test_mount_follows_moves_that_come_faster_than_the_kernel_is_told(self):
        def look():
            while True:
                for name in "p/a", "q/b":
                    os.access(replica / name, os.F_OK)
        harness.require_root()
        primary, replica, _ = self.form()
        transacting.populate(primary.dir, {"p/a/m": None, "q": None})
        replica.wait_for(primary.put("mark", b""))
        run("mount", "-t", "tmpfs", "none", replica / "p/a/m")
        self.addCleanup(run, "umount", replica / "p/a/m", status=None)
        reader = self.child(look)
        for _ in range(10 * MOVES):
            os.rename(primary / "p/a", primary / "q/b")
            os.rename(primary / "q/b", primary / "p/a")
        replica.wait_for(primary.put("mark", b"2"))
        reader.stop()
        self.assertTrue(os.path.ismount(replica / "p/a/m"))


class RunsThatStart(transacting.TestCase):
    files = {"e/m": None}

    def test_run_starts_or_conflicts_while_a_mount_is_moved_about(self):
        harness.require_root()
        harness.run("mount", "-t", "tmpfs", "tmpfs", self.root / "e/m")
        self.addCleanup(harness.run, "umount", self.root / "e/m")
        (self.root / "e/m/kept").touch()
        loop = "for i in $(seq 40); do mv e f; sleep .01; mv f e; sleep .01; done"
        mover = self.spawn("sh", "-ec", loop, cwd=self.root)
        statuses = set()
        while mover.poll() is None:
            result = self.store.run("sh", "-c", "test -e */m/kept", flags=["--read-only"], status=None)
            statuses.add((result.returncode, result.stderr if result.returncode != 75 else ""))
        self.assertEqual(statuses - {(75, "")}, {(0, "")})
