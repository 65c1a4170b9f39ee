"""lapsefs run --confine, as root and as an ordinary user."""

import os
import stat

import harness
import test_cli_run
from harness import ALICE, run


class Confine(test_cli_run.RunTestCase):
    """`self.only` is a file outside the store, which no test may change."""

    def setUp(self):
        super().setUp()
        self.only = self.outside / "only"
        self.only.write_text("only copy\n")
        self.before = self.own(self.only).stat()

    def assertOutsideUntouched(self):
        self.assertEqual(os.listdir(self.outside), ["only"])
        self.assertEqual(self.only.read_text(), "only copy\n")
        self.assertEqual(self.only.stat().st_ctime_ns, self.before.st_ctime_ns)

    def assertAllDenied(self, *commands, **options):
        script = "\n".join(f"if ({command}); then echo {i}; fi"
                           for i, command in enumerate(commands))
        result = self.sh(script, "--confine", **options)
        self.assertEqual([commands[int(i)] for i in result.stdout.split()], [])
        self.assertEqual(len(result.stderr.splitlines()), len(commands), result.stderr)
        for line in result.stderr.splitlines():
            self.assertRegex(line, "Read-only file system|Permission denied")

    def mount(self, *arguments):
        harness.require_root()
        run("mount", *arguments)
        self.addCleanup(run, "umount", "-l", arguments[-1])

    def test_a_dry_run_cannot_move_the_only_copy_into_the_store(self):
        result = self.sh(f"mv {self.only} .", "--confine", "--dry-run", status=1)
        self.assertIn("Read-only file system", result.stderr)
        self.assertNotIn("were real", result.stderr)
        self.assertOutsideUntouched()
        self.assertUnchanged()

    def test_a_dry_run_without_it_says_that_changes_outside_were_real(self):
        for script, status in (("true", 0), ("false", 1)):
            result = self.sh(script, "--dry-run", status=status)
            self.assertIn("changes outside the store were real", result.stderr)

    def test_nothing_outside_can_be_changed(self):
        self.assertAllDenied(f"echo >> {self.only}", f"rm {self.only}", f"chmod 600 {self.only}",
                             f"touch {self.only}", f"mkdir {self.outside}/d",
                             f"ln -s {self.only} l; echo > l")
        self.assertOutsideUntouched()

    def test_the_store_takes_every_kind_of_change(self):
        self.sh(f"mkdir a b; mv n a; ln a/n b/n; flock a/n cp {self.only} {self.store.dir}/b/n\n"
                "ln -s a l; mkfifo p; chmod 700 a", "--confine")
        self.assertEqual((self.store / "l/n").read_text(), "only copy\n")

    def test_temporary_files_work_and_leave_nothing(self):
        name = f"/dev/shm/{self.tmp.name}"
        result = self.sh(f'f=$(mktemp); echo 1 > $f; flock $f cat $f > {name}; mv {name} n',
                         "--confine", env={"TMPDIR": self.outside})
        self.assertEqual((result.stderr, (self.store / "n").read_text()), ("", "1\n"))
        self.assertOutsideUntouched()

    def test_a_temporary_directory_in_the_store_is_part_of_the_transaction(self):
        result = self.sh('touch "$TMPDIR/t"', "--confine", "--dry-run",
                         env={"TMPDIR": self.store.dir})
        self.assertEqual(result.stdout, "A t\n")
        self.assertUnchanged()

    def test_the_usual_devices_and_the_callers_redirections_work(self):
        self.shell("lapsefs run --confine -- bash -ec 'echo > /dev/null; echo a > /dev/stdout\n"
                   f"exec 3<> /dev/ptmx; echo b >> /dev/stderr' &> {self.outside}/log")
        self.assertEqual((self.outside / "log").read_text(), "a\nb\n")
        terminal = test_cli_run.Terminal(self)
        terminal.type("lapsefs run --confine -- sh -c 'echo > /dev/tty'; echo is $?.\n", "is 0.")

    def test_another_process_is_no_way_to_the_live_store(self):
        other = self.spawn("sleep", "60", **self.options_for_run())
        self.assertAllDenied(f"echo 1 > /proc/{other.pid}/cwd/n",
                             f"chmod 600 /proc/{other.pid}/root{self.only}")
        self.assertOutsideUntouched()
        self.assertUnchanged()

    def test_an_inherited_input_cannot_be_opened_for_writing(self):
        self.assertAllDenied("echo 1 > /dev/stdin", stdin=self.open(self.store / "n"))
        self.assertUnchanged()

    def test_an_inherited_directory_is_refused(self):
        fd = self.open(self.store.dir)
        result = self.sh("touch a", "--confine", pass_fds=[fd], status=125)
        self.assertIn(f"descriptor {fd}, a directory", result.stderr)
        self.assertUnchanged()

    def test_a_missing_temporary_directory_is_named(self):
        result = self.sh("touch a", "--confine", env={"TMPDIR": self.tmp / "absent"}, status=125)
        self.assertIn(f"temporary directory in {self.tmp}/absent", result.stderr)

    def test_it_refuses_where_the_kernel_cannot_confine(self):
        harness.require_programs("strace")
        for call, cause in (("landlock_create_ruleset", "without Landlock"),
                            ("mount_setattr", "cannot make the mounts read-only"),
                            ("landlock_restrict_self", "with Landlock")):
            result = self.shell("ASAN_OPTIONS=$ASAN_OPTIONS:detect_leaks=0 "  # it cannot be traced
                                f"strace -f -o /dev/null -e inject={call}:error=ENOSYS "
                                f"lapsefs run --confine -- rm {self.only}", status=125)
            self.assertIn(cause, result.stderr)
        self.assertOutsideUntouched()

    def test_other_mounts_of_the_store_are_inside_and_other_file_systems_are_not(self):
        again, frozen = self.folder(self.tmp / "again"), self.folder(self.tmp / "frozen")
        self.mount("--bind", self.store.dir, again)
        self.mount("--bind", "-o", "ro", self.store.dir, frozen)
        self.mount("--bind", self.outside, self.folder(self.store / "below"))
        self.assertAllDenied("rm below/only", f"touch {frozen}/a")
        self.assertEqual(self.sh(f"touch {again}/a", "--confine", "--dry-run").stdout, "A a\n")
        self.assertOutsideUntouched()

    def test_the_command_cannot_make_a_mount_writable(self):
        self.mount("--bind", self.outside, self.outside)
        self.sh(f"mount -o remount,bind,rw {self.outside} || chmod 600 {self.only}", "--confine",
                status=1)
        self.assertOutsideUntouched()

    def test_only_the_usual_devices_can_be_written(self):
        harness.require_root()
        for path in (self.tmp / "null", self.store / "null"):
            os.mknod(path, stat.S_IFCHR | 0o600, os.stat("/dev/null").st_rdev)
            self.assertAllDenied(f"echo > {self.own(path)}")


class ConfineAsUser(Confine):
    user = ALICE
