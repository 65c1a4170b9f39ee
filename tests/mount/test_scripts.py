"""The scripts that guard the project must themselves fail when they should."""

import shutil

import harness
from harness import ALICE, SOURCE, run

SCRIPTS = SOURCE / "scripts"


class CheckLayers(harness.TestCase):
    def setUp(self):
        super().setUp()
        for header in ("base/a.h", "store/a.h", "wal/a.h", "txn/a.h", "mount/a.h", "include/api.h"):
            self.write(header, "")

    def write(self, name, text):
        path = self.tmp / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        return path

    def test_includes_that_point_down_pass(self):
        self.write("txn/x.c", '#include "txn/a.h"\n#include "wal/a.h"\n#include <xxhash.h>\n')
        self.write("lib/x.c", "#include <api.h>\n#include <stdint.h>\n#include <sys/ioctl.h>\n")
        self.write("mount/umount/x.c", '#include "mount/a.h"\n#include <fuse_lowlevel.h>\n')
        run(SCRIPTS / "check-layers", self.tmp)

    def test_each_kind_of_violation_fails_and_is_named(self):
        for name, header, reason in (
                ("base/x.c", '"txn/a.h"', "txn/ is not below base/"),
                ("base/x.h", '"../txn/a.h"', "txn/ is not below base/"),
                ("store/x.c", '"wal/a.h"', "wal/ is not below store/"),
                ("wal/x.c", "<store/a.h>", "store/ is not below wal/"),
                ("cli/deep/x.c", '"mount/a.h"', "mount/ is not below cli/"),
                ("lib/x.c", '"base/a.h"', "lib/ may use only libc and include/"),
                ("lib/x.c", "<xxhash.h>", "lib/ may use no library but libc"),
                ("fs/x.c", "<fuse_lowlevel.h>", "only mount/ may know FUSE"),
                ("cli/x.c", "<linux/fuse.h>", "only mount/ may know FUSE")):
            with self.subTest(name=name, header=header):
                path = self.write(name, f"\n#include {header}\n")
                done = run(SCRIPTS / "check-layers", self.tmp, status=None)
                path.unlink()
                self.assertEqual((done.returncode, done.stderr),
                                 (1, f"{name}:2: includes {header[1:-1]}, but {reason}\n"))

    def test_private_header_stays_in_its_folder(self):
        self.write("txn/state.h", "")
        self.write("tests/x.c", '#include "txn/state.h"\n')
        run(SCRIPTS / "check-layers", self.tmp)
        self.write("fs/x.c", '#include "txn/state.h"\n')
        self.assertIn("private to txn/", run(SCRIPTS / "check-layers", self.tmp, status=1).stderr)

    def test_modules_that_include_each_other_fail(self):
        self.write("txn/b.h", '#include "txn/a.h"\n')
        self.write("txn/b.c", '#include "txn/b.h"\n')
        run(SCRIPTS / "check-layers", self.tmp)
        self.write("txn/a.c", '#include "txn/b.h"\n')
        self.assertRegex(run(SCRIPTS / "check-layers", self.tmp, status=1).stderr,
                         "include each other: txn/(a -> txn/b|b -> txn/a)")

    def test_only_its_owner_writes_a_structure(self):
        self.write("wal/x.c", "wal->head += 1;\n")
        self.write("txn/x.c", "engine->seq = engine->wal.head == 1;\n")
        run(SCRIPTS / "check-layers", self.tmp)
        for line in "engine->wal.head = 1;", "wal->totals.seq++;", "txn->engine->store.tick |= 1;":
            with self.subTest(line):
                self.write("txn/x.c", line)
                self.assertRegex(run(SCRIPTS / "check-layers", self.tmp, status=1).stderr,
                                 "^txn/x.c:1: writes .*, which only (wal|store)/ may")

    def test_only_its_own_module_writes_the_raft_log(self):
        self.write("repl/log/log.c", "log->epoch++;\n")
        run(SCRIPTS / "check-layers", self.tmp)
        self.write("repl/log/x.c", "repl->log->epoch++;\n")
        self.assertIn("only repl/log/log.c",
                      run(SCRIPTS / "check-layers", self.tmp, status=1).stderr)

    def test_layers_above_the_engine_do_not_read_through_it(self):
        self.write("txn/x.c", "return engine->wal.totals.seq;\n")
        self.write("fs/x.c", "wal_want(&engine->wal, engine->settings.commit_ms);\n")
        run(SCRIPTS / "check-layers", self.tmp)
        for line in "f(engine->wal.head);", "f(fs->engine.volume.dev);", "engine(t)->ckpt.super":
            with self.subTest(line):
                self.write("fs/x.c", line)
                self.assertRegex(run(SCRIPTS / "check-layers", self.tmp, status=1).stderr,
                                 "^fs/x.c:1: reads engine.*; use an accessor")

    def test_folder_without_a_layer_fails(self):
        self.write("extra/x.c", "")
        self.assertIn("has no layer", run(SCRIPTS / "check-layers", self.tmp, status=1).stderr)


class InstallPackages(harness.TestCase):
    """On a make-believe machine that lacks liburing until its apt-get has installed it."""

    def setUp(self):
        super().setUp()
        self.tmp.chmod(0o777)
        self.script = shutil.copy(SCRIPTS / "install-packages", self.tmp)
        self.log = self.tmp / "log"
        self.fake("pkg-config", f'[ "$2" != liburing ] || grep -qs "install.*liburing" {self.log}')
        self.fake("apt-get", f'echo "apt-get $*" >> {self.log}')
        self.fake("sudo", f'echo sudo >> {self.log}; exec "$@"')

    def fake(self, name, body):
        (self.tmp / name).write_text(f"#!/bin/sh\n{body}\n")
        (self.tmp / name).chmod(0o755)

    def isolated(self, *command, **options):
        return run("env", "-i", f"PATH={self.tmp}:/usr/bin:/bin", *command, **options)

    def test_only_what_is_missing_is_installed_and_only_once(self):
        self.isolated(self.script, "build")
        calls = self.log.read_text()
        self.assertRegex(calls, r"install -y --no-install-recommends liburing-dev\n\Z")
        self.isolated(self.script, "build")
        self.assertEqual(self.log.read_text(), calls)

    def test_ordinary_user_goes_through_sudo(self):
        self.isolated(self.script, "build", user=ALICE)
        self.assertRegex(self.log.read_text(), r"sudo\napt-get .* install")

    def test_failure_of_apt_get_is_passed_on(self):
        self.fake("apt-get", "exit 100")
        done = self.isolated(self.script, "build", status=1)
        self.assertIn("could not install liburing-dev", done.stderr)

    def test_plain_make_names_what_is_missing_and_installs_nothing(self):
        done = self.isolated("make", "-C", SOURCE, f"BUILD={self.tmp}/build", status=2)
        self.assertIn("missing packages: liburing-dev;", done.stderr)
        self.assertFalse(self.log.exists())

    def test_unknown_group_is_named(self):
        self.assertIn("no group 'bild'", self.isolated(self.script, "bild", status=2).stderr)


class Runners(harness.TestCase):
    def test_failing_program_fails_the_run_and_the_rest_still_run(self):
        done = run(SCRIPTS / "run-each", 10, "false", "echo", "--", "went on", status=1)
        self.assertIn("went on", done.stdout)
        self.assertIn("failed: false\n", done.stderr)

    def test_hung_program_fails_the_run(self):
        run(SCRIPTS / "run-each", 0.1, "sleep", "--", 30, status=1)

    def test_run_of_nothing_fails_in_ci(self):
        run(SCRIPTS / "run-each", 10, env={"CI": "true"}, status=1)

    def test_report_fails_a_sanitized_run_whose_command_succeeds(self):
        report = 'path=${ASAN_OPTIONS%%:*}; echo overflow > "${path#log_path=}.1"'
        done = run(SCRIPTS / "run-sanitized", "sh", "-c", report, status=1)
        self.assertIn("overflow", done.stderr)
        run(SCRIPTS / "run-sanitized", "true")
