"""The lapsefs program apart from run (test_cli_run.py) and grow (test_grow.py), and its manuals."""

import json
import os
import re
import shlex
import subprocess

import harness
from client import LOCKING, READ_ONLY, Client
from harness import ALICE, BIN, BOB, MIB, SOURCE, run

COMMANDS = ("run", "status", "sync", "checkpoint", "abort", "grow", "wait", "cluster", "dump")
CLUSTER_COMMANDS = ("keygen", "init", "join", "members", "remove", "promote")
ALL_COMMANDS = (*COMMANDS, *(f"cluster {name}" for name in CLUSTER_COMMANDS))


def lapsefs(*arguments, **options):
    return run(BIN / "lapsefs", *arguments, **options)


def long_options(*command):
    return set(re.findall(r"^ +(?:-\w, +)*(--[a-z-]+)", run(*command, "--help").stdout, re.M))


class Usage(harness.TestCase):
    def test_every_command_has_help_and_the_version(self):
        version = re.search(r'VERSION "(.*)"', (SOURCE / "base/version.h").read_text())[1]
        self.assertEqual(lapsefs("--version").stdout, f"lapsefs {version}\n")
        for command in ALL_COMMANDS:
            *menu, name = command.split()
            self.assertIn(f"\n  {name} ", lapsefs(*menu, "--help").stdout)
            self.assertIn(f"Usage: lapsefs {command} ", lapsefs(*menu, name, "--help").stdout)
            self.assertEqual(lapsefs(*menu, name, "--version").stdout, f"lapsefs {version}\n")

    def test_a_mistake_is_named(self):
        for line, status, words in (
                ("", 2, "Usage"), ("frob", 2, "unknown command 'frob'"),
                ("--frob", 2, "unknown option '--frob'"), ("sync --frob", 2, "'--frob'"),
                ("sync . --frob", 2, "'--frob'"), ("status --json -xy", 2, "'-x'"),
                ("status --json=1", 2, "takes no value"), ("sync a b", 2, "argument 'b'"),
                ("status --json --prometheus", 2, "exclude"), ("abort .", 2, "DIR ID"),
                ("abort . 1x", 2, "'1x'"), ("grow . big", 2, "'big'"), ("grow . 0", 2, "'0'"),
                ("wait .", 2, "DIR COMMIT"), ("wait . x", 2, "'x'"),
                ("wait --timeout 0 . 1", 2, "at least 1"), ("cluster", 2, "Usage: lapsefs cluster"),
                ("cluster frob", 2, "'lapsefs cluster --help'"), ("cluster keygen", 2, "FILE"),
                ("cluster init d --key k", 2, "--listen HOST:PORT is required"),
                ("cluster init d --listen a", 2, "--key FILE is required"),
                ("cluster init d p --listen a --key k", 2, "argument 'p'"),
                ("cluster join d --listen a --key k", 2, "PEER"), ("cluster remove", 2, "DIR"),
                ("run", 125, "no command"), ("run --frob true", 125, "'--frob'"),
                ("run --retry", 125, "needs a value"), ("run --retry -1 true", 125, "'-1'"),
                ("run --retry 4294967296 true", 125, "at most"),
                ("run --lock-timeout 0 true", 125, "at least 1"),
                ("run --dry-run --confirm true", 125, "exclude"),
                ("run --read-only --lock a true", 125, "--lock"),
                ("run -C absent true", 125, "absent: No such file"),
                ("run true", 125, "not in a lapsefs store"),
                ("status", 1, "not in a lapsefs store"),
                ("checkpoint absent", 1, "absent: No such file"),
                ("status /dev/null", 1, "not a directory")):
            with self.subTest(line):
                result = lapsefs(*line.split(), status=status, cwd=self.tmp)
                self.assertEqual(result.stdout, "")
                self.assertIn(words, result.stderr)

    def test_output_that_is_lost_is_a_failure(self):
        full = self.open("/dev/full", os.O_WRONLY)
        self.assertIn("No space left", lapsefs("--help", stdout=full, status=1).stderr)


class Status(harness.MountedTestCase):
    mkfs = ("-L", b'a"\\\n\x1b\xff\xc3\xa9')

    def test_json_holds_what_the_library_reports_whatever_the_bytes(self):
        status = json.loads(lapsefs("status", "--json", self.store.dir, text=False).stdout)
        with Client(self.store.dir) as client:
            self.assertEqual(set(status), set(client.status()) | {"members", "transactions"})
        self.assertEqual([status[key] for key in ("label", "pid", "role", "transactions")],
                         ['a"\\\n\x1b\ufffdé', self.store.pid, "standalone", []])

    def test_people_get_units_and_no_control_characters(self):
        text = lapsefs("status", cwd=self.store.dir).stdout
        self.assertIn(r'"a\"\\\n\033\377é"', text)
        for line in (r"Device: .*\(64 MiB;", r"Space: .* of [\d.]+ MiB used",
                     r"Memory: +[\d.]+ \w*B of", r"Log: .* of 4 MiB",
                     r"Recovery: +background.* \d+ of \d+ segments", r"Groups: +\d+ written",
                     r"Latency: +[\d.]+ \w+ median"):
            self.assertRegex(text, line)

    def test_prometheus_text_is_well_formed_and_counts_commits(self):
        def scrape():
            text = lapsefs("status", "--prometheus", self.store.dir, text=False).stdout.decode()
            kinds = dict(re.findall(r"^# TYPE (\w+) (gauge|counter)$", text, re.M))
            samples = {}
            for line in re.findall(r"^[^#\n].*", text, re.M):
                match = re.fullmatch(r'(\w+)\{(?:\w+="(?:[^"\\]|\\["\\n])*",?)+\} ([\d.]+)', line)
                self.assertTrue(match, line)
                self.assertNotIn(match[1], samples)
                self.assertEqual(kinds[match[1]] == "counter", match[1].endswith("_total"))
                samples[match[1]] = float(match[2])
            return samples
        before = scrape()
        self.store.run("touch", "a")
        self.assertGreater(scrape()["lapsefs_commits_total"], before["lapsefs_commits_total"])
        self.assertEqual(before["lapsefs_device_bytes"], 64 * MIB)

    def test_open_transactions_are_listed_with_owner_age_and_size(self):
        client = self.enter(Client(self.store.dir))
        begun = [client.begin(flags) for flags in (0, LOCKING, READ_ONLY)]
        (begun[0] / "a").write_bytes(os.urandom(50000))
        harness.wait_until(lambda: all(entry["age_ms"] > 50 for entry in client.transactions()),
                           "the ages to grow")
        listed = {entry["id"]: entry for entry in self.store.status()["transactions"]}
        self.assertEqual([(listed[t.id]["kind"], listed[t.id]["uid"], listed[t.id]["pid"])
                          for t in begun],
                         [(kind, os.geteuid(), os.getpid())
                          for kind in ("optimistic", "locking", "read-only")])
        self.assertGreater(listed[begun[0].id]["bytes"], 50000)
        self.assertRegex(lapsefs("status", self.store.dir).stdout,
                         rf"{begun[0].id}  \w+ +{os.getpid()}  optimistic +\S+ m?s +\S+ KiB")

    def test_every_key_is_in_the_manual(self):
        words = set(re.findall(r"\w+", (SOURCE / "man/lapsefs.1").read_text()))
        self.assertEqual(set(self.store.status()) - words, set())

    def test_a_dead_daemon_is_explained(self):
        self.store.kill(clear=False)
        self.assertIn("mount it again", lapsefs("status", self.store.dir, status=1).stderr)


class Administration(harness.MountedTestCase):
    options = "commit=60000"

    def test_sync_makes_plain_calls_durable(self):
        (self.store / "a").write_text("x")
        self.store.sync()
        self.assertEqual((self.store.crash() / "a").read_text(), "x")

    def test_checkpoint_leaves_no_segment_dirty(self):
        (self.store / "a").write_text("x")
        self.store.checkpoint()
        status = self.store.status()
        self.assertEqual(status["segments_dirty"], 0)
        self.assertGreater(status["segments_checkpointed"], 0)

    def test_only_its_owner_and_root_see_and_abort_a_transaction(self):
        for aborter in (ALICE, None):
            process = self.spawn(BIN / "lapsefs", "run", "sh", "-c", "echo; exec cat", user=ALICE,
                                 cwd=self.store.dir, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                                 stderr=subprocess.DEVNULL)
            process.stdout.readline()
            [entry] = self.store.status()["transactions"]
            self.assertEqual(entry["owner"], str(ALICE.uid))
            for_bob = json.loads(lapsefs("status", "--json", self.store.dir, user=BOB).stdout)
            self.assertEqual(for_bob["transactions"], [])
            refused = lapsefs("abort", self.store.dir, entry["id"], user=BOB, status=1)
            self.assertIn(f"transaction {entry['id']} is not open", refused.stderr)
            lapsefs("abort", self.store.dir, entry["id"], user=aborter)
            self.assertEqual(self.store.status()["transactions"], [])
            process.communicate()
            self.assertEqual(process.returncode, 125)


class Manuals(harness.TestCase):
    def test_the_programs_page_names_every_option(self):
        page = (SOURCE / "man/lapsefs.1").read_text().replace("\\-", "-")
        for command in ALL_COMMANDS:
            options = long_options("lapsefs", *command.split())
            self.assertEqual(options - set(re.findall(r"--[a-z-]+", page)), set())

    def test_the_librarys_page_names_every_function(self):
        functions = re.findall(r"^\w+ (lapsefs_\w+)\(", (SOURCE / "include/lapsefs.h").read_text(),
                               re.M)
        self.assertIn("lapsefs_apply", functions)
        words = re.findall(r"\w+", (SOURCE / "man/lapsefs.3").read_text())
        self.assertEqual(set(functions) - set(words), set())

    def test_documented_numbers_and_layouts_are_the_compilers(self):
        page = (SOURCE / "docs/ioctl.md").read_text()
        header = (SOURCE / "include/lapsefs_ioctl.h").read_text()
        requests = re.findall(r"^\| `([A-Z_]+)` \| `(0x\w+)`( \+)?", page, re.M)
        layouts = re.findall(r"^\| `([a-z_]+)` \| (\d+) \| (.*)", page, re.M)
        self.assertCountEqual([row[0] for row in requests],
                              re.findall(r"define LAPSEFS_IOC_(\w+)\S* _IO", header))
        self.assertCountEqual([row[0] for row in layouts],
                              re.findall(r"^struct lapsefs_ioc_(\w+) \{", header, re.M))
        claims = [f"LAPSEFS_IOC_{name}{sized and '(0)'} == {number}"
                  for name, number, sized in requests]
        for name, size, fields in layouts:
            claims.append(f"sizeof(struct lapsefs_ioc_{name}) == {size}")
            claims += [f"__builtin_offsetof(struct lapsefs_ioc_{name}, {field}) == {offset}"
                       for offset, field in re.findall(r"(\d+) `\S+ (\w+)`", fields)]
        source = header + "".join(f'_Static_assert({claim}, "{claim}");\n' for claim in claims)
        run("cc", "-fsyntax-only", "-xc", "-", input=source)


class Completion(harness.TestCase):
    LIBRARY = "/usr/share/bash-completion/bash_completion"

    def complete(self, line):
        """What Tab offers at the end of `line`."""
        harness.require(os.path.exists(self.LIBRARY), "bash-completion")
        words = re.findall(r"=|[^ =]+", line) + ([""] if line.endswith(" ") else [])
        script = f"""source {self.LIBRARY}; source {shlex.quote(str(SOURCE))}/completion/$1
            COMP_LINE={shlex.quote(line)} COMP_POINT={len(line)}
            COMP_WORDS=("$@") COMP_CWORD=$(($# - 1))
            _${{1/./_}} "$1"; printf '%s\\n' "${{COMPREPLY[@]}}" """
        return set(run("bash", "-c", script, "bash", *words, cwd=self.tmp).stdout.split())

    def test_commands_and_all_their_options_are_offered(self):
        self.assertEqual(self.complete("lapsefs ") - {"--help", "--version"},
                         set(re.findall(r"^  ([a-z]+) ", lapsefs("--help").stdout, re.M)))
        for command in [f"lapsefs {name}" for name in ALL_COMMANDS] + [
                f"{verb}.lapsefs" for verb in ("mkfs", "mount", "umount", "fsck")]:
            with self.subTest(command):
                self.assertEqual({word.rstrip("=") for word in self.complete(f"{command} --")},
                                 long_options(*command.split()))

    def test_run_completes_directories_and_then_the_command(self):
        (self.tmp / "xdir").mkdir()
        (self.tmp / "xfile").touch()
        self.assertEqual(self.complete("lapsefs run -C x"), {"xdir"})
        self.assertEqual(self.complete("lapsefs run --lock x"), {"xdir", "xfile"})
        self.assertEqual(self.complete("lapsefs run --retry 3 -- mkfs.laps"), {"mkfs.lapsefs"})

    def test_mount_options_are_completed_after_a_comma(self):
        self.assertEqual(self.complete("mount.lapsefs -o ro,mem"), {"ro,memory="})
        self.assertEqual(self.complete("mount.lapsefs -o commit=5,fore"), {"5,foreground"})
        self.assertEqual(self.complete("mount.lapsefs -o ro,recovery=l"), {"lazy"})

    def test_mounted_stores_and_open_transactions_are_offered(self):
        store = self.new_store().mount()
        transaction = self.enter(Client(store.dir)).begin()
        self.assertEqual(self.complete(f"umount.lapsefs {self.tmp}/"), {str(store.dir)})
        self.assertEqual(self.complete(f"lapsefs abort {store.dir} "), {str(transaction.id)})
