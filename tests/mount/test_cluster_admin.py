"""Running a cluster: who is in it, who leads it, and who is kept out."""

import errno
import json
import os
import statistics
import subprocess
import time
from pathlib import Path

import cluster
import tree
from surviving import noise

TCP_LISTEN = "0A"


def tcp_sockets(pid):
    """The state of each of a process's TCP sockets."""
    own = {os.readlink(path) for path in Path(f"/proc/{pid}/fd").iterdir()}
    rows = [line.split() for table in Path(f"/proc/{pid}/net").glob("tcp*")
            for line in table.read_text().splitlines()[1:]]
    return [row[3] for row in rows if f"socket:[{row[9]}]" in own]


class Forming(cluster.TestCase):
    def test_a_store_listens_only_once_it_is_a_member_and_keeps_its_files(self):
        first = self.new_member().mount()
        (first / "folder").mkdir()
        first.put("folder/file", noise(100_000))
        before = tree.describe(first.dir)
        self.assertEqual(first.status()["role"], "standalone")
        self.assertEqual(tcp_sockets(first.pid), [])
        first.umount()

        primary, replica = self.form(2, first)
        self.assertEqual(tcp_sockets(first.pid).count(TCP_LISTEN), 1)
        tree.assert_same(before, tree.describe(primary.dir), "on the first member")
        tree.assert_same(before, tree.describe(replica.dir), "on the second")
        self.assertEqual(tcp_sockets(replica.remount("ro").pid), [])

    def test_a_joiner_with_another_key_gets_nothing_and_both_sides_say_why(self):
        primary, = self.form(1)
        primary.put("secret", b"1")
        stranger = self.new_member().join(self.new_key("other.key"), primary).mount()
        for member in (primary, stranger):
            self.await_(lambda: "different cluster key" in member.log(), f"{member} to say why")
            self.assertEqual(member.status()["cluster_received_bytes"], 0)
        self.assertEqual(list(primary.membership()), [primary.address])
        primary.put("secret", b"2")

    def test_a_wiped_member_that_founds_a_cluster_instead_of_joining_is_told_so(self):
        primary, wiped, _ = self.form()
        wiped.kill()
        rival = self.new_member(wiped.address).found(self.key).mount()
        self.await_(lambda: "in another cluster" in rival.log(), "it to say why")
        primary.put("file", b"")
        self.assertEqual(rival.status()["cluster_received_bytes"], 0)

    def test_status_and_members_give_the_roles_and_each_members_lag(self):
        primary, replica, away = self.form()
        away.kill()
        for number in range(20):
            primary.put("file", bytes(number))
        for member, role in ((primary, "primary"), (replica, "replica")):
            status = json.loads(member.lapsefs("status", "--json", member.dir).stdout)
            self.assertEqual((status["role"], status["primary"]), (role, primary.address))
            self.await_(lambda: member.membership()[away.address]["lag"] >= 20
                        and member.membership()[replica.address]["lag"] == 0, "the lags")
            for command in (["status"], ["cluster", "members"]):
                listing = member.lapsefs(*command, member.dir).stdout
                for listed in self.members:
                    self.assertIn(listed.address, listing)


class Orders(cluster.TestCase):
    def order(self, through, verb, *targets, status=0):
        return through.lapsefs("cluster", verb, through.dir, *targets, status=status)

    def test_promote_makes_any_voter_the_primary_through_any_member(self):
        first, second, third = self.form()
        for through, heir, words in ((second, second, []), (first, third, [third.address]),
                                     (third, first, [first.address])):
            self.order(through, "promote", *words)
            heir.put(heir.folder.name, b"")
            self.assertIs(self.await_primary(*self.members), heir)
        with self.assertErrno(errno.EROFS):
            third.put("refused", b"")
        self.assertCopies(first, second, third)
        self.assertEqual(sum(member.status()["commits_taken_back"] for member in self.members), 0)

    def test_removed_members_no_longer_count_towards_a_majority(self):
        primary, second, third = self.form()
        third.kill()
        self.order(second, "remove", third.address)
        self.await_voters(primary, second)
        self.order(primary, "remove", second.address)
        second.kill()
        primary.put("alone", b"")
        third.mount()
        self.assertIs(self.await_primary(primary.crash()), primary)
        primary.put("alone", b"again")
        self.assertEqual(list(primary.membership()), [primary.address])

    def test_a_removal_that_would_leave_no_running_majority_is_not_made(self):
        primary, needed, down = self.form()
        term = primary.status()["term"]
        down.kill()
        self.await_(lambda: f"lost {down}" in primary.log(), "the loss to be noticed")
        with self.committing(primary):
            refusal = self.order(primary, "remove", needed.address, status=1).stderr
        self.assertIn("majority of the other voters", refusal)
        self.assertEqual(len(primary.voters()), 3)
        self.assertEqual(primary.status()["term"], term)

    def test_promoting_a_member_that_is_down_holds_no_commit_up(self):
        primary, _, down = self.form()
        down.kill()
        self.await_(lambda: f"lost {down}" in primary.log(), "the loss to be noticed")
        order = self.spawn("lapsefs", "cluster", "promote", primary.dir, down.address,
                           stderr=subprocess.DEVNULL)
        seconds = []
        while order.poll() is None:
            start = time.monotonic()
            primary.put("file", b"")
            seconds.append(time.monotonic() - start)
            time.sleep(0.15)
        self.assertEqual(order.returncode, 1)
        self.assertLess(statistics.median(seconds), 0.5)

    def test_removing_the_primary_hands_its_role_over(self):
        primary, *others = self.form()
        primary.put("before", b"")
        self.order(primary, "remove", primary.address)
        self.await_voters(*others)
        heir = self.await_primary(*others)
        self.assertCopies(heir, *others)
        self.assertTrue((heir / "before").exists())
        with self.assertErrno(errno.EROFS):
            primary.put("refused", b"")

    def test_an_order_that_cannot_be_obeyed_is_refused_and_names_the_member(self):
        primary, = self.form(1)
        nobody = self.new_address()
        for verb, address in (("remove", nobody), ("promote", nobody), ("remove", primary.address)):
            with self.subTest(verb=verb, address=address):
                self.assertIn(address, self.order(primary, verb, address, status=1).stderr)
        primary.put("still", b"in service")
