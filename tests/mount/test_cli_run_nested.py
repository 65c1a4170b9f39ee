"""lapsefs run inside lapsefs run."""

import json
import shlex

import client
import harness
import test_cli_run as base
import test_cli_run_groups as groups
import test_file_locks as locks
import transacting
from harness import ALICE, User

INCREMENT = "sh -c 'v=$(cat n); sleep 0.05; echo $((v + 1)) > n'"
RUN = "lapsefs run"


class Nested(base.RunTestCase):
    def read(self, name):
        return (self.store / name).read_text()

    def test_inner_run_commits_into_the_outer_and_its_failure_leaves_that_whole(self):
        script = (f"echo outer > a; {RUN} -- sh -c 'cat a; mv a $PWD/b';"
                  f"{RUN} -- sh -c 'rm b n; exit 3' || echo $?; ls")
        self.assertEqual(self.sh(script).stdout, "outer\n3\nb\nn\n")
        self.assertEqual(self.read("b"), "outer\n")

    def test_failure_of_the_outer_run_takes_the_inner_ones_commit_back(self):
        self.sh(f"{RUN} -- rm n && exit 3", status=3)
        self.assertEqual(self.read("n"), "0\n")

    def test_siblings_that_retry_or_lock_count_exactly(self):
        ways = ("--retry 50 --", "--lock n --", "-- flock lock", "--locking --retry 50 --")
        self.put("lock", "")
        for count, way in enumerate(ways, 1):
            with self.subTest(way):
                self.sh(f"for i in 1 2 3 4; do {RUN} {way} {INCREMENT} & done; wait")
                self.assertEqual(self.read("n"), f"{4 * count}\n")

    def test_inner_run_takes_its_turn_after_a_lock_holder_of_the_outer(self):
        self.sh(f"exec 9>lock; flock 9; {RUN} -- flock lock {INCREMENT} 9>&- & "
                "sleep 0.3; echo 10 > n; flock -u 9; wait $!")
        self.assertEqual(self.read("n"), "11\n")

    def test_preview_and_report_tell_only_of_the_inner_run(self):
        result = self.sh(f"echo outer > a; {RUN} --dry-run --patch {self.outside}/patch -- "
                         f"sed -i s/outer/inner/ a; {RUN} --report {self.outside}/report -- rm n")
        self.assertEqual(result.stdout, "M a\n")
        self.assertIn("-outer\n+inner\n", (self.outside / "patch").read_text())
        report = json.loads((self.outside / "report").read_text())
        self.assertEqual((report["outcome"], report["commit"], len(report["changes"])),
                         ("committed", None, 1))

    def test_inner_runs_output_to_a_file_of_the_outer_is_no_conflict(self):
        self.sh(f"{RUN} -- sh -c 'cat log; echo one; cp log copy; echo two' > log")
        self.assertEqual(self.read("log"), "one\ntwo\n")

    def test_outer_run_waits_for_an_inner_one_that_is_left_behind(self):
        self.sh(f"{RUN} -- sh -c 'echo 1 > a; echo > {self.outside}/began; sleep 1; echo 2 >> a' & "
                f"until test -e {self.outside}/began; do sleep 0.01; done", "--job-timeout", "3000")
        self.assertEqual(self.read("a"), "1\n2\n")

    def test_times_that_an_inner_build_has_recorded_stay(self):
        seen = self.sh(f"{RUN} -- sh -c 'echo > a; stat -c %y a; echo > b'").stdout
        self.assertEqual(self.shell("stat -c %y a", cwd=self.store.dir).stdout, seen)

    def test_mount_follows_a_directory_that_an_inner_run_moves(self):
        harness.require_root()
        for name in "a", "a/m", "c":
            self.folder(self.store / name)
        harness.run("mount", "-t", "tmpfs", "none", self.store / "a/m")
        self.addCleanup(harness.run, "umount", "--lazy", self.store / "a/m", self.store / "c/a/m",
                        status=None)
        (self.store / "a/m/t").write_text("t")
        moves = (f"{RUN} -- mv a b; cat b/m/t; {RUN} -- sh -c 'mv b x; mv c b; mv x c'; cat c/m/t; "
                 f"{RUN} -- sh -ec '{RUN} -- mv c b/a; cat b/a/m/t'; {RUN} -- mv b c; cat c/a/m/t")
        self.assertEqual(self.sh(moves).stdout, "tttt")
        self.assertEqual(self.read("c/a/m/t"), "t")

    def test_depth_is_limited(self):
        self.sh(f"{RUN} -- " * 15 + "touch a")
        self.assertIn("at most 16 deep", self.sh(f"{RUN} -- " * 16 + "true", status=125).stderr)

    def test_run_inside_a_confined_one_is_refused_and_the_reverse_works(self):
        self.assertIn("--confine lets nothing in it mount",
                      self.sh(f"{RUN} -- touch a", "--confine", status=125).stderr)
        self.sh(f"{RUN} --confine -- sh -c 'touch a; ! touch {self.outside}/b'")
        self.assertTrue((self.store / "a").exists())


class Relays(base.RunTestCase):
    def test_only_a_process_with_the_runs_rights_gets_its_listener(self):
        harness.require_root()
        ask = "python3 -c 'import ctypes; print(ctypes.CDLL(None).fcntl(-1, 0x6c617073) >= 0)'"
        for prefix in ("", "setpriv --no-new-privs", "setpriv --bounding-set -sys_ptrace",
                       "unshare --map-root-user", "unshare --pid --fork",
                       f"setpriv --reuid {ALICE.uid}"):
            with self.subTest(prefix):
                self.assertEqual(self.sh(f"{prefix} /usr/bin/{ask}").stdout, f"{not prefix}\n")


class NestedAsUser(Nested):
    user = ALICE


class WithTheLibrary(locks.Base):
    def test_run_in_a_programs_view_is_refused(self):
        result = harness.run("lapsefs", "run", "--", "true", cwd=self.begin().path, status=125)
        self.assertIn("a run nests only in another run", result.stderr)

    def test_lock_in_a_programs_nested_transaction_waits_for_the_real_one(self):
        code = f"""
import ctypes
library, store, child = ctypes.CDLL({client.library()._name!r}), ctypes.c_void_p(), ctypes.c_void_p()
assert library.lapsefs_open(b".", ctypes.byref(store)) == 0
assert library.lapsefs_begin(store, 0, ctypes.byref(child)) == 0
os.fchdir(library.lapsefs_txn_dirfd(child))
fcntl.flock(os.open("lock", os.O_RDONLY), fcntl.LOCK_EX)
with open("n", "a") as file:
    file.write("+")
sys.exit(library.lapsefs_commit(child))"""
        with self.holding("lock"):
            process = self.python(code)
            self.await_waiter(self.root / "lock")
            (self.root / "n").write_text("5")
        self.finish(process)
        self.assertEqual((self.root / "n").read_text(), "5+")


class SizeOfALockedFile(locks.Base):
    """A lock excuses a new size only if nothing but its own open has read the old one."""

    def assertLosesToAnAppend(self, script):
        process = self.paused(self.start("sh", "-c", script))
        transacting.append(self.root / "n", b"more")
        process.stdin.write("\n")
        self.assertIn("n: conflict", self.finish(process, 75))

    def test_size_that_an_ended_inner_run_has_read_is_validated(self):
        for look in "-- stat n", "--read-only -- stat n", "-- ls -l", f"-- {RUN} -- stat n":
            for locker in "", f"{RUN} --":
                with self.subTest(look=look, locker=locker):
                    self.assertLosesToAnAppend(f"seen=$({RUN} {look}); echo paused; read go; "
                                               f'{locker} flock n true; echo "$seen" > seen')

    def test_size_that_an_open_sibling_has_read_is_validated(self):
        self.assertLosesToAnAppend(
            f"exec 3<&0; go={self.tmp}/go; "
            f'{RUN} -- sh -c "stat n > seen; echo; until test -e $go; do sleep 0.01; done" | '
            f"(read began; echo paused; read line <&3; {RUN} -- flock n true; touch $go)")


class TwoDeep:
    """Repeats other tests, with their command in a nested run."""

    def start(self, *command, flags=()):
        return super().start("lapsefs", "run", *flags, "--", *command, flags=flags)


class FileLocks(TwoDeep, locks.InARun):
    pass


class FileLocksAsUser(TwoDeep, locks.InARunAsUser):
    pass


class Sqlite(TwoDeep, locks.Sqlite):
    pass


class Groups(groups.GroupsTestCase):
    user = User(ALICE.uid, ALICE.gid, (77, 78, ALICE.gid))

    def sh(self, script, **options):
        return super().sh(f"{RUN} -- sh -c {shlex.quote(script)}", **options)

    def test_groups_are_kept_and_changed_as_outside(self):
        self.check_everyday_programs()
