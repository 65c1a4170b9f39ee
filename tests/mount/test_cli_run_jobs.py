"""lapsefs run and what goes on around its command: processes left behind, and its own output."""

import os
import select
import shutil
import signal

import harness
import test_cli_run as base
from harness import ALICE, wait_until

GIT = "git -c user.name=a -c user.email=a@example.org"
USER = ALICE if harness.IS_ROOT else None  # who can see less of a process than root can
SHORT = ("--job-timeout", 300)
SERVER = """
import mmap, os, socket
listener = socket.socket(socket.AF_UNIX)
listener.bind("")
listener.listen()
reader, writer = os.pipe()
if pid := os.fork():
    os.read(reader, 1)
    print(pid)
    raise SystemExit
os.closerange(0, 3)
{first}
os.write(writer, b"x")
listener.accept()
"""


class Jobs(base.RunTestCase):
    user = USER

    def leave(self, script, *flags, status=0):
        """The script prints the pid that it leaves behind. Returns that and our messages."""
        process, pid = self.start(script, *flags)
        self.addCleanup(self.end, os.pidfd_open(int(pid)))
        self.assertEqual(process.wait(), status)
        os.set_blocking(process.stderr.fileno(), False)
        return int(pid), (process.stderr.buffer.read() or b"").decode()

    def end(self, pidfd):
        if not select.select([pidfd], [], [], 0)[0]:
            signal.pidfd_send_signal(pidfd, signal.SIGKILL)
            select.select([pidfd], [], [])
        os.close(pidfd)

    def gate(self):
        os.mkfifo(self.outside / "gate", 0o644)
        return self.outside / "gate"

    def server(self, first=""):
        (self.outside / "server.py").write_text(SERVER.format(first=first))
        python = shutil.which("python3", path=os.defpath)
        harness.require(python, "a python3 that every user can run")
        return f"{python} -S {self.outside}/server.py"

    def test_a_background_job_is_committed_whole(self):
        self.sh("(touch a; sleep 0.3; touch b) & until [ -e a ]; do :; done")
        self.sh("setsid sh -c 'sleep 0.2; touch c' &")
        self.assertEqual(sorted(os.listdir(self.store.dir)), ["a", "b", "c", "n"])

    def test_gits_detached_collection_leaves_no_lock_file(self):
        harness.require_programs("git")
        self.shell(f"git init -q; for i in 1 2; do echo $i > n; git add n; {GIT} commit -qm $i;"
                   "git repack -q; done; git config gc.autoPackLimit 1", env={"HOME": self.outside})
        self.sh(f"{GIT} commit -q --allow-empty -m 3", "--job-timeout", 50000,
                env={"HOME": self.outside})
        names = [path.name for path in (self.store / ".git").rglob("*")]
        self.assertEqual([name for name in names if name.endswith((".lock", ".pid"))], [])
        self.assertEqual(sum(name.endswith(".pack") for name in names), 1)

    def test_a_job_that_stays_half_done_fails_the_run_and_is_named(self):
        script = f"(touch a; read < {self.gate()}; touch b) & until [ -e a ]; do :; done; echo $!"
        pid, said = self.leave(script, *SHORT, status=125)
        self.assertIn(f"bash (pid {pid}), which the command left behind, has changed", said)
        self.assertUnchanged()

    def test_a_job_that_holds_a_changed_file_fails_the_run(self):
        pid, said = self.leave("exec 3> a; sleep 60 & echo $!", *SHORT, status=125)
        self.assertIn(f"(pid {pid}), which the command left behind, still has a changed", said)
        self.assertUnchanged()

    def test_a_job_that_changes_nothing_is_left_running_and_named(self):
        pid, said = self.leave("touch a; sleep 60 & echo $!", *SHORT)
        self.assertIn(f"(pid {pid}), which has changed nothing", said)
        self.assertTrue(base.state_of(pid) and (self.store / "a").exists())

    def test_an_idle_agent_is_not_waited_for(self):
        harness.require_programs("ssh-agent")
        agent = f"eval $(ssh-agent -sa {self.outside}/socket) > /dev/null; echo $SSH_AGENT_PID"
        for script in (agent, self.server(first="open('built', 'w').close()")):
            pid, said = self.leave(f"echo 1 >> n; {script}", "--job-timeout", 3600000)
            self.assertEqual((bool(base.state_of(pid)), said), (True, ""))
        self.assertEqual((self.store / "n").read_text(), "0\n1\n1\n")

    def test_an_agent_that_can_still_write_fails_the_run(self):
        mapping = "f = open('n', 'r+b'); m = mmap.mmap(f.fileno(), 0); f.close()"
        for first in ("log = open('log', 'w')", mapping):
            with self.subTest(first):
                pid, said = self.leave(self.server(first), *SHORT, status=125)
                self.assertIn(f"(pid {pid})", said)
                self.assertUnchanged()

    def test_what_is_left_running_changes_nothing_while_the_question_is_open(self):
        gate = self.gate()
        process, _ = self.start(f"touch a; (read < {gate}; touch late || echo refused) & echo",
                                "--confirm", *SHORT)
        self.assertEqual(process.stdout.readline(), "A a\n")
        with open(gate, "w") as opened:
            opened.write("\n")
        self.assertEqual(process.stdout.readline(), "refused\n")
        process.communicate("y\n")
        self.assertEqual(process.returncode, 0)
        self.assertEqual(sorted(os.listdir(self.store.dir)), ["a", "n"])

    def test_a_signal_ends_the_wait_and_the_jobs(self):
        process, pids = self.start("exec 3> a; sleep 60 & echo $$ $!", "--job-timeout", 3600000)
        command, job = pids.split()
        wait_until(lambda: not os.path.exists(f"/proc/{command}"), "the command's end")
        process.terminate()
        self.assertEqual((process.wait(), base.state_of(job)), (-signal.SIGTERM, ""))
        self.assertUnchanged()

    def test_a_failure_and_a_read_only_run_wait_for_nothing(self):
        self.leave("exec 3> a; sleep 60 & echo $!; exit 3", "--job-timeout", 3600000, status=3)
        self.leave("sleep 60 & echo $!", "--job-timeout", 3600000, "--read-only")


class Output(base.RunTestCase):
    user = USER

    def log(self):
        return (self.store / "log").read_text()

    def test_git_add_logs_into_the_tree_that_it_adds(self):
        harness.require_programs("git")
        self.shell("git init -q; lapsefs run -- git add -Av > log", env={"HOME": self.outside})
        self.assertEqual(self.log(), "add 'log'\nadd 'n'\n")

    def test_every_way_of_logging_commits_with_the_log_complete(self):
        command = "sh -c 'cat * > /dev/null; echo one; echo two >&2; ls -l > list; echo three'"
        for flags, way, expected in (("", "> log", "one\nthree\n"),
                                     ("", ">> log 2>&1", "one\nthree\none\ntwo\nthree\n"),
                                     ("--locking", "2> log", "two\n"),
                                     ("--retry 1", "| tee log", "one\nthree\n"),
                                     ("--retry 1", "2>&1 | cat | cat > log", "one\ntwo\nthree\n")):
            with self.subTest(way):
                self.shell(f"set -o pipefail; rm -f list; lapsefs run {flags} -- {command} {way}")
                self.assertTrue(self.log().endswith(expected), self.log())
                self.assertTrue((self.store / "list").exists())

    def test_large_output_is_written_at_once_and_kept_after_a_failure(self):
        script = "wc log > /dev/null; seq 300000; echo 1 > n; [ -s /dev/stdout ]"
        for end, status, n in (("exit 3", 3, "0\n"), (":", 0, "1\n")):
            self.shell(f"lapsefs run -- sh -ec '{script}; {end}' > log", status=status)
            self.assertTrue(self.log().split() == [str(line + 1) for line in range(300000)])
            self.assertEqual((self.store / "n").read_text(), n)

    def test_output_does_not_keep_a_run_from_taking_a_file_lock(self):
        self.shell("lapsefs run -- sh -ec 'cat log; echo 1; flock n touch a; echo 2' > log")
        self.assertEqual((self.log(), (self.store / "a").exists()), ("1\n2\n", True))

    def test_a_retry_adds_to_the_log(self):
        fd = self.open(self.store / "log", os.O_WRONLY | os.O_CREAT)
        self.losing_once("cp log copy; echo ran", "--retry", 1, stdout=fd)
        self.assertEqual((self.log(), (self.store / "copy").read_text()), ("ran\nran\n", "ran\n"))

    def test_the_log_can_be_renamed_removed_and_given_another_mode(self):
        self.shell("lapsefs run -- sh -c 'echo 1; chmod 600 log; mv log old; echo 2' > log")
        old = self.store / "old"
        self.assertEqual((old.read_text(), old.stat().st_mode & 0o777), ("1\n2\n", 0o600))
        self.shell("lapsefs run -- sh -c 'seq 50000; rm log old' > log")
        self.assertUnchanged()

    def test_a_command_that_also_writes_or_archives_the_log_conflicts(self):
        for script in ("echo in >> log", "truncate -s 9 log", "cp log copy; rm log"):
            with self.subTest(script):
                self.put("log", "old\n")
                lost = self.shell(f"lapsefs run -- sh -c 'echo out; {script}' >> log", status=75)
                self.assertIn("the run's own output goes to that file", lost.stderr)
                self.assertEqual(self.log(), "old\nout\n")

    def test_a_command_that_archives_its_log_conflicts_even_if_that_was_empty(self):
        for script in ("gzip log", "sed -i s/o/0/ log"):
            with self.subTest(script):
                self.shell(f"lapsefs run -- sh -c 'echo out; {script}' > log", status=75)
                self.assertEqual(self.log(), "out\n")

    def test_a_write_to_the_log_by_someone_else_conflicts(self):
        script = "cp log copy; echo 1; echo >&2; read x; echo 2"
        process = self.spawn("bash", "-c", f"lapsefs run -- sh -c '{script}' >> log", **base.PIPES,
                             **self.options_for_run())
        process.stderr.readline()
        self.shell("echo other >> log")
        self.assertIn("log: conflict", process.communicate("\n")[1])
        self.assertEqual((process.returncode, self.log()), (75, "1\nother\n2\n"))
