"""File locks mean the same inside a transaction as outside it."""

import contextlib
import errno
import fcntl
import os
import select
import socket
import sqlite3
import struct
import subprocess
import sys

import client
import harness
import transacting
from client import READ_ONLY
from harness import ALICE, BIN, User, run, wait_until

INCREMENT = "v=$(cat n); echo $((v + 1)) > n"
PRELUDE = """
import fcntl, mmap, os, struct, sys
def pause():
    print("paused", flush=True)
    sys.stdin.readline()
def ofd(fd, kind, command=fcntl.F_OFD_SETLKW):
    fcntl.fcntl(fd, command, struct.pack("hhqqi", kind, 0, 0, 0, 0))
"""
# Each takes an exclusive lock on the whole of `fd`, and waits for it.
FAMILIES = {
    "flock": "fcntl.flock(fd, fcntl.LOCK_EX)",
    "posix": "fcntl.lockf(fd, fcntl.LOCK_EX)",
    "ofd": "ofd(fd, fcntl.F_WRLCK)",
}


def take(family, fd):
    scope = {"fd": fd}
    exec(PRELUDE + FAMILIES[family], scope)


def is_free(path, operation=fcntl.LOCK_EX, take=fcntl.flock):
    with transacting.opened(path, os.O_RDONLY if take is fcntl.flock else os.O_RDWR) as fd:
        try:
            take(fd, operation | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        return True


class Base(transacting.TestCase):
    files = {"lock": b"", "n": b"0\n", "dir": None}
    user = None

    def setUp(self):
        super().setUp()
        for path in [self.root, *self.root.iterdir()]:
            path.chmod(0o777 if path.is_dir() else 0o666)

    def start(self, *command, flags=()):
        return self.spawn(BIN / "lapsefs", "run", *flags, "--", *command, cwd=self.root,
                          user=self.user, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                          stderr=subprocess.PIPE, text=True)

    def python(self, code, flags=()):
        return self.start("/usr/bin/python3", "-ESc", PRELUDE + code, flags=flags)

    def paused(self, process):
        self.assertEqual(process.stdout.readline(), "paused\n", process.poll() and
                         process.stderr.read())
        return process

    def finish(self, process, status=0):
        out, err = process.communicate()
        self.assertEqual(process.returncode, status, err)
        return out if status == 0 else err

    def await_waiter(self, path):
        """Until someone is queued for a lock on the real file."""
        status = os.stat(path)
        file = f" {os.major(status.st_dev):02x}:{os.minor(status.st_dev):02x}:{status.st_ino} "

        def queued():
            with open("/proc/locks") as table:
                return any("->" in line and file in line for line in table)
        wait_until(queued, f"a wait for {path}")

    @contextlib.contextmanager
    def holding(self, name, operation=fcntl.LOCK_EX):
        with transacting.opened(self.root / name) as fd:
            fcntl.flock(fd, operation)
            yield


class InARun(Base):
    def test_run_takes_its_turn_and_then_reads_the_latest_state(self):
        for count, name in enumerate(("lock", "dir", "."), 1):
            with self.subTest(name):
                with self.holding(name):
                    process = self.start("flock", name, "sh", "-c", INCREMENT)
                    self.await_waiter(self.root / name)
                    run("sh", "-c", INCREMENT, cwd=self.root)
                self.finish(process)
                self.assertEqual((self.root / "n").read_text(), f"{2 * count}\n")

    def foreign_lock(self):
        path = self.tmp / "foreign"
        path.touch()
        path.chmod(0o666)
        return path

    def test_lock_outside_the_store_gives_the_run_its_turn_and_the_latest_state(self):
        path = self.foreign_lock()
        with self.holding(path):
            process = self.start("flock", path, "sh", "-c", INCREMENT)
            self.await_waiter(path)
            run("sh", "-c", INCREMENT, cwd=self.root)
        self.finish(process)
        self.assertEqual((self.root / "n").read_text(), "2\n")

    def test_commit_does_not_fall_inside_another_holders_turn_at_a_lock_outside_the_view(self):
        foreign = self.foreign_lock()
        cases = [(family, foreign, f"os.open('{foreign}', os.O_RDWR)") for family in FAMILIES]
        for family, path, opening in [*cases, ("posix", self.root / "lock", "os.dup(9)")]:
            with self.subTest(family=family, path=path):
                (self.root / "n").write_text("0")
                code = (f"fd = {opening}; {FAMILIES[family]}\n"
                        "v = int(open('n').read()); open('n', 'w').write(str(v + 1))\n"
                        "os.close(fd); pause()")
                process = self.spawn("sh", "-c", 'exec "$@" 9<>lock', "sh", BIN / "lapsefs", "run",
                                     "--", "/usr/bin/python3", "-ESc", PRELUDE + code,
                                     cwd=self.root, user=self.user, stdin=subprocess.PIPE,
                                     stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
                self.paused(process)
                with transacting.opened(path, os.O_RDWR) as fd:
                    take(family, fd)
                    value = int((self.root / "n").read_text())
                    print(file=process.stdin, flush=True)
                    with self.assertRaises(subprocess.TimeoutExpired):
                        process.wait(0.3)
                    (self.root / "n").write_text(str(value + 1))
                self.assertIn("conflict", self.finish(process, 75))

    def test_lock_outside_the_view_that_was_refused_or_is_still_the_runs_own_delays_nothing(self):
        path = self.foreign_lock()
        flags = ["--lock-timeout", "200"]
        with self.holding(path):
            self.finish(self.start("sh", "-c", f"! flock -n {path} true && touch a", flags=flags))
        run("sh", "-c", f'exec "$@" 9<{path}', "sh", BIN / "lapsefs", "run", *flags, "--", "sh",
            "-c", "flock -s 9 && flock -n 9 && touch b", cwd=self.root, user=self.user)
        self.finish(self.python(f"fd = os.open('{path}', os.O_RDWR); fcntl.lockf(fd, fcntl.LOCK_SH)\n"
                                "fcntl.lockf(fd, fcntl.LOCK_EX | fcntl.LOCK_NB); open('c', 'w')",
                                flags=flags))
        self.assertLessEqual({"a", "b", "c"}, set(os.listdir(self.root)))

    def test_run_that_polls_for_a_change_says_that_it_will_not_see_it(self):
        process = self.start("sh", "-c", "test -e lock; echo paused; read line")
        self.paused(process)
        (self.root / "lock").unlink()
        self.assertRegex(process.stderr.readline(), "^lapsefs: lock: has changed since")
        process.stdin.write("\n")
        self.finish(process)

    def test_lock_on_the_data_itself_sees_its_new_size(self):
        for family, lock in FAMILIES.items():
            with self.subTest(family):
                (self.root / "n").write_text("9")
                with transacting.opened(self.root / "n", os.O_RDWR) as fd:
                    take(family, fd)
                    process = self.python(f"fd = os.open('n', os.O_RDWR); os.fstat(fd); {lock}\n"
                                          "data = os.read(fd, os.fstat(fd).st_size)\n"
                                          "os.pwrite(fd, b'%d' % (int(data) + 1), 0)")
                    self.await_waiter(self.root / "n")
                    os.pwrite(fd, b"100", 0)
                self.finish(process)
                self.assertEqual((self.root / "n").read_text(), "101")

    def test_what_was_read_before_the_lock_is_still_validated(self):
        for before, name in ("cat n", "lock"), ("cat n", "n"), ("stat n", "n"):
            with self.subTest(before=before, name=name):
                with self.holding(name):
                    process = self.start("sh", "-c", f"{before}; flock {name} touch {self.tmp}/ran")
                    self.await_waiter(self.root / name)
                    transacting.append(self.root / "n", b"more")
                self.assertRegex(self.finish(process, 75), f"n: conflict .* its lock on {name};")
                self.assertFalse((self.tmp / "ran").exists())

    def test_run_sees_what_the_last_holder_stored_through_a_mapping(self):
        mapping = self.map(self.root / "n")
        with self.holding("lock"):
            process = self.start("flock", "lock", "cat", "n")
            self.await_waiter(self.root / "lock")
            mapping[0:1] = b"7"
        self.assertEqual(self.finish(process), "7\n")

    def test_times_that_were_seen_before_the_lock_are_current_after_it(self):
        with self.holding("lock"):
            process = self.start("sh", "-c", "test -e n; flock lock stat -c %Y n")
            self.await_waiter(self.root / "lock")
            os.utime(self.root / "n", (5, 5))
        self.assertEqual(self.finish(process), "5\n")

    def test_exclusive_lock_is_held_until_its_changes_are_visible(self):
        process = self.paused(self.start("sh", "-c", f"flock lock sh -c '{INCREMENT}'; "
                                         "echo paused; cat"))
        outside = self.spawn("flock", "lock", "sh", "-c", INCREMENT, cwd=self.root)
        self.await_waiter(self.root / "lock")
        self.finish(process)
        self.assertEqual(outside.wait(), 0)
        self.assertEqual((self.root / "n").read_text(), "2\n")

    def test_lock_follows_a_file_that_the_run_has_moved(self):
        (self.root / "dir/lock").touch(0o666)
        with self.holding("dir/lock"):
            self.finish(self.start("sh", "-c", "mv dir/lock dir/x; mv dir new; touch dir; "
                                   "flock -n -E 9 new/x true"), 9)

    def test_call_that_does_not_wait_fails_as_it_would_outside(self):
        with self.holding("lock", fcntl.LOCK_SH):
            self.finish(self.start("flock", "-n", "-E", "9", "lock", "true"), 9)
            self.finish(self.start("flock", "-w", "0.05", "-E", "9", "lock", "true"), 9)
            self.finish(self.start("flock", "-n", "-s", "lock", "sh", "-c", INCREMENT))
        self.assertEqual((self.root / "n").read_text(), "1\n")

    def test_lock_that_the_command_never_asks_for_is_no_conflict(self):
        with self.holding("lock"), self.holding("n"), self.holding("."):
            self.finish(self.start("sh", "-c", f"ls -l; cat lock; {INCREMENT}"))
        self.assertEqual((self.root / "n").read_text(), "1\n")

    def test_ranges_conflict_only_where_they_overlap(self):
        fd = self.open(self.root / "n", os.O_RDWR)
        fcntl.lockf(fd, fcntl.LOCK_EX, 10, 100)
        process = self.paused(self.python("""
fd = os.open("n", os.O_RDWR)
os.lseek(fd, 90, 0)
for length, start, whence in (10, 0, 1), (11, 0, 1), (-5, 115, 0), (-6, 115, 0), (1, 107, 2):
    try:
        fcntl.lockf(fd, fcntl.LOCK_EX | fcntl.LOCK_NB, length, start, whence)
        print("free", file=sys.stderr)
    except BlockingIOError:
        print("held", file=sys.stderr)
found = fcntl.fcntl(fd, fcntl.F_GETLK, struct.pack("hhqqi", fcntl.F_RDLCK, 0, 0, 0, 0))
print(*struct.unpack("hhqqi", found), file=sys.stderr)
pause()"""))
        found = fcntl.fcntl(fd, fcntl.F_GETLK, struct.pack("hhqqi", fcntl.F_RDLCK, 0, 0, 95, 0))
        self.assertEqual(struct.unpack("hhqqi", found), (fcntl.F_WRLCK, 0, 90, 10, process.pid))
        self.assertEqual(process.communicate()[1].splitlines(),
                         ["free", "held", "free", "held", "held",
                          f"{fcntl.F_WRLCK} 0 100 10 {os.getpid()}"])

    def test_call_that_the_kernel_refuses_takes_no_real_lock(self):
        process = self.paused(self.python("""
try:
    fcntl.lockf(os.open("n", os.O_RDONLY), fcntl.LOCK_EX)
except OSError as error:
    pause()
    print(error.errno)"""))
        self.assertTrue(is_free(self.root / "n", take=fcntl.lockf))
        self.assertEqual(self.finish(process), f"{errno.EBADF}\n")

    def test_shared_lock_is_given_back_and_taken_again_for_the_commit(self):
        process = self.paused(self.python("""
fd = os.open("lock", os.O_RDONLY)
fcntl.flock(fd, fcntl.LOCK_SH)
open("n", "w").write("new")
pause()
os.close(fd)
pause()""", flags=["--lock-timeout", "200"]))
        self.assertFalse(is_free(self.root / "lock"))
        print(file=process.stdin, flush=True)
        self.paused(process)
        with self.holding("lock"):
            self.assertRegex(self.finish(process, 75), f"lock: timed out .* process {os.getpid()} ")
        self.assertEqual((self.root / "n").read_text(), "0\n")

    def test_inherited_descriptor_and_other_file_systems_are_left_alone(self):
        (self.tmp / "outside").touch()
        fd = self.open(self.root / "lock")
        fcntl.flock(fd, fcntl.LOCK_EX)
        self.store.run("sh", "-ec", f"flock -n {self.tmp}/outside true; flock -n {fd}; "
                       f"flock -u {fd}", pass_fds=[fd], user=self.user)
        self.assertTrue(is_free(self.root / "lock"))

    def test_processes_of_one_run_exclude_each_other(self):
        self.finish(self.start("sh", "-c", "for i in 1 2 3 4 5 6; do "
                               f"flock lock sh -c '{INCREMENT}' & done; wait; "
                               "flock new sh -c '! flock -n new true'"))
        self.assertEqual((self.root / "n").read_text(), "6\n")

    def test_lease_is_refused_since_it_would_miss_opens_outside(self):
        os.chown(self.root / "n", *(self.user or (-1, -1))[:2])
        process = self.python("fcntl.fcntl(os.open('n', 0), fcntl.F_SETLEASE, fcntl.F_RDLCK)")
        self.assertRegex(self.finish(process, 1), "(?s)refused a lease.*BlockingIOError")


class InARunAsUser(InARun):
    user = ALICE


class Waits(Base):
    options = "lock_timeout=300"

    def test_counter_is_exact_under_runs_and_plain_commands(self):
        loop = "for i in $(seq 15); do \"$@\" || exit; done"
        command = ["flock", "lock", "sh", "-c", INCREMENT]
        workers = [self.spawn("sh", "-c", loop, "sh", *prefix, *command, cwd=self.root)
                   for prefix in 2 * [[], ["lapsefs", "run", "--"]]]
        self.assertEqual([worker.wait() for worker in workers], [0] * 4)
        self.assertEqual((self.root / "n").read_text(), "60\n")

    def test_wait_outlasts_the_mounts_timeout_when_it_cannot_be_a_deadlock(self):
        with self.holding("lock"):
            process = self.start("flock", "dir", "flock", "lock", "true")
            self.await_waiter(self.root / "lock")
            self.assertEqual(select.select([process.stderr], [], [], 0.6)[0], [])
        self.finish(process)

    def test_deadlock_over_a_lock_that_only_the_run_still_holds_ends(self):
        for wait in "flock lock true", "until flock -n lock true; do :; done":
            with self.subTest(wait), self.holding("lock"):
                process = self.paused(self.start("sh", "-c", f"flock dir echo paused; {wait}"))
                with self.holding("dir"):
                    self.assertRegex(self.finish(process, 75), "lock: timed out")

    def test_signal_ends_a_run_that_waits(self):
        with self.holding("lock"):
            process = self.start("flock", "lock", "true")
            self.await_waiter(self.root / "lock")
            process.terminate()
            self.finish(process, -15)

    def test_killed_run_leaves_no_lock(self):
        process = self.paused(self.start("flock", "lock", "sh", "-c", "echo paused; cat"))
        process.kill()
        wait_until(lambda: is_free(self.root / "lock"), "the lock")

    def test_retry_takes_the_locks_before_it_reads(self):
        with self.holding("lock"):
            process = self.start("sh", "-c", f"cat n >/dev/null; echo paused; "
                                 f"read go; flock lock sh -c '{INCREMENT}'",
                                 flags=["--retry", "1", "--lock-timeout", "20000"])
            print(file=process.stdin, flush=True)
            self.paused(process)
            self.await_waiter(self.root / "lock")
            (self.root / "n").write_text("10\n")
        self.finish(process)
        self.assertEqual((self.root / "n").read_text(), "11\n")

    def test_command_that_spins_on_a_lock_directory_is_not_left_hanging(self):
        process = self.paused(self.start("sh", "-c", "test -d dir; echo paused; "
                                         "until mkdir dir 2>/dev/null; do sleep 0.01; done"))
        (self.root / "dir").rmdir()
        self.assertIn("dir: conflict", self.finish(process, 75))

    def test_read_only_run_takes_its_turn_too(self):
        with self.holding("lock"):
            (self.root / "n").write_text("half")
            process = self.start("flock", "-s", "lock", "cat", "n", flags=["--read-only"])
            self.await_waiter(self.root / "lock")
            (self.root / "n").write_text("whole")
        self.assertEqual(self.finish(process), "whole")

    def test_read_only_run_keeps_its_snapshot_if_the_lock_is_free(self):
        process = self.paused(self.start("sh", "-c", "cat n >/dev/null; echo paused; read go; "
                                         "flock lock cat n", flags=["--read-only"]))
        (self.root / "n").write_text("later")
        self.assertEqual(self.finish(process), "0\n")

    def test_process_that_outlives_the_run_can_still_lock_other_files(self):
        os.mkfifo(self.tmp / "go")
        self.store.run("sh", "-c", f"cd {self.tmp}; (read x < go; flock . true; echo $? > rc) "
                       ">/dev/null 2>&1 &")
        (self.tmp / "go").write_text("\n")
        wait_until(lambda: (self.tmp / "rc").exists() and (self.tmp / "rc").read_text(), "its end")
        self.assertEqual((self.tmp / "rc").read_text(), "0\n")

    def test_32_bit_program_is_intercepted(self):
        harness.require_programs("cc")
        harness.require(os.uname().machine == "x86_64", "an x86-64 machine")
        (self.tmp / "lock.c").write_text(r"""
            static int call(int n, int a, int b, int c) {
                __asm__ volatile("int $0x80" : "+a"(n) : "b"(a), "c"(b), "d"(c) : "memory");
                return n;
            }
            void _start(void) {
                int fd = call(5, (int)"n", 2, 0);
                struct { short type, whence; int start, length, pid; } narrow = {1, 0, 0, 0, 0};
                struct { short type, whence; long long start, length; int pid; } wide = {1, 0, 109, 1};
                call(55, fd, 5, (int)&narrow);
                call(1, narrow.start + narrow.length - call(221, fd, 13, (int)&wide), 0, 0);
            }""")
        run("cc", "-m32", "-static", "-nostdlib", "-fno-pie", "-fno-stack-protector", "-o",
            self.tmp / "lock", self.tmp / "lock.c")
        fcntl.lockf(self.open(self.root / "n", os.O_RDWR), fcntl.LOCK_EX, 10, 100)
        expected = 100 + 10 + errno.EAGAIN
        try:
            run(self.tmp / "lock", cwd=self.root, status=expected)
        except OSError as error:
            if error.errno != errno.ENOEXEC:
                raise
            harness.require(False, "a kernel that runs 32-bit programs")
        self.store.run(self.tmp / "lock", status=expected)


class Sqlite(Base):
    def setUp(self):
        super().setUp()
        harness.require_programs("sqlite3")

    def connect(self, mode):
        db = self.enter(contextlib.closing(sqlite3.connect(self.root / "db", timeout=30,
                                                           isolation_level=None)))
        db.executescript(f"pragma journal_mode={mode}; create table t(x); insert into t values(1)")
        return db

    def rows(self):
        return run("sqlite3", self.root / "db", "pragma integrity_check",
                   "select count(*) from t").stdout.split()

    def test_live_wal_database_is_refused_and_loses_nothing(self):
        db = self.connect("wal")
        for flags in [], ["--locking"], ["--lock", "db"]:
            for statement in "select count(*) from t", "insert into t values(2)":
                result = self.store.run("sqlite3", "db", statement, flags=flags, status=75)
                self.assertRegex(result.stderr, rf"db-shm: process {os.getpid()} \(.*WAL index")
                self.assertEqual(result.stdout, "")
                db.execute("insert into t values(3)")
        self.assertEqual(self.rows(), ["ok", "7"])

    def test_live_wal_database_of_another_user_is_refused(self):
        harness.require_root()
        db = self.connect("wal")
        for path in self.root.glob("db*"):
            os.chown(path, ALICE.uid, ALICE.gid)
        result = self.store.run("sqlite3", "db", "delete from t", user=ALICE, status=75)
        self.assertIn(f"db-shm: process {os.getpid()} ", result.stderr)
        db.execute("insert into t values(2)")
        self.assertEqual(self.rows(), ["ok", "2"])

    def test_database_alone_in_a_run_commits(self):
        for mode in "wal", "delete":
            self.store.run("sqlite3", "db", f"pragma journal_mode={mode}",
                           "create table if not exists t(x)", "insert into t values(1)")
            self.store.run("sqlite3", "db", "insert into t values(2)")
        self.assertEqual(self.rows(), ["ok", "4"])

    def test_idle_connection_with_a_rollback_journal_sees_the_runs_rows(self):
        db = self.connect("delete")
        self.store.run("sqlite3", "db", "insert into t values(2)")
        self.assertEqual(db.execute("select count(*) from t").fetchall(), [(2,)])

    def test_run_does_not_roll_back_a_live_writers_journal(self):
        db = self.connect("delete")
        db.executescript("pragma cache_size=1; begin; insert into t values(zeroblob(500000))")
        result = self.store.run("sqlite3", "db", "select count(*) from t", status=None)
        self.assertIn("database is locked", result.stderr)
        db.execute("commit")
        self.assertEqual(self.rows(), ["ok", "2"])

    def test_no_acknowledged_insert_is_lost_beside_runs(self):
        insert = ["sqlite3", "-cmd", ".timeout 30000", "db", "insert into t values(2)"]
        loop = "for i in $(seq 12); do \"$@\" >/dev/null 2>&1 && echo; done"
        for mode in "delete", "wal":
            with self.subTest(mode):
                (self.root / "db").unlink(missing_ok=True)
                self.connect(mode).close()
                workers = [self.spawn("sh", "-c", loop, "sh", *prefix, *insert, cwd=self.root,
                                      stdout=subprocess.PIPE)
                           for prefix in [[]] + 2 * [["lapsefs", "run", "--retry", "50", "--"]]]
                counts = [len(worker.communicate()[0]) for worker in workers]
                self.assertEqual((counts, self.rows()), ([12] * 3, ["ok", "37"]))


class InAView(Base):
    """A program that calls the library, and whose own system calls nobody intercepts."""

    def increment(self, family):
        transaction = self.begin()
        code = f"fd = os.open('lock', os.O_RDWR); {FAMILIES[family]}\n" \
               "value = int(open('n').read()); open('n', 'w').write(str(value + 1))"
        run(sys.executable, "-ESc", PRELUDE + code, cwd=transaction.path)
        return transaction

    def test_commit_conflicts_while_another_holds_a_lock_that_it_took(self):
        for count, family in enumerate(FAMILIES, 1):
            with self.subTest(family):
                with transacting.opened(self.root / "lock", os.O_RDWR) as fd:
                    take(family, fd)
                    with self.assertErrno(errno.EAGAIN) as caught:
                        self.increment(family).commit()
                    self.assertEqual(caught.exception.filename, "lock")
                self.increment(family).commit()
                self.assertEqual((self.root / "n").read_text(), str(count))
                self.assertTrue(is_free(self.root / "lock"))

    def test_reader_conflicts_if_it_may_have_seen_half_of_a_holders_work(self):
        def read():
            transaction = self.begin()
            run("flock", "-s", "lock", "cat", "n", cwd=transaction.path)
            return transaction
        with self.holding("lock"):
            first, second = read(), read()
            with self.assertErrno(errno.EAGAIN):
                first.commit()
            (self.root / "n").write_text("1\n")
        with self.assertErrno(errno.EAGAIN):
            second.commit()
        read().commit()

    def test_lock_on_a_directory_counts(self):
        harness.require_root()
        transaction = self.begin()
        run("flock", "dir", "sh", "-c", INCREMENT, cwd=transaction.path)
        with self.holding("dir"), self.assertErrno(errno.EAGAIN):
            transaction.commit()

    def test_lock_counts_on_a_file_that_nobody_had_opened_before(self):
        self.lapsefs.sync()
        self.crash()
        transaction = self.increment("flock")
        with self.holding("lock"), self.assertErrno(errno.EAGAIN):
            transaction.commit()

    def test_locks_are_assumed_of_a_caller_with_too_many_descriptors_to_search(self):
        for _ in range(300):
            self.open(self.root / "n")
        with self.holding("lock"), self.begin() as transaction:
            (transaction / "lock").read_bytes()
            (transaction / "n").write_text("1")
            with self.assertErrno(errno.EAGAIN):
                transaction.commit()

    def test_no_lock_is_assumed_on_a_file_that_the_user_cannot_open(self):
        harness.require_root()

        def look_and_commit():
            with client.Client(self.root) as lapsefs:
                transaction = lapsefs.begin()
                (transaction / "lock").stat()
                (transaction / "n").write_text("1\n")
                os.write(theirs.fileno(), b".")
                os.read(theirs.fileno(), 1)
                try:
                    transaction.commit()
                except BlockingIOError:
                    return "conflict"
                return "committed"
        ours, theirs = map(self.enter, socket.socketpair())
        for mode, gid, outcome in ((0o600, 0, "committed"), (0o660, 0, "committed"),
                                   (0o606, 77, "committed"), (0o620, 77, "conflict")):
            with self.subTest(mode=oct(mode), gid=gid):
                os.chown(self.root / "lock", 0, gid)
                os.chmod(self.root / "lock", mode)
                self.lapsefs.sync()
                self.crash()
                child = self.child(look_and_commit, user=User(ALICE.uid, ALICE.gid, (77,)))
                ours.recv(1)
                with self.holding("lock"):
                    ours.send(b".")
                    self.assertEqual(child.result(), outcome)

    def test_locks_that_it_does_not_ask_for_or_can_share_are_no_conflict(self):
        with self.holding("lock", fcntl.LOCK_SH), self.holding("n"):
            transaction = self.begin()
            run("flock", "-s", "lock", "sh", "-c", INCREMENT, cwd=transaction.path)
            transaction.commit()
        self.assertEqual((self.root / "n").read_text(), "1\n")

    def test_live_wal_database_loses_nothing(self):
        harness.require_programs("sqlite3")
        with contextlib.closing(sqlite3.connect(self.root / "db", isolation_level=None)) as db:
            db.executescript("pragma journal_mode=wal; create table t(x); insert into t values(1)")
            transaction = self.begin()
            run("sqlite3", transaction / "db", "select count(*) from t")
            with self.assertErrno(errno.EAGAIN):
                transaction.commit()
        transaction = self.begin()
        run("sqlite3", transaction / "db", "insert into t values(2)")
        transaction.commit()
        self.assertEqual(run("sqlite3", self.root / "db", "select sum(x) from t").stdout, "3\n")

    def test_read_only_transaction_never_conflicts(self):
        transaction = self.begin(READ_ONLY)
        with self.holding("lock"):
            run("flock", "-n", "lock", "cat", "n", cwd=transaction.path)
            transaction.commit()
