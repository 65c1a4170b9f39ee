"""Records a history: clients that draw their steps from a seed and contend for a few files.

A plain step is one system call that stays within one page, in a folder that never moves, because
nothing larger is atomic. Each value written is unique, so a read tells which write it saw.
"""

import errno
import os
import random
import struct
import time

import client
import harness
import ioctls
from client import Op
from transacting import BLOCK, append, read_at, write_at

from .model import READING_OPS

KINDS = ("optimistic", "locking", "read-only", "batch", "plain")
CELLS = ("cells/a", "cells/b")
SLOTS = (0, 64, BLOCK, 2 * BLOCK)
NAMES = ("names/a", "names/b", "names/c")
FOLDERS = ("tree/a", "tree/b", "tree/a/b", "tree/b/a")
SET_UP = ([{"op": "mkdir", "path": path} for path in ("cells", "names", "tree")]
          + [{"op": "put", "path": path, "data": "." * 3 * BLOCK} for path in CELLS]
          + [{"op": "put", "path": "log", "data": ""},
             {"op": "put", "path": "counter", "data": "\0" * 8}])

FLAGS = {"optimistic": 0, "locking": client.LOCKING, "read-only": client.READ_ONLY}
OPCODES = {"read": client.READ, "compare": client.COMPARE, "exists": client.EXISTS,
           "write": client.WRITE, "put": client.PUT, "append": client.APPEND, "add": client.ADD,
           "truncate": client.TRUNCATE, "mkdir": client.MKDIR, "rmdir": client.RMDIR,
           "unlink": client.UNLINK, "rename": client.RENAME}


def system_call(root, step):
    """Does a step with ordinary calls, and returns its result."""
    path, data = root / step["path"], step.get("data", "").encode("latin-1")
    calls = {
        "read": lambda: read_at(path, step["offset"], step["length"]).decode("latin-1"),
        "size": lambda: path.stat().st_size,
        "exists": path.exists,
        "list": lambda: sorted(os.listdir(path)),
        "write": lambda: write_at(path, step["offset"], data),
        "put": lambda: path.write_bytes(data),
        "append": lambda: append(path, data),
        "truncate": lambda: os.truncate(path, step["length"]),
        "rename": lambda: path.rename(root / step["target"]),
        "mkdir": path.mkdir, "rmdir": path.rmdir, "unlink": path.unlink,
    }
    result = calls[step["op"]]()
    return result if step["op"] in READING_OPS else None


def perform(root, step):
    try:
        return {**step, "result": system_call(root, step)}
    except OSError as error:
        return {**step, "error": errno.errorcode[error.errno]}


def batch_op(step):
    data = step.get("amount", step.get("data", "").encode("latin-1"))
    return Op(OPCODES[step["op"]], step["path"], data, target=step.get("target"),
              offset=step.get("offset", step.get("length", 0)), length=step.get("length", 0))


def batch_outcome(step, result, payload):
    if step["op"] == "exists" and result in (0, -errno.ECANCELED):
        return {**step, "result": result == 0}
    if result < 0:
        return {**step, "error": errno.errorcode[-result]}
    if step["op"] == "read":
        return {**step, "result": payload[:result].decode("latin-1")}
    return {**step, "result": struct.unpack("=q", payload)[0]} if step["op"] == "add" else step


class Recorder:
    """One client. Its calls return entries."""

    def __init__(self, root, seed, number):
        self.root, self.number, self.written = root, number, 0
        self.random = random.Random(f"{seed}/{number}")
        self.lapsefs = client.Client(root)
        self.writer = ioctls.open_writer(os.open(root, os.O_RDONLY | os.O_DIRECTORY))

    def menu(self, kind):
        """The steps to draw from. One that is listed again is drawn more often."""
        choose = self.random.choice
        self.written += 1
        data = f"{self.number:x}{self.written:07x}"
        cell = {"path": choose(CELLS), "offset": choose(SLOTS)}
        name, other_name = self.random.sample(NAMES, 2)
        folder, other_folder = self.random.sample(FOLDERS[:2] if kind == "plain" else FOLDERS, 2)
        steps = [{"op": "read", **cell, "length": 8}, {"op": "write", **cell, "data": data}] * 5
        steps += [{"op": "exists", "path": name}, {"op": "exists", "path": folder},
                  {"op": "read", "path": "counter", "offset": 0, "length": 8},
                  {"op": "append", "path": "log", "data": data}, {"op": "size", "path": "log"},
                  {"op": "unlink", "path": name},
                  {"op": "rename", "path": name, "target": other_name},
                  {"op": "mkdir", "path": folder}, {"op": "rmdir", "path": folder}]
        if kind != "plain":
            steps += [{"op": "read", "path": choose([name, "log"]), "offset": 0, "length": 256},
                      {"op": "list", "path": choose(["names", "tree", folder])},
                      {"op": "put", "path": name, "data": data},
                      {"op": "truncate", "path": "log", "length": choose([0, 16])},
                      {"op": "rename", "path": folder, "target": other_folder}]
        if kind == "batch":
            steps += [{"op": "add", "path": "counter", "offset": 0, "amount": self.written}] * 2
            return [step for step in steps if step["op"] in OPCODES]
        return [step for step in steps if kind != "read-only" or step["op"] in READING_OPS]

    def plain(self, steps):
        return {"outcome": "committed", "steps": [perform(self.root, step) for step in steps]}

    def batch(self, steps, flags):
        if all(step["op"] in READING_OPS for step in steps):
            flags |= client.READ_ONLY
        batch = ioctls.Batch(*map(batch_op, steps), flags=flags)
        try:
            entry = {"outcome": "committed", "commit": batch.apply(self.writer)}
        except OSError as error:
            assert -error.errno in batch.results(), f"no operation of {steps} explains {error}"
            entry = {"outcome": "aborted"}
        entry["steps"] = [batch_outcome(step, result, batch.payload(index))
                          for index, (step, result) in enumerate(zip(steps, batch.results()))
                          if result != ioctls.UNREACHED]
        return entry

    def transaction(self, steps, flags, commits):
        with self.lapsefs.begin(flags) as transaction:
            seen = [perform(transaction.path, step) for step in steps]
            # Plain calls ignore locks, so only its commit vouches for what a locking one read.
            aborted = {"outcome": "aborted", "steps": [] if flags & client.LOCKING else seen}
            if not commits:
                return aborted
            try:
                return {"outcome": "committed", "commit": transaction.commit(), "steps": seen}
            except OSError as error:
                if error.errno not in (errno.EAGAIN, errno.EDEADLK) or flags & client.READ_ONLY:
                    raise
                return {**aborted, "reason": errno.errorcode[error.errno]}

    def timed(self, kind, function, *arguments):
        start = time.monotonic_ns()
        entry = function(*arguments)
        return {"client": self.number, "kind": kind, "start": start, "end": time.monotonic_ns(),
                **entry}

    def draw(self):
        kind = self.random.choices(KINDS, weights=(3, 2, 1, 2, 6))[0]
        count = 1 if kind == "plain" else self.random.randint(2, 5)
        steps = [self.random.choice(self.menu(kind)) for _ in range(count)]
        flags = client.NOSYNC if self.random.random() < 0.7 else 0
        if kind == "plain":
            return self.timed(kind, self.plain, steps)
        if kind == "batch":
            return self.timed(kind, self.batch, steps, flags)
        commits = self.random.random() < 0.95
        return self.timed(kind, self.transaction, steps, flags | FLAGS[kind], commits)

    def set_up(self):
        return [self.timed("optimistic", self.transaction, SET_UP, 0, True)]

    def work(self, count):
        return [self.draw() for _ in range(count)]

    def read_everything(self):
        steps = [{"op": "read", "path": path, "offset": 0, "length": 3 * BLOCK}
                 for path in (*CELLS, *NAMES, "log", "counter")]
        steps += [{"op": "list", "path": path} for path in ("names", "tree", *FOLDERS)]
        return [self.timed("plain", self.plain, [step]) for step in steps]


def in_child(root, seed, number, method, *arguments):
    """Each recorder gets a process, whose end closes its descriptors."""
    return harness.Child(lambda: method(Recorder(root, seed, number), *arguments))


def final_reads(root):
    return in_child(root, 0, 0, Recorder.read_everything).result()


def record(root, seed, clients, entries_each):
    """The history of up to 15 clients in the empty folder `root`."""
    entries = in_child(root, seed, 0, Recorder.set_up).result()
    children = [in_child(root, seed, number + 1, Recorder.work, entries_each)
                for number in range(clients)]
    try:
        for child in children:
            entries += child.result()
    finally:
        for child in children:
            child.kill()
    return entries + final_reads(root)
