"""Records a history on a cluster whose primary comes and goes.

Only durable commits are recorded. A plain call or a failed transaction may have seen changes that
a fail-over then took back, and a replica may be behind.
"""

import errno
import itertools
import random
import time

import client
import harness
from transacting import shared_integers

from . import workload
from .model import READING_OPS

UNKNOWN = (errno.EIO, errno.ENOTCONN, errno.ECONNABORTED)
NO_PRIMARY = (errno.EROFS, errno.EBUSY, errno.ESTALE, errno.ESRCH)
CONFLICT = (errno.EAGAIN, errno.EDEADLK, errno.ETIMEDOUT)


class Roamer(workload.Recorder):
    """A client that tries the members in turn, until it finds the one that takes commits."""

    def __init__(self, seed, number):
        self.number, self.written = number, 0
        self.random = random.Random(f"{seed}/{number}")

    def attempt(self, lapsefs, kind, steps, ops):
        """Leaves in `steps` what they saw, and in a batch's `ops` their results."""
        if kind == "batch":
            lapsefs.apply(*ops)
            return None
        with lapsefs.begin(workload.FLAGS[kind]) as transaction:
            steps[:] = [workload.perform(transaction.path, step) for step in steps]
            return transaction.commit()

    def commit(self, lapsefs, entries):
        """Returns whether this member is worth another try."""
        kind = self.random.choice(("optimistic", "locking", "batch"))
        steps = [self.random.choice(self.menu(kind)) for _ in range(self.random.randint(2, 5))]
        if kind == "batch":  # one that gets no answer has no results to record
            steps = [step for step in steps if step["op"] not in READING_OPS | {"add"}]
        entry = {"client": self.number, "kind": kind, "steps": steps, "start": time.monotonic_ns()}
        ops = [workload.batch_op(step) for step in steps] if kind == "batch" else []
        try:
            commit = self.attempt(lapsefs, kind, steps, ops) if steps else None
        except OSError as error:
            if error.errno not in (*UNKNOWN, *NO_PRIMARY, *CONFLICT, *(-op.result for op in ops)):
                raise
            if error.errno in UNKNOWN:
                entries.append({**entry, "outcome": "unknown"})
            return error.errno not in UNKNOWN + NO_PRIMARY
        entries.append({**entry, "outcome": "committed", "commit": commit,
                        "end": time.monotonic_ns()})
        return True

    def roam(self, roots, shared):
        entries = []
        for root in itertools.cycle(roots):
            if shared[0]:
                break
            try:
                lapsefs = client.Client(root)
            except OSError as error:
                if error.errno not in (*UNKNOWN, *NO_PRIMARY, errno.ENOTTY):  # ENOTTY: not mounted
                    raise
                continue
            with lapsefs:
                while not shared[0] and is_primary(lapsefs):
                    before = len(entries)
                    if not self.commit(lapsefs, entries):
                        break
                    shared[self.number] += len(entries) - before
            time.sleep(0.002)
        return entries


def is_primary(lapsefs):
    try:
        return lapsefs.status()["role"] == "primary"
    except OSError as error:
        if error.errno not in UNKNOWN:
            raise
        return False


class Load:
    """Clients that commit, from now until `finish`, on whichever of `roots` is the primary."""

    def __init__(self, test, primary, roots, seed, clients):
        self.entries = workload.in_child(primary, seed, 0, workload.Recorder.set_up).result()
        self._shared = shared_integers(1 + clients)  # the order to stop, then each one's commits
        self._children = [test.child(Roamer(seed, number).roam, roots, self._shared)
                          for number in range(1, 1 + clients)]

    def await_commits(self, each):
        """Until every client has had that many more acknowledged."""
        goals = [count + each for count in self._shared[1:]]
        harness.wait_until(lambda: all(map(int.__ge__, self._shared[1:], goals)), "more commits")

    def finish(self):
        self._shared[0] = 1
        return self.entries + [entry for child in self._children for entry in child.result()]
