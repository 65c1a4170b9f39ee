"""The base of the tests of clusters: real daemons that reach each other on this machine."""

import contextlib
import os
import signal
import socket

import harness
import ioctls
import tree
from client import ADD, CREATE, PUT, Client, Op
from harness import BIN, run, wait_until
from store import Store
from transacting import opened, process_status, shared_integers

REPORT_MEMBERS = 4
VOTER, PRIMARY, SELF = 0x1, 0x2, 0x4
MEMBER = ioctls.Layout(id="Q", lag="Q", flags="I", address="100s")


class Member(Store):
    """A store that listens on `address` once it has founded or joined a cluster."""

    def __init__(self, folder, size, mkfs, address):
        super().__init__(folder, size, mkfs)
        self.address = address

    def __repr__(self):
        return self.address

    def found(self, key):
        self.lapsefs("cluster", "init", self.device, "--listen", self.address, "--key", key)
        return self

    def join(self, key, peer):
        self.lapsefs("cluster", "join", self.device, "--listen", self.address, "--key", key,
                     peer.address)
        return self

    def status(self):
        """Through the library, which is quick enough to watch a transfer with."""
        with Client(self.dir) as lapsefs:
            return lapsefs.status()

    def membership(self):
        """The members that this one knows of, by address."""
        with opened(self.dir) as fd:
            size = ioctls.call(fd, ioctls.REPORT, kind=REPORT_MEMBERS)["size"]
            report = ioctls.get_buffer(fd, size)
        members = [MEMBER.unpack(report, at) for at in range(0, size, MEMBER.size)]
        return {ioctls.text(member["address"]): member for member in members}

    def voters(self):
        return {address for address, member in self.membership().items() if member["flags"] & VOTER}

    def put(self, name, content, flags=0):
        """Commits one file, and returns the commit's number."""
        with Client(self.dir) as lapsefs, lapsefs.begin(flags) as transaction:
            (transaction / name).write_bytes(content)
            return transaction.commit()

    def put_all(self, files):
        with Client(self.dir) as lapsefs:
            for name, content in files.items():
                lapsefs.apply(Op(PUT, name, content))

    def wait_for(self, commit):
        self.lapsefs("wait", self.dir, commit)

    def freeze(self):
        self.daemon.send_signal(signal.SIGSTOP)
        wait_until(lambda: process_status(self.pid, "State") == "T", "the daemon to stop")

    def thaw(self):
        if self.daemon:
            self.daemon.send_signal(signal.SIGCONT)


def _count_commits(folder, counters):
    with Client(folder) as lapsefs:
        while not counters[1]:
            lapsefs.apply(Op(ADD, "counter", 1, flags=CREATE))
            counters[0] += 1


class TestCase(harness.TestCase):
    """`self.members` are those that a test has made, running or not."""

    size = "64M"
    mkfs = ()

    def setUp(self):
        super().setUp()
        self.members = []
        self.key = self.new_key("cluster.key")

    def new_key(self, name):
        made = run(BIN / "lapsefs", "cluster", "keygen", self.tmp / name, status=None)
        harness.require("libraft" not in made.stderr, "a build with libraft")
        self.assertEqual(made.returncode, 0, made.stderr)
        return self.tmp / name

    def new_address(self):
        """A socket that is bound and does not listen keeps the port ours while a daemon is down."""
        holder = self.enter(socket.socket())
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        return "%s:%d" % holder.getsockname()

    def new_member(self, address=None, kind=Member, mkfs=()):
        """Formatted, and not yet in a cluster."""
        member = kind(self.tmp / f"member{len(self.members) + 1}", self.size, (*self.mkfs, *mkfs),
                      address or self.new_address())
        self.members.append(member)
        self.addCleanup(member.close)
        self.addCleanup(member.thaw)
        return member

    def form(self, count=3, first=None, kind=Member):
        """A cluster of voters, its primary first."""
        first = (first or self.new_member(kind=kind)).found(self.key).mount()
        others = [self.new_member(kind=kind).join(self.key, first).mount()
                  for _ in range(count - 1)]
        self.await_voters(first, *others)
        primary = self.await_primary(first, *others)
        return [primary, *(member for member in (first, *others) if member is not primary)]

    def await_(self, condition, what):
        """wait_until, whose failure tells what the daemons have printed."""
        try:
            return wait_until(condition, what)
        except AssertionError as failure:
            logs = "".join(f"\n{member}:\n{member.log()}" for member in self.members)
            raise AssertionError(f"{failure}{logs}") from None

    def await_voters(self, *members):
        """Until each of them knows that they, and no others, are the voters."""
        addresses = {member.address for member in members}
        self.await_(lambda: all(member.voters() == addresses for member in members),
                    f"{members} to be the voters")

    def await_primary(self, *members):
        """The one among them whom they all follow."""
        def agreed():
            statuses = [member.status() for member in members]
            for member, status in zip(members, statuses):
                if status["role"] == "primary" and all(other["primary"] == member.address
                                                       for other in statuses):
                    return member
            return None
        return self.await_(agreed, f"a primary among {members}")

    def await_whole(self, member):
        self.await_(lambda: member.status()["whole"], f"{member} to have every segment")

    def assertCopies(self, primary, *replicas):
        """After one more commit, the replicas hold the primary's tree to the last timestamp."""
        commit = primary.put("barrier", os.urandom(8))
        expected = tree.describe(primary.dir)
        for replica in replicas:
            self.await_(lambda: replica.status()["commit"] >= commit, f"{replica} to catch up")
            replica.wait_for(commit)
            tree.assert_same(expected, tree.describe(replica.dir), f"on {replica}")

    @contextlib.contextmanager
    def committing(self, primary):
        """Commits without a pause, and without a failure, while the block runs. Gives a function
        that tells how many commits have been acknowledged."""
        counters = shared_integers(2)
        child = self.child(_count_commits, primary.dir, counters)
        self.await_(lambda: counters[0] > 0, "the first commit")
        try:
            yield lambda: counters[0]
        finally:
            counters[1] = 1
        child.result()
        self.assertEqual(int.from_bytes((primary / "counter").read_bytes(), "little"), counters[0])
