#!/usr/bin/env python3
"""Real work on a store, kill -9 in the middle of it, and the proof that nothing was lost."""

import errno
import itertools
import random
import struct
import subprocess
import sys
import time
import unittest
from pathlib import Path

import harness
import tree
from client import ADD, APPEND, PUT, Client, Op

HEADERS = Path("/usr/include")
ACCOUNTS, OPENING_BALANCE, TELLERS = 20, 1000, 4
BALANCE = struct.Struct("<q")


def transfer_by_batch(bank, journal, source, target, amount):
    bank.apply(Op(ADD, source, -amount), Op(ADD, target, amount),
               Op(APPEND, journal, f"{source} {target} {amount}\n".encode()))


def transfer_by_system_calls(bank, journal, source, target, amount):
    while True:
        with bank.begin() as transaction:
            for name, change in ((source, -amount), (target, amount)):
                (transaction / name).write_bytes(BALANCE.pack(balance(transaction / name) + change))
            with open(transaction / journal, "a") as file:
                file.write(f"{source} {target} {amount}\n")
            try:
                transaction.commit()
                return
            except BlockingIOError:  # EAGAIN: a conflict
                continue


def balance(account):
    return BALANCE.unpack(account.read_bytes())[0]


def teller(folder, number):
    """Transfers until the daemon dies. Returns how many transfers were acknowledged."""
    chance = random.Random(number)
    transfer = (transfer_by_batch, transfer_by_system_calls)[number % 2]
    bank = Client(folder)
    for acknowledged in itertools.count():
        source, target = (f"account{n}" for n in chance.sample(range(ACCOUNTS), 2))
        try:
            transfer(bank, f"journal{number}", source, target, chance.randint(1, 100))
        except OSError as error:
            if error.errno not in (errno.ENOTCONN, errno.ECONNABORTED):
                raise
            return acknowledged


class Demo(harness.TestCase):
    timeout = 300

    def test_a_kill_in_the_middle_of_real_work_loses_nothing(self):
        harness.require_programs("git", "make", "cc")
        megabytes = int(harness.run("du", "-sm", HEADERS).stdout.split()[0])
        print(f"1. Make a store and mount it, under {self.tmp}")
        self.store = self.new_store(f"{2 * megabytes + 128}M").mount()
        self.unpack_headers()
        commit = self.build_and_commit()
        acknowledged = self.transfer_until_killed()
        self.restart()
        self.check_bank(acknowledged)
        self.check_repository(commit)
        self.check_headers()
        print("7. Unmount and check the device")
        self.store.umount()
        print("   " + self.store.fsck().stdout.strip().replace("\n", "\n   "))

    def unpack_headers(self):
        print(f"2. Unpack {HEADERS} in one transaction: lapsefs run -- tar x")
        packer = self.spawn("tar", "-C", HEADERS.parent, "-c", HEADERS.name,
                            stdout=subprocess.PIPE)
        self.store.run("tar", "-x", stdin=packer.stdout)
        self.assertEqual(packer.wait(), 0)
        print(f"   {self.store.status()['files']} files")

    def in_repository(self, script):
        return harness.run("sh", "-ec", script, cwd=self.store / "hello",
                           env={"HOME": self.tmp, "MAKEFLAGS": "", "CFLAGS": ""}).stdout

    def build_and_commit(self):
        print("3. Build a program against those headers, and commit it to git")
        (self.store / "hello").mkdir()
        (self.store / "hello/hello.c").write_text(
            '#include <stdio.h>\nint main(void) { puts("hello"); }\n')
        commit = self.in_repository('''make -s CC=cc CPPFLAGS=-I../include hello
            git init -q -b main; git add .
            git -c user.name=demo -c user.email=demo@example.invalid commit -qm "Say hello"
            git rev-parse --short HEAD''').strip()
        print(f"   commit {commit}")
        return commit

    def transfer_until_killed(self):
        print(f"4. {TELLERS} processes move money between {ACCOUNTS} files; kill -9 the daemon")
        folder = self.store / "bank"
        folder.mkdir()
        journals = [folder / f"journal{number}" for number in range(TELLERS)]
        with Client(folder) as bank:
            bank.apply(*(Op(PUT, journal.name) for journal in journals),
                       *(Op(PUT, f"account{n}", BALANCE.pack(OPENING_BALANCE))
                         for n in range(ACCOUNTS)))
        tellers = [self.child(teller, folder, number) for number in range(TELLERS)]
        harness.wait_until(lambda: all(journal.stat().st_size > 1000 for journal in journals),
                           "every process to make some transfers", 60)
        self.store.kill(clear=False)
        acknowledged = [process.result() for process in tellers]
        print(f"   {sum(acknowledged)} transfers were acknowledged")
        return acknowledged

    def restart(self):
        print("5. Mount again, with recovery=lazy")
        start = time.monotonic()
        self.store.mount("recovery=lazy")
        print(f"   in service after {(time.monotonic() - start) * 1000:.0f} ms")
        self.assertLess(self.share_restored(), 0.1)
        print("6. Check everything, which restores segments as they are touched")

    def share_restored(self):
        status = self.store.status()
        total, pending = status["segments_total"], status["segments_pending"]
        print(f"     lapsefs status: {pending} of {total} segments are still only on the device")
        return 1 - pending / total

    def check_bank(self, acknowledged):
        expected = {f"account{n}": OPENING_BALANCE for n in range(ACCOUNTS)}
        for number, count in enumerate(acknowledged):
            entries = (self.store / f"bank/journal{number}").read_text().splitlines()
            self.assertIn(len(entries), (count, count + 1))  # one was in flight
            for source, target, amount in map(str.split, entries):
                expected[source] -= int(amount)
                expected[target] += int(amount)
        self.assertEqual({name: balance(self.store / "bank" / name) for name in expected}, expected)
        print("   every acknowledged transfer is there, and none is half done")
        self.assertLess(self.share_restored(), 0.2)

    def check_repository(self, commit):
        self.assertEqual(self.in_repository('''git fsck --strict; git status --porcelain
            git rev-parse --short HEAD; ./hello'''), f"{commit}\nhello\n")
        print("   the repository is sound, and the program runs")

    def check_headers(self):
        tree.assert_same(tree.describe(HEADERS, tree.CONTENT),
                         tree.describe(self.store / HEADERS.name, tree.CONTENT), "in the headers")
        print(f"   the tree is identical to {HEADERS}")
        self.assertGreater(self.share_restored(), 0.8)


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    result = unittest.TestResult()
    unittest.defaultTestLoader.loadTestsFromTestCase(Demo).run(result)
    problems = [text for _, text in result.errors + result.failures + result.skipped]
    if problems:
        sys.exit("demo: " + "\n".join(problems))
    print("Nothing was lost.")
