"""lapsefs run, as root and as an ordinary user."""

import fcntl
import os
import pty
import resource
import select
import shlex
import signal
import socket
import subprocess
import termios
from pathlib import Path

import harness
from client import Client
from harness import ALICE, BIN, MIB, run, wait_until

PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE,
         "text": True}


def state_of(pid):
    """The process's state letter; "" once it has ended."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0].strip("ZX")
    except (FileNotFoundError, ProcessLookupError):
        return ""


class Terminal:
    """An interactive shell on a terminal of its own."""

    def __init__(self, test):
        self.master, slave = pty.openpty()
        test.addCleanup(os.close, self.master)
        self.seen = ""
        self.shell = test.spawn("bash", "--norc", "-i", stdin=slave, stdout=slave, stderr=slave,
                                env={"HISTFILE": "", "TERM": "dumb"}, **test.options_for_run(),
                                preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY, 0))
        os.close(slave)

    def type(self, keys, until):
        """Types, and returns what is printed up to the text `until`."""
        os.write(self.master, keys.encode())
        while until not in self.seen:
            assert select.select([self.master], [], [], 20)[0], f"no {until!r} in {self.seen!r}"
            self.seen += os.read(self.master, 4096).decode()
        before, _, self.seen = self.seen.partition(until)
        return before


class RunTestCase(harness.MountedTestCase):
    """The store holds the file `n`. It and `self.outside` belong to `user`."""

    user = None

    def setUp(self):
        super().setUp()
        self.outside = self.tmp / "outside"
        self.outside.mkdir()
        self.own(self.outside)
        self.own(self.store.dir)
        self.put("n", "0\n")

    def own(self, path):
        if self.user:
            harness.require_root()
            os.chown(path, self.user.uid, self.user.gid)
        return path

    def put(self, name, text):
        (self.store / name).write_text(text)
        self.own(self.store / name)

    def folder(self, path):
        path.mkdir()
        return self.own(path)

    def options_for_run(self):
        return {"cwd": self.store.dir, "user": self.user, "start_new_session": True}

    def sh(self, script, *flags, **options):
        return self.store.run("bash", "-ec", script, flags=flags,
                              **{**self.options_for_run(), **options})

    def shell(self, script, **options):
        """Runs a script outside any transaction."""
        return run("bash", "-ec", script, **{**self.options_for_run(), **options})

    def start(self, script, *flags):
        """Starts a run, and returns it with the first line that its script prints."""
        process = self.spawn(BIN / "lapsefs", "run", *flags, "--", "bash", "-ec", script,
                             **PIPES, **self.options_for_run())
        line = process.stdout.readline()
        self.assertTrue(line, line or process.stderr.read())
        return process, line

    def losing_once(self, script, *flags, **options):
        """Runs `script`. Its first run conflicts, by changing `n` through an outside descriptor."""
        fd = self.open(self.store / "n", os.O_WRONLY | os.O_APPEND)
        lose = f"cp n seen; if mkdir {self.outside}/lost 2>/dev/null; then echo 1 >&{fd}; fi"
        options["pass_fds"] = [fd, *options.get("pass_fds", [])]
        return self.sh(f"{lose}\n{script}", *flags, **options)

    def assertUnchanged(self):
        self.assertEqual({path.name: path.read_text() for path in self.store.dir.iterdir()},
                         {"n": "0\n"})
        wait_until(lambda: self.store.status()["transactions_open"] == 0, "the abort")


class Outcome(RunTestCase):
    def test_changes_appear_only_at_the_commit_and_survive_a_crash(self):
        process, _ = self.start("echo 1 > n; (mkdir d; echo x > d/f); echo ready; read")
        self.assertEqual(os.listdir(self.store.dir), ["n"])
        process.communicate("\n")
        self.assertEqual(process.returncode, 0)
        self.store.crash()
        self.assertEqual([(self.store / name).read_text() for name in ("n", "d/f")], ["1\n", "x\n"])

    def test_a_failure_aborts_and_keeps_its_status(self):
        self.assertEqual(self.sh("rm n; touch a; exit 7", status=7).stderr, "")
        self.assertUnchanged()

    def test_a_command_that_cannot_start_gives_the_shells_statuses(self):
        missing = self.store.run("no-such-command", status=127, env={"PATH": "/usr/bin"},
                                 **self.options_for_run())
        self.assertIn("no-such-command: command not found", missing.stderr)
        self.store.run("./n", status=126, **self.options_for_run())

    def test_the_command_inherits_pipes_and_nothing_of_ours(self):
        listing = "ls /proc/self/fd; grep -E 'Sig(Blk|Ign)' /proc/self/status"
        self.assertEqual(self.sh(listing, "--retry", 1, input="").stdout,
                         self.shell(listing).stdout)
        piped = self.shell("yes | lapsefs run -- tr y z | head -1; echo ${PIPESTATUS[@]}")
        self.assertEqual((piped.stdout, piped.stderr), ("z\n141 141 0\n", ""))

    def test_closed_standard_descriptors_stay_closed(self):
        self.shell("lapsefs run --retry 1 sh -c '[ -e /proc/$$/fd/0 ] || touch a' <&- >&- 2>&-")
        self.assertTrue((self.store / "a").exists())

    def test_a_conflict_gives_75_and_names_its_path(self):
        self.assertIn("lapsefs: n: conflict", self.losing_once(":", status=75).stderr)
        self.assertFalse((self.store / "seen").exists())

    def test_read_only_sees_one_snapshot_and_cannot_write(self):
        process, _ = self.start("echo ready; read; cat n; ! touch a", "--read-only")
        self.put("n", "1\n")
        out, err = process.communicate("\n")
        self.assertEqual((process.returncode, out), (0, "0\n"))
        self.assertIn("Read-only file system", err)

    def test_a_read_only_store_says_to_use_read_only(self):
        self.store.remount("ro")
        self.assertIn("use --read-only", self.sh("true", status=125).stderr)
        self.assertEqual(self.sh("cat n", "--read-only").stdout, "0\n")

    def test_a_transaction_that_was_aborted_from_outside_is_not_reported_as_committed(self):
        process, _ = self.start("touch a; echo ready; read")
        self.store.lapsefs("abort", self.store.dir, self.store.status()["transactions"][0]["id"],
                           user=self.user)
        self.assertIn("aborted", process.communicate("\n")[1])
        self.assertEqual(process.returncode, 125)
        self.assertUnchanged()

    def test_ignoring_enospc_commits_nothing(self):
        failed = self.sh("touch a; dd if=/dev/zero of=big bs=1M count=80 || true", status=125)
        self.assertIn("no space left in the store", failed.stderr)
        self.assertUnchanged()

    def test_a_process_left_behind_cannot_write(self):
        gate = self.outside / "gate"
        os.mkfifo(gate, 0o644)
        process, _ = self.start(f"exec 3>>n; (read < {gate}; echo late >&3 || echo refused) & echo")
        self.assertEqual(process.wait(), 0)
        gate.write_text("\n")
        self.assertEqual(process.stdout.read(), "refused\n")
        self.assertUnchanged()


class Paths(RunTestCase):
    def mount(self, *arguments):
        harness.require_root()
        run("mount", *arguments)
        self.addCleanup(run, "umount", "--internal-only", "--lazy", arguments[-1])
        return arguments[-1]

    def test_absolute_paths_and_parents_are_inside(self):
        deep = self.folder(self.store / "a b")
        listed = self.sh(f"touch ../up {self.store.dir}/absolute here; echo $PWD", "--dry-run",
                         "-C", deep, cwd="/")
        self.assertEqual(listed.stdout, f"{deep}\nA a b/here\nA absolute\nA up\n")
        self.assertEqual(sorted(os.listdir(self.store.dir)), ["a b", "n"])

    def test_the_command_keeps_its_identity_and_gains_no_capability(self):
        identity = "id -u; id -g; umask; grep ^Cap /proc/self/status"
        self.assertEqual(self.sh(identity).stdout, self.shell(identity).stdout)
        self.sh("touch a")
        self.assertEqual((self.store / "a").stat().st_uid, (self.store / "n").stat().st_uid)

    def test_the_view_does_not_propagate_out_of_a_shared_mount(self):
        harness.require_root()
        run("mount", "--make-shared", self.store.dir)
        before = harness.mounts()
        self.start("echo ready; read")
        self.assertEqual(harness.mounts(), before)

    def test_bind_mounts_of_directories_and_files_are_inside(self):
        part = self.mount("--bind", self.folder(self.store / "d"), self.folder(self.tmp / "part"))
        (self.tmp / "file").touch()
        single = self.mount("--bind", self.store / "n", self.tmp / "file")
        script = f"touch a {self.store.dir}/b; echo 1 > {single}"
        self.assertEqual(self.sh(script, "--dry-run", "--lock", "a", cwd=part).stdout,
                         "A b\nA d/a\nM n\n")
        self.assertEqual((os.listdir(part), single.read_text()), ([], "0\n"))

    def test_a_read_only_mount_stays_read_only_and_shows_the_changes(self):
        shown = self.mount("--bind", "-o", "ro", self.store.dir, self.folder(self.tmp / "ro"))
        result = self.sh(f"echo 1 > {self.store.dir}/n; cat n; ! touch a", cwd=shown)
        self.assertEqual(result.stdout, "1\n")
        self.assertIn("Read-only file system", result.stderr)

    def test_mounts_below_the_store_stay_in_sight(self):
        inner = self.mount("-t", "tmpfs", "none", self.folder(self.store / "t"))
        (inner / "f").write_text("kept\n")
        again = self.mount("--bind", self.folder(self.store / "d"), self.folder(inner / "d"))
        self.assertEqual(self.sh(f"cat t/f; touch {again}/a", "--dry-run").stdout, "kept\nA d/a\n")

    def test_separate_parts_of_a_store_are_refused(self):
        parts = [self.mount("--bind", self.folder(self.store / name), self.folder(self.tmp / name))
                 for name in "ab"]
        run("mount", "-t", "tmpfs", "none", self.store.dir)
        self.addCleanup(run, "umount", "--internal-only", self.store.dir)
        self.assertIn("separate parts", self.sh("touch x", cwd=parts[0], status=125).stderr)
        self.assertEqual(os.listdir(parts[0]), [])

    def test_it_refuses_to_run_where_namespaces_are_forbidden(self):
        forbid = ("echo 0 > /proc/sys/user/max_mnt_namespaces; "  # in this user namespace only
                  "exec lapsefs run -- touch a")
        refused = run("unshare", "--user", "--map-root-user", "sh", "-ec", forbid, status=125,
                      **self.options_for_run())
        self.assertIn("cannot make the mount namespace", refused.stderr)
        self.assertUnchanged()

    def test_a_denied_user_namespace_is_put_down_to_apparmor_where_that_restricts_them(self):
        settings = self.mount("-t", "tmpfs", "none", Path("/proc/sys/kernel"))  # seen only here
        for setting in "01":
            (settings / "apparmor_restrict_unprivileged_userns").write_text(f"{setting}\n")
            # A user who is not mapped in one user namespace is denied the next.
            refused = self.shell("unshare --user lapsefs run -- touch a", status=125)
            self.assertIn("cannot make the mount namespace", refused.stderr)
            self.assertEqual("AppArmor" in refused.stderr, setting == "1")


class Signals(RunTestCase):
    FAMILY = "touch a; setsid sleep 600 & echo $$ $!; wait"

    def assertKilled(self, script, number):
        process, pids = self.start(script)
        process.send_signal(number)
        self.assertEqual(process.wait(), -number)
        wait_until(lambda: not any(map(state_of, pids.split())), "the end of every descendant")
        self.assertUnchanged()

    def test_killing_the_run_aborts_and_leaves_no_descendant(self):
        for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGKILL):
            with self.subTest(number.name):
                self.assertKilled(self.FAMILY, number)

    def test_a_command_that_answers_a_kill_with_success_is_not_committed(self):
        self.assertKilled(f"trap 'touch {self.outside}/tidy; exit 0' TERM; {self.FAMILY}",
                          signal.SIGTERM)
        self.assertTrue((self.outside / "tidy").exists())

    def test_a_command_that_ignores_a_kill_is_ended(self):
        self.assertKilled(f"trap '' TERM; {self.FAMILY}", signal.SIGTERM)

    def test_the_run_dies_of_the_commands_signal(self):
        self.sh("touch a; kill -USR2 $$", status=-signal.SIGUSR2)
        self.assertUnchanged()

    def test_a_user_signal_is_only_passed_on(self):
        process, _ = self.start("trap 'touch a; exit 0' USR1; echo; while :; do sleep 0.01; done")
        process.send_signal(signal.SIGUSR1)
        self.assertEqual((process.wait(), (self.store / "a").exists()), (0, True))

    def test_signals_ignored_by_the_caller_stay_ignored(self):
        self.shell("trap '' HUP CHLD; exec lapsefs run -- sh -c 'kill -HUP 0; touch a'")
        self.assertTrue((self.store / "a").exists())

    def test_ctrl_c_aborts_unless_the_command_handles_it(self):
        terminal = Terminal(self)
        terminal.type("lapsefs run -- sh -c 'touch a; echo go$?; exec cat'\n", "go0")
        terminal.type("\x03", "^C")
        wait_until(lambda: self.store.status()["transactions_open"] == 0, "the abort")
        terminal.type("echo status=$?\n", "status=130")
        self.assertUnchanged()
        handler = "trap 'touch a; exit 0' INT; echo go$?; while :; do sleep 0.01; done"
        terminal.type(f"lapsefs run -- sh -c {shlex.quote(handler)}; echo status=$?\n", "go0")
        terminal.type("\x03", "status=0")
        self.assertTrue((self.store / "a").exists())

    def test_a_stopped_job_resumes_and_commits(self):
        terminal = Terminal(self)
        terminal.type("lapsefs run sh -c 'echo go$?; read x; kill -TSTP $$; echo $x >n'\n", "go0")
        terminal.type("\x1a", "Stopped")
        terminal.type("", "lapsefs run")
        terminal.type("fg\n", "lapsefs run")
        terminal.type("typed\n", "Stopped")
        terminal.type("fg; echo status=$?\n", "status=0")
        self.assertEqual((self.store / "n").read_text(), "typed\n")

    def test_a_job_stops_only_once_its_command_has_and_not_if_that_ignores_it(self):
        terminal = Terminal(self)
        slow = "trap 'sleep 0.2; echo late$?; kill -STOP $$; exit 0' TSTP; echo go$?; read x"
        terminal.type(f"lapsefs run sh -c {shlex.quote(slow)}\n", "go0")
        self.assertIn("late0", terminal.type("\x1a", "Stopped"))
        terminal.type("fg; echo ended=$?\n", "ended=0")
        deaf = "trap '' TSTP; echo go$?; read x; echo $x >n"
        terminal.type(f"lapsefs run sh -c {shlex.quote(deaf)}; echo status=$?\n", "go0")
        terminal.type("\x1a", "^Z")
        terminal.type("typed\n", "status=0")
        self.assertEqual((self.store / "n").read_text(), "typed\n")

    def test_the_keys_reach_a_command_that_has_made_a_process_group_of_its_own(self):
        terminal = Terminal(self)
        script = "echo 1 >n; echo go$?; exec sleep 30"
        terminal.type(f"lapsefs run timeout 30 sh -c {shlex.quote(script)}\n", "go0")
        terminal.type("\x1a", "Stopped")
        terminal.type("fg\n", "sleep 30")
        wait_until(lambda: os.tcgetpgrp(terminal.master) != terminal.shell.pid, "fg")
        terminal.type("\x03", "^C")
        terminal.type("echo status=$?\n", "status=130")
        self.assertEqual((self.store / "n").read_text(), "0\n")

    def test_an_interactive_shell_can_be_suspended_and_commits_at_its_exit(self):
        terminal = Terminal(self)
        terminal.type("PS1=inner$?: lapsefs run bash --norc\n", "inner0:")
        terminal.type("touch a; suspend\n", "Stopped")
        self.assertFalse((self.store / "a").exists())
        terminal.type("fg; echo status=$?\n", "inner0:")
        terminal.type("exit 0\n", "status=0")
        self.assertTrue((self.store / "a").exists())


class Retry(RunTestCase):
    TEXT = "".join(f"line {number}\n" for number in range(MIB // 10))

    def assertCopied(self, **options):
        self.assertIn("retry 1 of 3", self.losing_once(options.pop("script", "cat > copy"),
                                                       "--retry", 3, **options).stderr)
        self.assertEqual((self.store / "seen").read_text(), "0\n1\n")
        self.assertTrue((self.store / "copy").read_text() == self.TEXT, "the copy differs")

    def test_a_rerun_reads_the_whole_pipe_again(self):
        self.assertCopied(input=self.TEXT)

    def test_a_rerun_reads_on_where_the_first_run_stopped(self):
        self.assertCopied(input=self.TEXT,
                          script="if grep -q 1 n; then cat; else head -c 5000; fi > copy")

    def test_a_rerun_reads_a_file_from_where_it_began(self):
        (self.outside / "in").write_text("skipped" + self.TEXT)
        fd = self.open(self.outside / "in")
        os.lseek(fd, len("skipped"), os.SEEK_SET)
        self.assertCopied(stdin=fd)

    def test_a_rerun_reads_a_socket_again(self):
        ours, theirs = map(self.enter, socket.socketpair())
        self.child(lambda: (ours.sendall(self.TEXT.encode()), ours.shutdown(socket.SHUT_WR)))
        self.assertCopied(stdin=theirs)

    def test_a_rerun_reads_other_inherited_pipes_again(self):
        (self.outside / "in").write_text(self.TEXT)
        fd = self.spawn("cat", self.outside / "in", stdout=subprocess.PIPE).stdout.fileno()
        self.assertCopied(script=f"cat /dev/fd/{fd} > copy", pass_fds=[fd])

    def test_input_that_the_command_does_not_read_is_left_for_the_next_reader(self):
        script = "seq 3 | { lapsefs run --retry 1 -- sh -c 'read x; echo in $x'; cat; }"
        self.assertEqual(self.shell(script).stdout, "in 1\n2\n3\n")

    def test_input_that_could_not_be_kept_forbids_the_rerun(self):
        def limit_files():
            signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
            resource.setrlimit(resource.RLIMIT_FSIZE, (10000, 10000))
        refused = self.losing_once("wc -c > copy", "--retry", 3, input=self.TEXT, status=125,
                                   preexec_fn=limit_files)
        self.assertIn("cannot repeat the input", refused.stderr)
        self.assertFalse((self.store / "copy").exists())

    def test_retries_are_counted_and_a_plain_failure_gets_none(self):
        fd = self.open(self.store / "n", os.O_WRONLY | os.O_APPEND)
        lost = self.sh(f"cp n a; echo 1 >&{fd}; echo ran", "--retry", 2, pass_fds=[fd], status=75)
        self.assertEqual(lost.stdout, "ran\n" * 3)
        self.assertEqual(self.sh("echo ran; exit 75", "--retry", 2, status=75).stdout, "ran\n")

    def test_racing_increments_all_count(self):
        for total, flags in ((8, "--retry 100"), (16, "--locking --retry 100"),
                             (24, "--lock n --lock absent/x")):
            with self.subTest(flags):
                self.shell(f"seq 8 | xargs -P8 -I@ lapsefs run {flags} -- "
                           "sh -ec 'read x < n; sleep 0.02; echo $((x + 1)) > n'")
                self.assertEqual((self.store / "n").read_text(), f"{total}\n")


class Locks(RunTestCase):
    def hold(self, name):
        transaction = self.enter(Client(self.store.dir)).begin()
        transaction.lock(name)
        return transaction

    def test_a_lock_is_taken_first_however_its_path_is_written(self):
        self.hold("n")
        deep = self.folder(self.store / "d")
        (self.outside / "link").symlink_to(self.store.dir)
        for path in ("../n", self.store / "n", self.outside / "link/d/../n"):
            late = self.sh("echo ran", "--lock", path, "--lock-timeout", 20, cwd=deep, status=75)
            self.assertEqual(late.stdout, "")
            self.assertIn("n: timed out waiting for a lock", late.stderr)

    def test_locks_given_in_opposite_orders_do_not_deadlock(self):
        holders = [self.hold("a"), self.hold("b")]
        runs = [self.spawn(BIN / "lapsefs", "run", "--lock", first, "--lock", second,
                           "touch", first, **self.options_for_run())
                for first, second in ("ab", "ba")]
        wait_until(lambda: self.store.status()["transactions_open"] == 4, "both runs")
        for holder in holders:
            holder.abort()
        self.assertEqual([process.wait() for process in runs], [0, 0])

    def test_a_lock_timeout_is_retried(self):
        for flags in (["--lock", "n"], ["--locking"], []):
            with self.subTest(flags), self.hold("n") as holder:
                process = self.spawn(BIN / "lapsefs", "run", *flags, "--retry", 100,
                                     "--lock-timeout", 20, "sh", "-c", "echo 1 2>&- >> n",
                                     **PIPES, **self.options_for_run())
                self.assertIn("timed out waiting for a lock", process.stderr.readline())
                holder.abort()
                self.assertEqual(process.wait(), 0)
        self.assertEqual((self.store / "n").read_text(), "0\n1\n1\n1\n")

    def test_the_victim_of_a_deadlock_is_retried(self):
        runs = [self.start(f"echo {mine} > {mine}; echo; read || :; echo {mine} > {other}",
                           "--locking", "--retry", 5)[0] for mine, other in ("ab", "ba")]
        for process in runs:
            process.stdin.close()
        self.assertEqual([process.wait() for process in runs], [0, 0])
        self.assertIn("deadlock with another", "".join(process.stderr.read() for process in runs))
        self.assertEqual((self.store / "a").read_text(), (self.store / "b").read_text())

    def test_a_wait_for_a_lock_can_be_interrupted(self):
        holder = self.hold("n")
        for flags in (["--lock", "n"], []):
            process = self.spawn(BIN / "lapsefs", "run", *flags, "--lock-timeout", 600000,
                                 "rm", "n", **self.options_for_run())
            with self.assertRaises(subprocess.TimeoutExpired):
                process.wait(timeout=0.5)
            process.terminate()
            self.assertEqual(process.wait(), -signal.SIGTERM)
        holder.abort()
        self.assertUnchanged()

    def test_a_path_outside_the_store_cannot_be_locked(self):
        self.assertIn("outside the store", self.sh("true", "--lock", "../x", status=125).stderr)


class Review(RunTestCase):
    def test_dry_run_lists_each_kind_of_change_with_awkward_names_quoted(self):
        self.put("old", "")
        script = r"""rm old; echo 1 > n; touch $'a\nD b' $'e\033[2J' $'f\xff' 'q"' é t; rm t"""
        self.assertEqual(self.sh(script, "--dry-run").stdout.splitlines(),
                         [r'A "a\nD b"', r'A "e\033[2J"', r'A "f\377"', "M n", "D old",
                          r'A "q\""', "A é"])
        (self.store / "old").unlink()
        self.assertUnchanged()

    def test_confirm_without_a_terminal_commits_only_on_yes(self):
        for answer in ("", "\n", "n\n", "yesterday\n"):
            self.assertEqual(self.sh("rm n", "--confirm", input=answer, status=1).stdout, "D n\n")
            self.assertUnchanged()
        self.assertEqual(self.sh("true", "--confirm").stderr, "")
        self.sh("rm n", "--confirm", input="Yes\n")
        self.assertEqual(os.listdir(self.store.dir), [])

    def test_confirm_asks_on_the_terminal_and_not_in_the_pipe(self):
        terminal = Terminal(self)
        command = "echo n | lapsefs run --confirm -- rm n > /dev/null; echo status=$?\n"
        self.assertIn("D n", terminal.type(command, "Commit 1 change? [y/N]"))
        terminal.type("y\n", "status=0")
        self.assertEqual(os.listdir(self.store.dir), [])


for case in (Outcome, Paths, Signals, Retry, Locks, Review):
    name = f"{case.__name__}AsUser"
    globals()[name] = type(name, (case,), {"user": ALICE})
del case
