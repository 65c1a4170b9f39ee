"""The times that a commit gives, and the programs that go by them."""

import os
import platform
import re
import sys
import time

import harness
import ioctls
import transacting
from client import LOCKING, NOSYNC, PUT, READ_ONLY, Op
from transacting import append, contents, write_at

OLD_NS = 10 ** 18
FUTURE_NS = 4 * 10 ** 18


def mtime(path):
    return path.stat().st_mtime_ns


def ctime(path):
    return path.stat().st_ctime_ns


def record_a_time(view):
    """Does what a build tool does: writes a file, looks at its time, and notes that."""
    (view / "out").write_bytes(b"x")
    stamp = mtime(view / "out")
    (view / "log").write_text(str(stamp))
    return stamp


class Stamps(transacting.TestCase):
    files = {"dir/file": b"old", "dir/other": b"old", "dir/two blocks": bytes(8192)}

    def commit(self, transaction):
        """Returns the times between which it committed."""
        before = time.time_ns()
        transaction.commit()
        return range(before, time.time_ns() + 1)

    def test_changes_take_the_time_of_the_commit(self):
        untouched = mtime(self.root / "dir/other")
        transaction = self.begin()
        (transaction / "dir/file").write_bytes(b"new")
        (transaction / "dir/other").chmod(0o600)
        self.join(transaction).apply(Op(PUT, "dir/new", b"x"))
        during = self.commit(transaction)
        for _ in ("now", "from the device"):
            for name in ("dir", "dir/file", "dir/new"):
                self.assertIn(mtime(self.root / name), during, name)
            for name in ("dir", "dir/file", "dir/new", "dir/other"):
                self.assertIn(ctime(self.root / name), during, name)
            self.assertEqual(mtime(self.root / "dir/other"), untouched)
            self.crash()

    def test_times_that_were_set_on_purpose_stay(self):
        transaction = self.begin()
        (transaction / "first").touch()
        times = {"old": OLD_NS, "future": FUTURE_NS, "just now": time.time_ns(), "negative": -5}
        for name, ns in times.items():
            (transaction / name).write_bytes(b"x")
            os.utime(transaction / name, ns=(ns, ns))
        during = self.commit(transaction)
        for name, ns in times.items():
            self.assertEqual((mtime(self.root / name), (self.root / name).stat().st_atime_ns),
                             (ns, ns))
            self.assertIn(ctime(self.root / name), during)

    def test_order_and_ties_are_kept_for_copies_of_a_time_too(self):
        def order(root):
            times = [(root / name).stat().st_mtime for name in names]  # as floating point
            return [sorted(set(times)).index(each) for each in times]
        names = ["c", "copy", "b", "like", "a", "stale copy", "."]
        transaction = self.begin()
        harness.run("sh", "-ec", """echo >c; echo >b; cp -p c copy; echo >a; touch -r b like
                                    cp -p a 'stale copy'; echo >>a""", cwd=transaction.path)
        inside = order(transaction.path)
        os.listdir(self.root)
        during = self.commit(transaction)
        self.assertEqual(inside, [0, 0, 1, 1, 4, 2, 3])
        self.assertEqual(order(self.root), inside)
        for name in names:
            self.assertIn(mtime(self.root / name), during, name)

    def test_a_change_is_later_than_one_that_it_is_merged_with(self):
        for flags in (0, LOCKING):
            transaction = self.begin(flags)
            write_at(transaction / "dir/two blocks", 0, b"x")
            (transaction / f"dir/inside{flags}").touch()
            write_at(self.root / "dir/two blocks", 4096, b"y")
            (self.root / f"dir/outside{flags}").touch()
            if flags:  # this moves its snapshot, and merges before the commit
                self.assertTrue((transaction / f"dir/outside{flags}").exists())
                mtime(transaction / "dir")
            during = self.commit(transaction)
            self.assertIn(mtime(self.root / "dir"), during)
            self.assertIn(mtime(self.root / "dir/two blocks"), during)

    def test_a_commit_that_waits_takes_the_time_of_its_end_and_changes_nothing_before(self):
        transaction = self.begin()
        (transaction / "dir/file").write_bytes(b"new")
        inside = mtime(transaction / "dir/file")
        holder = self.begin()
        holder.lock("dir/file")
        committer = self.waiting(transaction.commit)
        append(transaction / "dir/other", b"x")
        os.link(transaction / "dir/file", transaction / "link")  # has the daemon tell its times
        self.assertEqual(mtime(transaction / "link"), inside)
        released = time.time_ns()
        holder.abort()
        committer.result()
        self.assertTrue(released < mtime(self.root / "dir/file") < mtime(self.root / "dir/other"))

    def test_a_recorded_time_stays_if_nobody_else_has_used_the_store(self):
        transaction = self.begin()
        stamp = record_a_time(transaction.path)
        during = self.commit(transaction)
        self.assertEqual(mtime(self.root / "out"), stamp)
        self.assertIn(ctime(self.root / "out"), during)

    def test_a_time_that_was_only_looked_at_moves(self):
        transaction = self.begin()
        (transaction / "out").write_bytes(b"x")
        mtime(transaction / "out")
        during = self.commit(transaction)
        self.assertIn(mtime(self.root / "out"), during)

    def test_a_recorded_time_moves_after_any_other_use_of_the_store(self):
        def read_in_a_snapshot():
            with self.begin(READ_ONLY) as snapshot:
                (snapshot / "dir/other").read_bytes()
        uses = {"listing": lambda: os.listdir(self.root / "dir"),
                "lookup": (self.root / "absent").exists,
                "write": lambda: append(self.root / "dir/other", b"x"),
                "batch": lambda: self.apply(Op(PUT, "dir/other", b"x")),
                "snapshot": read_in_a_snapshot}
        for name, use in uses.items():
            with self.subTest(name):
                transaction = self.begin()
                record_a_time(transaction.path)
                use()
                during = self.commit(transaction)
                self.assertIn(mtime(self.root / "out"), during)

    def test_a_recorded_time_moves_after_a_stat_that_the_kernel_had_cached(self):
        changes = {"write": lambda view: append(view / "dir/file", b"x"),
                   "rename": lambda view: (view / "log").rename(view / "dir/file")}
        for name, change in changes.items():
            with self.subTest(name):
                mtime(self.root / "dir/file")
                transaction = self.begin()
                record_a_time(transaction.path)
                change(transaction.path)
                for _ in range(20):  # the cached attributes are dropped in the background
                    time.sleep(0.01)
                    mtime(self.root / "dir/file")
                during = self.commit(transaction)
                self.assertIn(mtime(self.root / "dir/file"), during)

    def test_files_made_elsewhere_just_before_and_after_a_commit_are_in_order(self):
        version = tuple(map(int, re.match(r"(\d+)\.(\d+)", platform.release()).groups()))
        for number in range(50):
            before, after = self.tmp / f"before{number}", self.tmp / f"after{number}"
            transaction = self.begin(NOSYNC)
            (transaction / "dir/file").write_bytes(b"x")
            before.touch()
            transaction.commit()
            after.touch()
            self.assertLess(mtime(before), mtime(self.root / "dir/file"))
            lag_ns = 0 if version >= (6, 13) else 50_000_000  # its clock for files cannot be moved
            self.assertLessEqual(mtime(self.root / "dir/file"), mtime(after) + lag_ns)

    def test_a_scan_that_starts_after_the_time_of_a_commit_sees_all_of_it(self):
        names = [f"dir/{number}" for number in range(1500)]
        self.apply(*(Op(PUT, name, b"x") for name in names))
        transaction = self.begin()
        for name in names:
            (transaction / name).chmod(0o600)
        for name in names:
            mtime(self.root / name)
        commit = self.lapsefs.status()["commit"]
        handle = self.handle()
        committer = self.child(transaction.commit)
        while ioctls.call(handle, ioctls.INFO)["commit"] == commit:
            pass
        os.close(os.open(self.root, os.O_DIRECTORY))
        self.assertEqual((self.root / names[-1]).stat().st_mode & 0o777, 0o600)
        committer.result()


class Programs(transacting.TestCase):
    files = {"tree/a/file": b"old\n", "tree/b/file": b"other"}

    def sh(self, script, cwd=None):
        return harness.run("sh", "-ec", script, cwd=cwd or self.root).stdout

    def test_an_incremental_backup_during_a_transaction_is_followed_by_its_changes(self):
        def back_up(level):
            self.sh(f"tar -g {self.tmp}/state -cf {self.tmp}/{level}.tar tree")
        harness.require_programs("tar")
        transaction = self.begin()
        self.sh("""echo new >tree/a/file; mv tree/b tree/a/moved; echo more >>tree/a/moved/file
                   echo dated >tree/dated; touch -d 2001-02-03 tree/dated""", transaction.path)
        back_up(0)
        transaction.commit()
        back_up(1)
        (self.tmp / "restored").mkdir()
        self.sh("tar -g /dev/null -xf ../0.tar; tar -g /dev/null -xf ../1.tar",
                self.tmp / "restored")
        self.assertEqual(contents(self.tmp / "restored"), contents(self.root))

    def test_rsync_during_a_transaction_is_followed_by_its_changes(self):
        harness.require_programs("rsync")
        transaction = self.begin()
        self.sh("echo new >tree/a/file", transaction.path)
        written = mtime(transaction / "tree/a/file")
        os.utime(self.root / "tree/a/file", ns=(written, written))  # the same size and time
        copy = f"rsync -a --modify-window=-1 tree/ {self.tmp}/copy"
        self.sh(copy)
        transaction.commit()
        self.sh(copy)
        self.assertEqual((self.tmp / "copy/a/file").read_text(), "new\n")

    def test_find_newer_and_make_outside_notice_a_commit(self):
        harness.require_programs("make")
        (self.tmp / "Makefile").write_text(f"copy: {self.root}/tree/a/file; cp $< $@\n")
        transaction = self.begin()
        self.sh("echo new >tree/a/file; cat tree/a/file", transaction.path)
        self.sh("touch marker; make", self.tmp)
        transaction.commit()
        self.assertEqual(self.sh(f"find . -newer {self.tmp}/marker"), "./tree/a/file\n")
        self.assertEqual(self.sh("make -s; cat copy", self.tmp), "new\n")

    def test_what_make_built_is_up_to_date_until_its_source_changes(self):
        harness.require_programs("make")
        (self.root / "Makefile").write_text(
            "last: kept; cp $< $@\nkept: first; cp -p $< $@\nfirst: source; cp $< $@\n")
        for script, status in (("echo >source; make", 0), ("touch source; make; touch source", 1)):
            transaction = self.begin()
            self.sh(script, transaction.path)
            os.listdir(self.root)
            transaction.commit()
            harness.run("make", "-q", cwd=self.root, status=status)

    def test_what_ninja_built_in_a_run_is_up_to_date(self):
        harness.require_programs("ninja")
        for command in ("cp $in $out", "touch $out"):
            (self.root / "build.ninja").write_text(
                f"rule step\n  command = {command}\n"
                "build first: step source\nbuild last: step first\n")
            self.store.run("sh", "-ec", "echo >source; ninja")
            self.assertIn("no work to do", self.sh("ninja -n"), command)

    def test_bytecode_from_a_run_matches_its_source(self):
        self.store.run("sh", "-ec", f"echo >module.py; {sys.executable} -S -m compileall -q .")
        compiled = next((self.root / "__pycache__").iterdir())
        self.assertLess(mtime(compiled), ctime(compiled))
        self.assertEqual(int.from_bytes(compiled.read_bytes()[8:12], "little"),
                         int((self.root / "module.py").stat().st_mtime))

    def test_git_sees_just_the_change_that_a_run_left_uncommitted(self):
        harness.require_programs("git")
        script = """git init -q; echo one >tree/a/file; echo two >tree/b/file; git add .
                    git -c user.name=a -c user.email=a@b commit -qm a; echo new >tree/a/file"""
        self.store.run("sh", "-ec", script)
        self.assertEqual(self.sh("git status --short"), " M tree/a/file\n")


class Decisions(transacting.TestCase):
    """A plain overwrite changes only a file's times and one block."""
    files = {"file": b"old", "other": b"other", "empty": b""}

    def outcome(self, script, change, flags=0):
        transaction = self.begin(flags)
        harness.run("sh", "-ec", script, cwd=transaction.path)
        change()
        try:
            transaction.commit()
        except BlockingIOError:
            return "conflict"
        return "committed"

    def overwrite(self):
        write_at(self.root / "file", 0, b"%3d" % (time.time_ns() % 1000))

    def test_file_that_was_judged_by_its_time_and_then_written_is_kept(self):
        for flags in 0, LOCKING:
            for script in ("find file -mtime +7 -delete", "cp other new; mv -u new file",
                           "find file -newer other > list"):
                with self.subTest(script, flags=flags):
                    os.utime(self.root / "file", ns=(OLD_NS, OLD_NS))
                    self.assertEqual(self.outcome(script, self.overwrite, flags), "conflict")

    def test_marker_that_was_touched_is_not_removed(self):
        self.assertEqual(self.outcome("rm empty", (self.root / "empty").touch), "conflict")

    def test_times_are_no_conflict_where_they_cannot_have_mattered(self):
        for script, change in (("mv file moved; mv moved file; touch a", self.overwrite),
                               ("stat file", self.overwrite),
                               ("cat file > copy", (self.root / "file").touch),
                               ("stat empty > list", (self.root / "empty").touch)):
            with self.subTest(script):
                self.assertEqual(self.outcome(script, change), "committed")

    def test_locking_transaction_does_not_conflict_with_another_transaction(self):
        def overwrite():
            with self.begin(LOCKING) as other:
                write_at(other / "file", 0, b"new")
                other.commit()
        self.assertEqual(self.outcome("stat file > list", overwrite, LOCKING), "committed")
