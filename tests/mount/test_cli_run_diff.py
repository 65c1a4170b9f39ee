"""What lapsefs run shows of its changes: the summary, --patch and --report."""

import json
import os
import random
import re
import shlex
import stat
import sys

import harness
import test_cli_run
from harness import ALICE, run
from store import FORMAT_1

sys.path.insert(0, str(harness.SOURCE / "tests/compat"))

from releases import build_of


def as_git_sees(root):
    """Each file's content and whether it is a program, and each link's target."""
    found = {}
    for folder, folders, files in os.walk(root):
        for path in (os.path.join(folder, name) for name in folders + files):
            mode = os.lstat(path).st_mode
            if stat.S_ISLNK(mode):
                found[os.path.relpath(path, root)] = os.readlink(path)
            elif stat.S_ISREG(mode):
                with open(path, "rb") as file:
                    found[os.path.relpath(path, root)] = (file.read(), mode & stat.S_IXUSR)
    return found


class DiffTestCase(test_cli_run.RunTestCase):
    def setUp(self):
        super().setUp()
        self.patch = self.outside / "patch"
        self.report = self.outside / "report"
        self.both = ("--patch", self.patch, "--report", self.report)

    def reported(self):
        return json.loads(self.report.read_text())

    def changes(self):
        return [(change["kind"], change.get("from"), change["path"], *change["differs"])
                for change in self.reported()["changes"]]

    def assertApplies(self, script):
        """Commits `script`, and has git repeat it on a copy and then undo it."""
        harness.require_programs("git")
        copy = self.tmp / "copy"
        run("sh", "-ec", f"rm -rf {copy}; cp -r {self.store.dir} {copy}")
        before = as_git_sees(copy)
        result = self.sh(script, *self.both)
        if self.patch.stat().st_size > 0:
            run("git", "apply", self.patch, cwd=copy)
        self.assertEqual(as_git_sees(copy), as_git_sees(self.store.dir), script)
        return result, copy, before


class Patch(DiffTestCase):
    def test_git_applies_and_reverses_every_kind_of_change(self):
        self.shell(r"""mkdir -p etc/sub gone; seq 50 | tee etc/x etc/sub/y gone/z text tool > a
            printf 'a\0b' | tee binary old-binary > to-text; printf end > unended; ln -s a link
            touch empty filled; echo 1 | tee emptied > b""")
        _, copy, before = self.assertApplies(r"""sed -i s/7/x/ etc/x; mv etc etc2; rm -r gone
            sed -i '1d; 20s/$/\r/; 27d; $a more' text; chmod +x tool; echo text > to-text
            head -c 70000 /dev/urandom | tee -a binary > new-binary; rm old-binary empty
            printf ' more' >> unended; ln -sfn b link; ln -s 'no where' new-link; touch new-empty
            echo 1 > filled; : > emptied; mv a t; mv b a; mv t b""")
        patch = self.patch.read_bytes()
        self.assertIn(b"rename from etc/sub/y\nrename to etc2/sub/y\ndiff", patch)
        self.assertIn(b"old mode 100644\nnew mode 100755\n", patch)
        self.assertIn(b"@@ -1,4 +1,3 @@\n-1\n 2\n 3\n 4\n@@ -17,14 +16,13 @@", patch)
        run("git", "apply", "--reverse", self.patch, cwd=copy)
        self.assertEqual(as_git_sees(copy), before)

    def test_odd_names_apply_and_forge_no_line(self):
        names = r"""$'a\ndiff --git' $'e\033[2J' $'f\xff' 'q"\' 'x b/y' ' s ' $'t\t' é -"""
        each = f'mkdir -p "x b"; for name in {names}; do %s; done'
        self.assertApplies(each % 'echo 1 > "./$name"; touch "./$name.empty"')
        self.assertNotRegex(self.patch.read_bytes(), b"[\033\t\xff]")
        self.assertEqual(self.patch.read_text().count("\ndiff --git"), 17)
        by_path = {change["path"]: change for change in self.reported()["changes"]}
        self.assertEqual(by_path["f\ufffd"]["path_hex"], "66ff")
        self.assertIn("e\033[2J", by_path)
        self.assertNotIn("\033", self.report.read_text())
        self.assertApplies(each % 'mv "./$name" "./$name 2"; chmod +x "./$name.empty"')

    def test_a_patch_or_a_report_on_standard_output_follows_what_is_there(self):
        log = self.outside / "log"
        for option, start in ("--patch", "diff --git"), ("--report", '{"outcome"'):
            log.write_text("earlier\n")
            self.shell(f"lapsefs run {option} /dev/stdout -- sh -c 'echo x >>n; echo out' >>{log}")
            self.assertIn(f"earlier\nout\n{start}", log.read_text())

    def test_every_hard_link_of_an_edited_file_is_found(self):
        self.shell("mkdir far; ln n far/link; echo 1 > single")
        self.assertApplies("echo 1 >> n")
        self.assertApplies("ln single t; echo 2 >> t; rm t; touch t")

    def test_an_edit_is_found_that_keeps_the_size_and_the_time(self):
        self.assertApplies("cp -p n t; echo 1 > n; touch -r t n; rm t")
        self.assertApplies("python3 -c \"import mmap; f = open('n', 'r+b')\n"
                           "mmap.mmap(f.fileno(), 0)[0] = 65\"")

    def test_an_exchange_of_directories_applies(self):
        self.shell("mkdir a b; echo 1 > a/f; echo 2 > b/f")
        self.assertApplies("echo 3 >> a/f; python3 -c \"import ctypes\n"
                           "assert ctypes.CDLL(None).renameat2(-100, b'a', -100, b'b', 2) == 0\"")

    def test_a_name_can_change_its_type(self):
        self.shell("mkdir d e; touch d/f e/f; ln -s d moved; ln -s d gone; ln -s n file")
        self.assertApplies("mv moved l; rm gone n file; mkdir moved gone n\n"
                           "touch {moved,gone,n}/f; echo 1 > file")
        self.assertApplies("mv d/f g; rm -r d e; ln -s n d; echo 1 > e")

    def test_long_texts_apply_however_much_of_them_changes(self):
        self.shell("seq 6000 | tee few many > shuffled")
        self.assertApplies("sed -i 0~1000d few; sed -i '0~2s/$/x/' many; shuf -o shuffled shuffled")
        self.assertEqual(run("git", "apply", "--numstat", self.patch, cwd="/").stdout.split()[:6],
                         ["0", "6", "few", "3000", "3000", "many"])

    def test_random_changes_apply(self):
        steps = ["mkdir -p {0}", "mkdir -p {0}", "mv -T {0} {1}", "mv -T {0} {1}", "rm -r {0}",
                 "seq {2} >> {0}", "seq {2} > {0}", "sed -i /{2}/d {0}", "ln {0} {1}",
                 "[ -f {0} ] && chmod u+x {0}", "ln -s nowhere/{2} {0}"]
        for seed in range(int(os.environ.get("LAPSEFS_PATCH_SEEDS", "8"))):
            rng = random.Random(seed)
            paths = ["/".join(rng.choices("abc", k=rng.choice((1, 1, 2, 2, 3)))) for _ in range(20)]
            lines = [rng.choice(steps).format(*rng.sample(paths, 2), rng.randrange(30))
                     for _ in range(25)]
            lines.append("find . -mindepth 1 -type d -empty -delete")
            self.assertApplies(" || :\n".join(lines))

    def test_what_it_cannot_hold_is_named_and_the_rest_applies(self):
        for script, named in (("mkdir e", "1 change: e (an empty directory)"),
                              ("mkfifo p", "p (a special file)"),
                              ("chmod 600 n", "n (its permissions)")):
            self.assertIn(named, self.assertApplies(f"{script}; echo 1 >> n")[0].stderr)
        result = self.sh("mkdir .git; touch .git/x; echo 1 >> n", *self.both)
        self.assertIn("2 changes, such as .git (a name that git keeps", result.stderr)
        self.assertNotIn(".git", self.patch.read_text())

    def test_a_patch_that_cannot_be_made_prevents_the_commit(self):
        result = self.sh("echo 1 > a; truncate -s 257M big", *self.both, status=125)
        self.assertRegex(result.stderr, "256 MiB of big.*nothing was committed")
        self.assertEqual((self.patch.read_text(), self.reported()["outcome"]), ("", "aborted"))
        self.assertUnchanged()

    def test_the_old_side_is_the_snapshot_and_reading_it_causes_no_conflict(self):
        self.shell("mkdir d; echo old > d/f; seq 3000 > long")
        process, _ = self.start("mv d e; printf X 1<> long; echo ready; read", *self.both)
        self.shell("echo other > d/f; echo late > d/g; printf Y | dd of=long bs=1 seek=9000 "
                   "conv=notrunc status=none")
        self.assertEqual(process.communicate("\n"), ("", ""))
        self.assertEqual(self.changes(), [("renamed", "d", "e"), ("renamed", "d/f", "e/f"),
                                          ("modified", None, "long", "content")])
        self.assertEqual(re.findall("^[-+].$", self.patch.read_text(), re.M), ["-1", "+X"])
        self.assertEqual((self.store / "e/f").read_text(), "other\n")

    def test_files_in_the_store_or_a_pipe_get_the_last_attempt_alone(self):
        self.sh("cat p r > seen; echo 1 > n", "--patch", "p", "--report", "r")
        self.assertIn("-0\n+1\n", (self.store / "p").read_text())
        self.assertEqual(json.loads((self.store / "r").read_text())["outcome"], "committed")
        result = self.losing_once("echo 1 > new", "--retry", 1, "--patch", "/dev/stdout")
        self.assertEqual(result.stdout.count("+++ b/new"), 1)


class Report(DiffTestCase):
    def test_a_commit_gives_its_number_and_each_change(self):
        self.shell("mkdir etc; echo 1 | tee etc/x mode time attr > same")
        self.sh("echo 22 > etc/x; mv etc etc2; chmod 600 mode; touch time; rm n; ln -s a l\n"
                "cp -p same t; mv t same\n"
                "python3 -c \"import os; os.setxattr('attr', 'user.a', b'')\"",
                "--report", self.report)
        report = self.reported()
        self.assertEqual((report["outcome"], report["status"]), ("committed", 0))
        self.store.lapsefs("wait", self.store.dir, report["commit"])
        self.assertEqual(self.changes(), [
            ("modified", None, "attr", "xattrs"), ("renamed", "etc", "etc2"),
            ("renamed", "etc/x", "etc2/x", "content"), ("added", None, "l"),
            ("modified", None, "mode", "mode"), ("deleted", None, "n"),
            ("modified", None, "same", "replaced"), ("modified", None, "time", "time")])
        edited = report["changes"][2]
        self.assertEqual((edited["before"]["size"], edited["after"]["size"]), (2, 3))
        self.sh("touch a", "--report", self.report)
        self.assertGreater(self.reported()["commit"], report["commit"])

    def test_each_way_of_not_committing_has_its_outcome(self):
        def summary():
            report = self.reported()
            return report["outcome"], report["commit"], report["status"], len(report["changes"])

        self.sh("rm n", "--dry-run", *self.both)
        self.assertEqual(summary(), ("aborted", None, 0, 1))
        self.sh("rm n; exit 3", *self.both, status=3)
        self.assertEqual((summary(), self.patch.read_text()), (("aborted", None, 3, 0), ""))
        self.losing_once("true", *self.both, status=75)
        self.assertEqual(summary(), ("conflict", None, 75, 1))
        self.assertIn("n: conflict", self.reported()["message"])
        self.sh("true", *self.both, cwd=self.outside, status=125)
        self.assertEqual(summary(), ("aborted", None, 125, 0))

    def test_a_daemon_that_dies_before_the_commit_leaves_the_outcome_unknown(self):
        process = self.spawn("lapsefs", "run", "--confirm", *self.both, "rm", "n",
                             **test_cli_run.PIPES, **self.options_for_run())
        self.assertEqual(process.stdout.readline(), "D n\n")
        self.store.kill()
        process.communicate("y\n")
        self.assertEqual((process.returncode, self.reported()["outcome"]), (125, "unknown"))

    def test_every_kind_of_transaction_has_one(self):
        self.sh("cat n", "--read-only", *self.both)
        self.assertEqual((self.reported()["outcome"], self.changes()), ("committed", []))
        self.shell(f"lapsefs run --locking --patch {self.patch} --report {self.report} "
                   "sh -c 'mv n m; mkdir e' <&- >&- 2>&-")
        self.assertEqual(self.changes(), [("added", None, "e"), ("renamed", "n", "m")])
        self.assertEqual(self.patch.read_text(), "diff --git a/n b/m\nrename from n\nrename to m\n")

    def test_bad_files_are_refused_before_the_command_runs(self):
        script = f"touch {self.outside}/ran"
        self.assertIn("cannot write to absent/r: No such file",
                      self.sh(script, "--report", "absent/r", status=125).stderr)
        self.assertIn("the same file", self.sh(script, "--report", self.patch, "--patch",
                                               self.patch, status=125).stderr)
        self.assertFalse((self.outside / "ran").exists())

    def test_a_report_that_cannot_be_written_does_not_deny_the_commit(self):
        self.assertRegex(self.sh("touch a", "--report", "/dev/full").stderr,
                         "No space left.*has committed")
        self.assertRegex(self.sh("rm r", "--report", "r").stderr, "write to r.*has committed")
        self.sh("touch b", "--dry-run", "--report", "/dev/full", status=125)

    def test_times_that_the_command_has_seen_still_stay(self):
        self.sh("echo 1 > a; stat -c %.9Y a > seen", *self.both)
        self.assertEqual(self.shell("stat -c %.9Y a").stdout, (self.store / "seen").read_text())


class AsUser(DiffTestCase):
    user = ALICE

    def test_a_patch_applies(self):
        self.assertApplies("mkdir d; mv n d; echo 1 >> d/n; chmod +x d/n; printf '\\0' > binary")

    def test_what_the_user_may_not_read_is_reported_and_fails_only_a_patch(self):
        self.shell("mkdir d; touch d/f d/g")
        script = "echo 1 > n; chmod 200 n; echo 1 > d/f; chmod 0 d"
        self.assertIn("patch of d: Permission denied",
                      self.sh(script, *self.both, status=125).stderr)
        self.sh(script, "--confine", "--report", self.report)
        self.assertEqual(self.changes(), [("modified", None, "d", "mode", "unreadable"),
                                          ("modified", None, "n", "mode", "time", "unreadable")])

    def test_a_search_for_hard_links_loses_no_change_in_a_directory_that_is_closed(self):
        self.shell("mkdir -m 300 box; ln n link")
        self.sh("touch box/letter; echo 1 > n", "--report", self.report)
        self.assertEqual(self.changes(), [("modified", None, "box", "unreadable"),
                                          ("modified", None, "link", "content"),
                                          ("modified", None, "n", "content")])


class ReleasedDaemon(DiffTestCase):
    mkfs = FORMAT_1

    def test_files_are_refused_and_a_terminal_gets_the_plain_listing(self):
        self.store.umount()
        self.store.bin = build_of(harness.SOURCE / "tests/compat/1.0.0") / "bin"
        self.store.mount().bin = harness.BIN
        self.assertIn("daemon is too old", self.sh("rm n", *self.both, status=125).stderr)
        shown = test_cli_run.Terminal(self).type(
            "lapsefs run --dry-run --confine rm n; echo is $?.\n", "is 0.")
        self.assertTrue(shown.endswith("\nD n\r\n"), shown)


class Summary(DiffTestCase):
    user = ALICE

    def preview(self, script):
        self.put("script", script)
        shown = test_cli_run.Terminal(self).type(
            "lapsefs run --dry-run --confine bash -e script; echo is $?.\n", "is 0.")
        return [" ".join(line.split()) for line in shown.split("\r\n\r\n")[1].splitlines()]

    def test_it_tells_kinds_of_change_apart_and_folds_directories(self):
        self.shell("mkdir etc src old; echo 1 | tee etc/{x,y} src/{1..40} old/{a,b} mode > time")
        self.assertEqual(self.preview(r"""echo 22 > etc/x; mv etc etc2; chmod 755 mode; touch time
            sed -i s/1/2/ src/*; rm -r old; mkdir -p new/sub; echo 123 | tee new/sub/{1..99} >&2
            touch $'e\033[2J' 'x -> y'"""), [
                r'A "e\033[2J" 0 B', "R etc/ -> etc2/", "M etc2/x edited, 2 B -> 3 B",
                "M mode mode 644 -> 755", "A new/ inside: 100 added, +396 B",
                "D old/ inside: 2 deleted, -4 B", "M src/ inside: 40 modified", "M time touched",
                'A "x -> y" 0 B', "In all: 103 added, 43 modified, 1 renamed, 3 deleted, +393 B"])

    def test_it_fits_a_screen_and_counts_what_it_leaves_out(self):
        self.assertEqual(self.preview("touch f{10..59}; rm n")[29:],
                         ["A f39 0 B", "... and 20 added, 1 deleted, -2 B",
                          "In all: 50 added, 1 deleted, -2 B"])

    def test_confirm_shows_the_diff_or_every_change_and_asks_again(self):
        terminal = test_cli_run.Terminal(self)
        script = shlex.quote(r"printf '\033[2J\n' > n; mkdir d; printf '\0' > d/f")
        question = "Commit 3 changes? [y/N]"
        terminal.type(f"lapsefs run --confirm sh -c {script}; echo is $?.\n", question)
        shown = terminal.type("d\n", question)
        self.assertIn("-0\r\n+\\033[2J\r\n", shown)
        self.assertIn("Binary files differ", shown)
        self.assertIn("A d/f", terminal.type("l\n", question))
        terminal.type("y\n", "is 0.")
        self.assertEqual((self.store / "n").read_text(), "\033[2J\n")
