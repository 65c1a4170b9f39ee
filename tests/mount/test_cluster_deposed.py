"""What a member tells its callers when it has lost its primary, or its own role as one."""

import errno
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor

import cluster
from client import ABSENT, COMPARE, EXISTS, NOSYNC, PUT, READ, READ_ONLY, UNLINK, Client, Op
from transacting import has_ended, opened, process_status, shared_integers


def errno_of(function, *arguments, **options):
    try:
        function(*arguments, **options)
    except OSError as error:
        return errno.errorcode[error.errno]
    return "success"


class Deposed(cluster.TestCase):
    def replace(self, primary, *replicas):
        """Returns the successor of a primary that is left stopped, with no news in its sockets."""
        primary.freeze()
        for replica in replicas:
            if replica.daemon:
                replica.kill()
        return self.await_primary(*(replica.mount() for replica in replicas))

    def test_a_commit_that_changes_nothing_is_refused_by_a_primary_that_was_replaced(self):
        primary, *replicas = self.form()
        primary.put("version", b"1")
        lapsefs = self.enter(Client(primary.dir))
        lapsefs.apply(Op(PUT, "other"))  # which opens the descriptor for writing
        idle = lapsefs.begin()
        self.assertEqual((idle / "version").read_bytes(), b"1")
        self.replace(primary, *replicas).put_all({"lock": b"", "version": b"2"})
        for replica in replicas:
            replica.kill()

        calls = {
            "a transaction that only read": (idle.commit,),
            "a test that passes": (lapsefs.apply, Op(COMPARE, "version", b"1")),
            "an absent name": (lapsefs.apply, Op(ABSENT, "lock")),
            "a read": (lapsefs.apply, Op(READ, "version", length=1)),
            "a test that fails": (lapsefs.apply, Op(EXISTS, "lock"), Op(PUT, "other")),
            "a change that fails": (lapsefs.apply, Op(UNLINK, "lock")),
        }
        callers = {name: self.child(errno_of, *call) for name, call in calls.items()}
        remover = self.spawn("lapsefs", "run", "-C", primary.dir, "--", "rm", "-f", "lock",
                             stderr=subprocess.PIPE, text=True)
        for caller in callers.values():
            self.await_(lambda: process_status(caller.pid, "State") in "SD", "the call to be made")
        primary.thaw()
        self.assertEqual({name: caller.result() for name, caller in callers.items()},
                         dict.fromkeys(calls, "EROFS"))
        self.assertIn("knows of no primary", remover.communicate()[1])
        self.assertEqual(remover.returncode, 125)
        primary.sync()  # it has lost no change

    def test_a_transaction_that_only_read_conflicts_with_what_another_primary_committed(self):
        primary, heir = self.form(2)
        lapsefs = self.enter(Client(primary.dir))
        missed = lapsefs.begin()
        self.assertFalse((missed / "lock").exists())
        heir.lapsefs("cluster", "promote", heir.dir)
        heir.put("lock", b"")
        primary.lapsefs("cluster", "promote", primary.dir)
        self.assertEqual(errno_of(missed.commit), "EAGAIN")
        lapsefs.begin().commit()

    def test_the_number_of_a_commit_that_was_rolled_back_is_lost_on_every_member(self):
        self.mkfs = ("-l", "32M")  # which lets more commits be uncommitted than a primary skips
        primary, *replicas = self.form()
        kept = primary.put("kept", b"", NOSYNC)
        primary.wait_for(kept)
        for replica in replicas:
            replica.kill()
        lost = []
        with self.assertErrno(errno.EROFS, errno.ESTALE):
            while True:
                lost.append(primary.put(f"lost{len(lost)}", b"", NOSYNC))
        heir = self.replace(primary, *replicas)
        first = heir.put("first", b"")
        heir.put_all({f"later{count}": b"" for count in range(len(lost))})
        primary.thaw()
        newcomer = self.new_member().join(self.key, heir).mount()
        for member in primary, *replicas, newcomer:
            for commit in kept, first, heir.status()["durable_commit"]:
                member.wait_for(commit)
            for commit in lost[0], lost[-1]:
                refusal = member.lapsefs("wait", member.dir, commit, status=1).stderr
                self.assertIn(f"commit {commit} was taken back", refusal)
        primary.kill()


class Dropped(cluster.TestCase):
    """The primary of two has answered a change, and dropped it for want of the other."""

    def setUp(self):
        super().setUp()
        self.primary, self.replica = self.form(2)
        self.primary.put_all({"a": b"", "b": b""})

    def drop(self, change):
        self.replica.kill()
        change()
        self.await_(lambda: self.primary.status()["commits_taken_back"], "the change to go")

    def append_to_a(self):
        with open(self.primary / "a", "ab") as file:
            file.write(b"lost")

    def sync_b(self):
        with opened(self.primary / "b") as fd:
            return errno_of(os.fsync, fd)

    def lead_again(self):
        self.await_primary(self.primary, self.replica.mount())
        self.primary.lapsefs("cluster", "promote", self.primary.dir)

    def test_fsync_of_another_file_fails_and_its_writer_is_told_whoever_syncs_first(self):
        step = shared_integers(1)

        def write_in_one_thread_and_sync_in_another():
            with ThreadPoolExecutor(1) as pool:
                pool.submit(self.append_to_a).result()  # whose thread lingers until the pool ends
                step[0] = 1
                self.await_(lambda: step[0] == 2, "the others to sync")
                return self.sync_b(), self.sync_b()

        def change():
            self.writer = self.child(write_in_one_thread_and_sync_in_another)
            self.await_(lambda: step[0] == 1 or has_ended(self.writer.pid), "the write")
            if step[0] == 0:
                self.writer.result()

        self.drop(change)
        self.assertEqual([self.sync_b(), self.sync_b()], ["EIO", "EIO"], "as a replica")
        self.lead_again()
        self.assertEqual([self.sync_b(), self.sync_b()], ["EIO", "success"], "as the primary")
        step[0] = 2
        self.assertEqual(self.writer.result(), ("EIO", "success"))

    def test_a_sync_fails_after_a_nosync_commit_that_changed_nothing_was_not_confirmed(self):
        lapsefs = self.enter(Client(self.primary.dir))
        self.drop(lambda: lapsefs.apply(Op(ABSENT, "lock"), flags=NOSYNC))
        self.assertEqual(errno_of(lapsefs.sync), "EIO")
        self.primary.kill()


class Leaderless(cluster.TestCase):
    def assertServesOnlyReaders(self, replica):
        with Client(replica.dir) as lapsefs:
            for ops in [Op(PUT, "file")], [Op(ABSENT, "file"), Op(PUT, "file")]:
                self.assertEqual(errno_of(lapsefs.apply, *ops), "EROFS")
            for flags in 0, READ_ONLY:
                (read,) = lapsefs.apply(Op(READ, "file", length=9), flags=flags)
                self.assertEqual(read.data, b"1")
            self.assertEqual(errno_of(lapsefs.apply, Op(ABSENT, "file")), "ECANCELED")
        self.assertEqual(replica.run("cat", "file", flags=["--read-only"]).stdout, "1")

    def test_a_replica_with_uncommitted_commits_refuses_writers_and_serves_readers(self):
        primary, replica, *others = self.form(4)
        replica.wait_for(primary.put("file", b"1"))
        for other in others:
            other.kill()
        commit = primary.put("uncommitted", b"", NOSYNC)
        self.await_(lambda: replica.status()["commit"] >= commit, "the commit to arrive")
        primary.kill()
        syncer = self.child(errno_of, os.fsync, self.open(replica / "uncommitted"))
        self.await_(lambda: not replica.status()["primary"], "the primary to be missed")
        self.assertServesOnlyReaders(replica)
        replica.kill()
        self.assertIn(syncer.result(), ("EIO", "ECONNABORTED", "ENOTCONN"),
                      "fsync of a file that may be rolled back")
        self.assertServesOnlyReaders(replica.mount())
        self.assertLess(replica.status()["settled_commit"], commit)
