#!/usr/bin/env python3
"""Three members, kill -9 of one primary after another under load, and a check for losses."""

import collections
import sys
import textwrap
import time
import unittest

import cluster
from history import checker, roaming, workload

CLIENTS, KILLS, COMMITS_EACH = 4, 3, 40


def show(text):
    print(textwrap.indent(text.strip(), "   "))


class Demo(cluster.TestCase):
    timeout = 120

    def test_no_acknowledged_commit_is_lost_when_primaries_are_killed_under_load(self):
        print(f"1. Make a cluster of three on loopback, under {self.tmp}")
        primary, *_ = self.form()
        self.show_members(primary)
        print(f"2. {CLIENTS} processes run transactions on whichever member is the primary")
        load = roaming.Load(self, primary.dir, [member.dir for member in self.members], 1, CLIENTS)
        for _ in range(KILLS):
            load.await_commits(COMMITS_EACH)
            primary = self.fail_over(primary, load)
        entries = load.finish()

        print("3. Look for a serial order that explains all that the processes saw")
        outcomes = collections.Counter(entry["outcome"] for entry in entries)
        show(f"{outcomes['committed']} were acknowledged, and {outcomes['unknown']} got no answer")
        checker.check(entries + workload.final_reads(primary.dir))
        show("there is one, and every acknowledged commit is in it")
        print("4. Compare the members, unmount them and check their devices")
        self.assertCopies(primary, *(member for member in self.members if member is not primary))
        self.show_members(primary)
        for member in self.members:
            member.umount()
            member.fsck()
        print("Nothing was lost.")

    def show_members(self, member):
        show(member.lapsefs("cluster", "members", member.dir).stdout)

    def fail_over(self, old, load):
        start = time.monotonic()
        old.kill()
        new = self.await_primary(*(member for member in self.members if member is not old))
        new.put("barrier", b"")
        show(f"kill -9 of {old}: {new} commits {(time.monotonic() - start) * 1000:.0f} ms later")
        load.await_commits(COMMITS_EACH)
        old.mount().wait_for(new.put("barrier", b""))
        show(f"{old} is mounted again, and has caught up")
        return self.await_primary(*self.members)


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    unittest.main(verbosity=0)
