"""Every program in examples/."""

import itertools
import os
import subprocess
import sys
import tarfile

import harness
from client import PUT, Client, Op
from harness import BUILD, SOURCE, run

EXAMPLES = SOURCE / "examples"


class Bank(harness.MountedTestCase):
    def setUp(self):
        super().setUp()
        for name in "abc":
            self.bank("open", name, 100)

    def bank(self, *arguments, **options):
        return run(BUILD / "examples/bank", self.store.dir, *arguments, **options)

    def audit(self):
        return {name: int(amount)
                for name, amount in map(str.split, self.bank("audit").stdout.splitlines())}

    def test_concurrent_transfers_all_count_and_no_audit_sees_half_of_one(self):
        def pay(source, target, amount):
            for _ in range(30):
                self.bank("transfer", source, target, amount)
        routes = (("a", "b", 1), ("b", "c", 2), ("c", "a", 3))
        payers = [self.child(pay, *route) for route in routes]
        self.assertEqual({self.audit()["total"] for _ in range(30)}, {300})
        for payer in payers:
            payer.result()
        self.store.crash()
        self.assertEqual(self.audit(), {"a": 160, "b": 70, "c": 70, "total": 300})

    def test_what_is_refused_changes_nothing(self):
        self.assertIn("insufficient funds", self.bank("transfer", "a", "b", 101, status=1).stderr)
        self.assertIn("No such file", self.bank("transfer", "a", "nobody", 1, status=1).stderr)
        self.assertIn("File exists", self.bank("open", "a", 5, status=1).stderr)
        self.assertIn("Usage", self.bank("transfer", "a", "b", -1, status=2).stderr)
        self.assertEqual(self.audit(), {"a": 100, "b": 100, "c": 100, "total": 300})


class Deploy(harness.MountedTestCase):
    def setUp(self):
        super().setUp()
        self.site = self.store / "the site"
        self.site.mkdir()
        run(*self.deploy(1))

    def deploy(self, version, *check):
        """The command that deploys a release of two files, one of them named for its version."""
        release = self.tmp / f"release {version}"
        (release / "lib").mkdir(parents=True)
        (release / "version").write_text(str(version))
        (release / "lib" / f"only{version}").touch()
        run("tar", "-cf", f"{release}.tar", "-C", release, ".")
        return (EXAMPLES / "deploy.sh", f"{release}.tar", self.site, *check)

    def live(self):
        return (self.site / "version").read_text(), os.listdir(self.site / "lib")

    def test_the_old_release_is_served_until_the_check_passes(self):
        process = self.spawn(*self.deploy(2, "sh", "-c", "cat version; echo; read x"),
                             stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.assertEqual(process.stdout.readline(), b"2\n")
        self.assertEqual(self.live(), ("1", ["only1"]))
        process.communicate(b"\n")
        self.assertEqual((process.returncode, self.live()), (0, ("2", ["only2"])))

    def test_a_failed_check_or_a_broken_archive_leaves_the_old_release(self):
        run(*self.deploy(2, "test", "-e", "lib/only1"), status=1)
        command = self.deploy(3)
        os.truncate(command[1], 100)
        run(*command, status=2)
        self.assertEqual(self.live(), ("1", ["only1"]))

    def test_simultaneous_deployments_do_not_mix(self):
        commands = [self.deploy(version) for version in range(2, 8)]
        processes = [self.spawn(*command) for command in commands]
        self.assertEqual([process.wait() for process in processes], [0] * 6)
        version, files = self.live()
        self.assertNotEqual(version, "1")
        self.assertEqual(files, [f"only{version}"])


class Backup(harness.MountedTestCase):
    def test_each_archive_of_a_busy_store_holds_one_instant(self):
        def write(generation):
            client.apply(*(Op(PUT, f"f{index}", b"%d" % generation) for index in range(100)))

        def write_for_ever():
            for generation in itertools.count(1):
                write(generation)

        def take():
            run(EXAMPLES / "backup.sh", self.store.dir, self.tmp / "backup.tar")
            with tarfile.open(self.tmp / "backup.tar") as archive:
                contents = [archive.extractfile(item).read() for item in archive if item.isfile()]
            self.assertEqual(contents, contents[:1] * 100)
            instants.add(contents[0])
            return len(instants) >= 5

        client, instants = self.enter(Client(self.store.dir)), set()
        write(0)
        self.background(write_for_ever)
        harness.wait_until(take, "five different backups")

    def test_a_failure_keeps_the_last_archive(self):
        folder = self.tmp / "backups"
        folder.mkdir()
        (folder / "last.tar").write_text("last")
        run(EXAMPLES / "backup.sh", self.store / "absent", folder / "last.tar", status=125)
        self.assertEqual([path.read_text() for path in folder.iterdir()], ["last"])


class Tickets(harness.MountedTestCase):
    COMMAND = (sys.executable, "-I", "-S", EXAMPLES / "tickets.py")

    def test_concurrent_tickets_get_consecutive_numbers(self):
        filers = [self.spawn(*self.COMMAND, self.store.dir, f"text {index}", stdout=subprocess.PIPE)
                  for index in range(12)]
        numbers = [int(filer.communicate()[0]) for filer in filers]
        self.assertCountEqual(numbers, range(1, 13))
        self.store.crash()
        self.assertEqual([(self.store / f"{number}.txt").read_text() for number in numbers],
                         [f"text {index}\n" for index in range(12)])

    def test_another_file_system_is_refused(self):
        self.assertIn("not in a lapsefs store", run(*self.COMMAND, self.tmp, "x", status=1).stderr)
