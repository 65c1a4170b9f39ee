"""Working directories and bind mounts whose directories and files have moved."""

import os
import shutil

import harness
import test_cli_run as base
from client import MKDIR, RENAME, Client, Op
from harness import ALICE, BIN, run, wait_until

MOVE = "cd ../..; mv a c; mkdir -p a/b; echo new > a/b/f"


class MovesTestCase(base.RunTestCase):
    """The store also holds a/b/f."""

    def setUp(self):
        super().setUp()
        self.shell("mkdir -p a/b; echo old > a/b/f")
        self.deep = self.store / "a/b"

    def bind(self, source, target):
        harness.require_root()
        target.mkdir() if source.is_dir() else target.touch()
        run("mount", "--bind", source, target)
        self.addCleanup(run, "umount", "--internal-only", "--lazy", target, status=None)
        return target

    def cwd_of(self, process):
        return os.readlink(f"/proc/{process.pid}/cwd")


class Commits(MovesTestCase):
    def test_getcwd_and_the_parent_follow_a_commit(self):
        script = ("mkdir -p p/q; touch a/x p/q/x; cd a/b; lapsefs run -- mv ../b ../../p/q/r;"
                  "rm ../x; /bin/pwd -P")
        self.assertEqual(self.shell(script).stdout, f"{self.store.dir}/p/q/r\n")
        self.assertEqual((os.listdir(self.store / "a"), os.listdir(self.store / "p/q")),
                         (["x"], ["r"]))

    def test_a_directory_in_use_can_be_renamed_after_a_commit_has_moved_it(self):
        inside = self.spawn("sleep", 60, cwd=self.deep)
        self.sh("mkdir p; mv a/b p")
        os.rename(self.store / "p/b", self.store / "c")
        self.assertEqual(self.cwd_of(inside), str(self.store / "c"))

    def test_directories_that_trade_places_are_followed(self):
        outer, inner = (self.spawn("sleep", 60, cwd=cwd) for cwd in (self.store / "a", self.deep))
        self.sh("mv a/b t; mv a t/b; mv t a")
        self.assertEqual([self.cwd_of(outer), self.cwd_of(inner)],
                         [str(self.deep), str(self.store / "a")])

    def test_a_batch_into_a_large_directory_that_the_kernel_has_never_seen_is_followed(self):
        client = self.enter(Client(self.store.dir))
        names = [f"p/{number}" for number in range(9000)]
        client.apply(Op(MKDIR, "p"), *(Op(MKDIR, name) for name in names))
        inside = self.spawn("sleep", 60, cwd=self.deep)
        for old, new in zip(["a", *names[:5]], names[:6]):
            client.apply(Op(RENAME, old, target=new))
            self.assertEqual(self.cwd_of(inside), f"{self.store.dir}/{new}/b")

    def test_a_batch_in_a_view_is_followed_there(self):
        with self.enter(Client(self.store.dir)).begin() as transaction:
            held = self.open(transaction / "a/b")
            self.enter(Client(transaction / ".")).apply(Op(RENAME, "a/b", target="top"))
            self.assertIn("top", os.listdir(self.open("..", dir_fd=held)))

    def test_commits_that_race_leave_every_directory_in_its_place(self):
        inside = self.spawn("sleep", 60, cwd=self.deep)
        self.shell("mkdir p0")

        def rename_the_parent():
            with Client(self.store.dir) as client:
                for turn in range(100):
                    client.apply(Op(RENAME, f"p{turn}", target=f"p{turn + 1}"))
        parent = self.open(self.store / "p0")
        os.rename(self.store / "a", "a0", dst_dir_fd=parent)
        with Client(f"/proc/self/fd/{parent}") as client:
            other = self.child(rename_the_parent)
            for turn in range(100):
                client.apply(Op(RENAME, f"a{turn}", target=f"a{turn + 1}"))
        other.result()
        self.assertEqual(self.cwd_of(inside), f"{self.store.dir}/p100/a100/b")


class Runs(MovesTestCase):
    def assertRemovedTheOldFile(self):
        self.assertEqual((os.listdir(self.store / "c/b"), (self.deep / "f").read_text()),
                         ([], "new\n"))

    def test_a_run_starts_in_the_callers_directory_after_a_commit_has_moved_it(self):
        self.shell(f"lapsefs run -- sh -c '{MOVE}'; lapsefs run -- rm f", cwd=self.deep)
        self.assertRemovedTheOldFile()

    def test_pwd_and_a_relative_directory_and_lock_follow_too(self):
        script = f"""lapsefs run -- sh -c '{MOVE}'
            lapsefs run -- printenv PWD; lapsefs run -C .. -- printenv PWD
            lapsefs run --lock f -- sh -c 'echo locked; read x || :'"""
        process = self.spawn("bash", "-ec", script, **base.PIPES,
                             **{**self.options_for_run(), "cwd": self.deep})
        self.assertEqual([process.stdout.readline() for _ in range(3)],
                         [f"{self.store.dir}/c/b\n", f"{self.store.dir}/c\n", "locked\n"])
        self.sh("true", "--lock", "c/b/f", "--lock-timeout", 20, status=75)
        process.communicate()
        self.assertEqual(process.returncode, 0)

    def test_a_move_while_the_run_waits_for_its_lock_is_followed(self):
        mover, _ = self.start(f"cd a/b; {MOVE}; echo; read", "--lock", "n")
        waiter = self.spawn(BIN / "lapsefs", "run", "--lock", self.store / "n", "rm", "f",
                            **{**self.options_for_run(), "cwd": self.deep})
        wait_until(lambda: self.store.status()["transactions_open"] == 2, "the second run")
        mover.communicate("\n")
        self.assertEqual((mover.returncode, waiter.wait()), (0, 0))
        self.assertRemovedTheOldFile()

    def test_a_retry_follows_the_move_that_it_lost_to(self):
        loser = self.spawn(BIN / "lapsefs", "run", "--retry", 1, "sh", "-c", "rm f; echo; read x",
                           **base.PIPES, **{**self.options_for_run(), "cwd": self.deep})
        loser.stdout.readline()
        self.sh(MOVE, cwd=self.deep)
        loser.communicate("\n")
        self.assertEqual(loser.returncode, 0)
        self.assertRemovedTheOldFile()

    def test_a_move_is_followed_through_another_mount_of_the_store(self):
        other = self.bind(self.store.dir, self.tmp / "other")
        run("mount", "-t", "tmpfs", "none", self.store.dir)
        self.addCleanup(run, "umount", "--internal-only", self.store.dir)
        self.shell(f"lapsefs run -- sh -c '{MOVE}'; lapsefs run -- rm f", cwd=other / "a/b")
        self.assertEqual([os.listdir(other / name) for name in ("a/b", "c/b")], [["f"], []])

    def test_a_move_that_the_kernel_could_not_be_shown_is_refused(self):
        (self.store / "part").mkdir()
        (self.store / "part").chmod(0o777)
        (self.store / "a").rename(self.store / "part/a")
        other = self.bind(self.store / "part", self.tmp / "other")
        run("mount", "-t", "tmpfs", "none", self.store.dir)  # the daemon's own way to the kernel
        self.addCleanup(run, "umount", "--internal-only", self.store.dir)
        refused = self.shell(f"lapsefs run -- sh -c '{MOVE}'; lapsefs run -- rm f",
                             cwd=other / "a/b", status=125)
        self.assertIn("the working directory is no longer at", refused.stderr)
        self.assertEqual([os.listdir(other / name) for name in ("a/b", "c/b")], [["f"], ["f"]])

    def test_a_mount_of_a_moved_directory_is_inside(self):
        shown = self.bind(self.deep, self.tmp / "shown")
        self.sh(MOVE, cwd=self.deep)
        self.assertEqual(self.sh(f"rm {shown}/f", "--dry-run").stdout, "D c/b/f\n")

    def test_a_mount_of_a_replaced_file_can_be_read_and_not_written(self):
        for target in (self.tmp / "shown", self.store / "shown"):
            with self.subTest(target):
                self.put("conf", "1\n")
                shown = self.bind(self.store / "conf", target)
                self.shell("sed -i s/1/2/ conf")
                result = self.sh(f"cat {shown} conf; ! echo 3 > {shown}; echo 4 > conf")
                self.assertEqual(result.stdout, "1\n2\n")
                self.assertIn("Read-only file system", result.stderr)
                self.assertEqual((shown.read_text(), (self.store / "conf").read_text()),
                                 ("1\n", "4\n"))

    def test_a_mount_of_a_removed_directory_stops_no_run(self):
        self.bind(self.deep, self.tmp / "shown")
        shutil.rmtree(self.deep)
        self.sh("mkdir a/b")

    def test_a_mount_whose_source_is_out_of_reach_stops_no_run(self):
        shown = self.bind(self.deep, self.tmp / "shown")
        os.chown(self.store / "a", 0, 0)
        os.chmod(self.store / "a", 0o700)
        self.sh(f"cat {shown}/f > n; rm {shown}/f || :", "--dry-run")
        self.assertEqual(os.listdir(shown), ["f"])

    def test_a_mount_of_a_file_that_a_commit_renamed_lets_no_write_escape(self):
        shown = self.bind(self.store / "n", self.tmp / "shown")
        self.sh("mv n m")
        self.assertIn("Read-only", self.sh(f"echo 1 > {shown}", "--dry-run", status=1).stderr)
        self.assertEqual((self.store / "m").read_text(), "0\n")

    def test_a_change_that_a_mount_of_a_renamed_file_would_hide_is_not_committed(self):
        shown = self.bind(self.store / "n", self.tmp / "shown")
        self.sh("mv n m")
        self.sh("mv m k")
        self.assertIn(str(shown), self.sh(f"echo 1 > k; cp {shown} copy", status=125).stderr)
        self.assertEqual(shown.read_text(), "0\n")


class RunsAsUser(Runs):
    user = ALICE
