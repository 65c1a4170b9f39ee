"""Members that come back, or come new: what they fetch, from whom, and when they count."""

import errno
import itertools

import cluster
from client import WRITE, Client, Op
from harness import KIB, MIB
from surviving import noise
from transacting import shared_integers, write_at

FILE_BYTES = MIB
FILE_COUNT = 48
STORE_BYTES = FILE_COUNT * FILE_BYTES


def _overwrite_in_turn(folder, stop):
    data = noise(64 * KIB)
    with Client(folder) as lapsefs:
        for turn in itertools.takewhile(lambda _: not stop[0], itertools.count()):
            lapsefs.apply(Op(WRITE, f"file{turn % FILE_COUNT}", data))


class Filled(cluster.TestCase):
    """A store far larger than its log."""

    size = "128M"
    mkfs = ("-l", "2M")

    def fill(self, members):
        self.primary, *self.replicas = self.form(members)
        self.files = {f"file{n}": noise(FILE_BYTES, n) for n in range(FILE_COUNT)}
        self.primary.put_all(self.files)
        self.outrun_log()
        for replica in self.replicas:
            replica.wait_for(self.primary.status()["commit"])

    def outrun_log(self):
        """Rewrites one small file until the log has been written twice over."""
        status = self.primary.status()
        goal = status["log_written_bytes"] + 2 * status["log_bytes"]
        while self.primary.status()["log_written_bytes"] < goal:
            self.primary.put_all({"churn": noise(3 * KIB, self.primary.status()["commit"])})


class Returning(Filled):
    def test_a_member_that_was_briefly_away_catches_up_from_the_log(self):
        primary, away, _ = self.form()
        primary.put_all({"large": noise(4 * MIB)})
        away.wait_for(primary.status()["commit"])
        away.kill()
        primary.put_all({f"small{number}": noise(100, number) for number in range(50)})
        self.assertCopies(primary, away.mount())
        self.assertEqual(away.status()["cluster_fetched_bytes"], 0)
        self.assertLess(away.status()["cluster_received_bytes"], MIB)

    def test_once_the_log_has_moved_on_only_changed_segments_are_fetched(self):
        self.fill(3)
        away, other = self.replicas
        away.umount()
        write_at(self.primary / "file7", 5000, b"changed")
        (self.primary / "file9").unlink()
        self.outrun_log()
        # What a daemon still has in memory could stand in for its log.
        for member in (self.primary, other):
            member.checkpoint()
        primary = self.await_primary(self.primary.remount(), other.remount())
        self.assertCopies(primary, away.mount())
        status = away.status()
        self.assertGreater(status["cluster_fetched_bytes"], 0)
        self.assertLess(status["cluster_received_bytes"], STORE_BYTES / 10)

    def test_a_wiped_device_comes_back_as_a_new_member_that_cannot_vote_for_the_old(self):
        primary, wiped, behind = self.form()
        old_id = primary.membership()[wiped.address]["id"]
        behind.kill()
        precious = primary.put("precious", b"on the primary and the wiped one only")
        wiped.kill()
        primary.kill()
        fresh = self.new_member(wiped.address).join(self.key, behind).mount()
        term = behind.mount().status()["term"]
        behind.lapsefs("wait", "--timeout", 2500, behind.dir, precious, status=75)
        self.assertEqual(behind.status()["term"], term, "it got a vote")
        self.assertNotEqual(behind.status()["role"], "primary")

        primary.mount()
        self.await_(lambda: primary.membership().get(fresh.address, {"id": old_id})["id"] != old_id,
                    "a new identity")
        self.await_voters(primary, behind, fresh)
        self.assertCopies(self.await_primary(primary, behind, fresh), fresh, behind)
        self.assertTrue((fresh / "precious").exists())


class Joining(Filled):
    """Commits go on throughout, which also slows the transfer enough to act in its middle."""

    def start_joining(self, peer, share):
        joiner = self.new_member().join(self.key, peer).mount()
        self.await_(lambda: joiner.status()["cluster_fetched_bytes"] > share * STORE_BYTES,
                    "the transfer to get under way")
        return joiner

    def assertStillFetching(self, member):
        self.assertFalse(member.status()["whole"], "the transfer ended too soon to test anything")

    def test_a_joiner_serves_reads_at_once_and_votes_only_when_whole(self):
        self.fill(2)
        sources = [self.primary, *self.replicas]
        served = [member.status()["cluster_served_bytes"] for member in sources]
        with self.committing(self.primary) as commits:
            joiner = self.start_joining(self.primary, 0.01)
            last, before = f"file{FILE_COUNT - 1}", commits()
            self.assertTrue((joiner / last).read_bytes() == self.files[last])
            with self.assertErrno(errno.EROFS):
                (joiner / "new").touch()
            self.assertNotIn(joiner.address, self.primary.voters())
            self.assertStillFetching(joiner)
            self.await_whole(joiner)
            self.assertGreater(commits(), before + 10, "commits stopped for the transfer")
            self.await_voters(*sources, joiner)
        self.assertCopies(self.primary, joiner)
        for member, before in zip(sources, served):
            self.assertGreater(member.status()["cluster_served_bytes"] - before, STORE_BYTES / 5)

    def test_a_joiner_finishes_under_commits_that_outrun_the_log_within_one_of_its_pauses(self):
        self.fill(1)
        stop = shared_integers(1)
        writer = self.child(_overwrite_in_turn, self.primary.dir, stop)
        try:
            joiner = self.start_joining(self.primary, 0)
            self.await_whole(joiner)
        finally:
            stop[0] = 1
        writer.result()
        self.assertCopies(self.primary, joiner)

    def test_a_partial_copy_says_so_when_it_is_mounted_read_only(self):
        self.fill(1)
        with self.committing(self.primary):
            joiner = self.start_joining(self.primary, 0.1)
            self.assertStillFetching(joiner)
            joiner.kill()
        self.assertIn("partial copy", joiner.mount("ro").log())
        self.await_whole(joiner.remount(""))
        self.assertEqual(joiner.remount("ro").log().count("partial copy"), 1)

    def test_a_transfer_resumes_after_the_joiner_is_killed(self):
        self.fill(1)
        with self.committing(self.primary):
            joiner = self.start_joining(self.primary, 0.5)
            self.assertStillFetching(joiner)
            joiner.kill()
        self.await_whole(joiner.mount())
        self.assertLess(joiner.status()["cluster_fetched_bytes"], STORE_BYTES * 0.8)
        self.await_voters(self.primary, joiner)
        self.assertCopies(self.primary, joiner)

    def test_a_transfer_resumes_after_its_only_source_is_killed(self):
        self.fill(1)
        with self.committing(self.primary):
            joiner = self.start_joining(self.primary, 0.5)
            joiner.freeze()
        self.primary.kill()
        joiner.thaw()
        self.assertStillFetching(joiner)
        self.primary.mount()
        self.await_voters(self.primary, joiner)
        self.assertLess(self.primary.status()["cluster_served_bytes"], STORE_BYTES * 0.7)
        self.assertCopies(self.primary, joiner)
