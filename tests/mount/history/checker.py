"""Looks for a serial order of a history in which every step gets what the model gives.

The order must keep three rules.

1. An entry that ended before another started comes before it.
2. Committed changes that were given commit numbers come in the order of those numbers.
3. A plain call that changed nothing may have been answered from the kernel's caches, which catch
   up with a commit one page at a time. So rule 1 ties it only to the changes of what it looked at.

Plain calls have no commit numbers, hence the search: depth first over the changes, visiting each
pair of placed entries and state once. Sets of entries are bit masks, in the order of their starts.
"""

import json
import math
from bisect import bisect_left
from collections import defaultdict
from itertools import accumulate
from operator import or_
from posixpath import dirname

from . import model


class Violation(AssertionError):
    """No serial order explains the history."""


def members(mask):
    while mask:
        lowest = mask & -mask
        yield lowest.bit_length() - 1
        mask ^= lowest


def mask_of(indexes):
    return sum(1 << index for index in indexes)


def earlier_than(values):
    """From {index: value}, a function that gives the mask of the indexes below a value."""
    order = sorted(values, key=values.get)
    limits = [values[index] for index in order]
    masks = list(accumulate((1 << index for index in order), or_, initial=0))
    return lambda value: masks[bisect_left(limits, value)]


def depends_on(step, changed):
    paths = [step[key] for key in ("path", "target") if key in step]
    return any(model.is_within(path, changed) or dirname(changed) == path for path in paths)


def writes_other_pages(entry, reader):
    """Whether `reader` reads one page of a file, and `entry` is a plain write to others of it."""
    def pages(step, length):
        return set(range(step["offset"] // 4096, (step["offset"] + length - 1) // 4096 + 1))
    write, read = entry["steps"][0], reader["steps"][0]
    return (entry["kind"] == "plain" and (write["op"], read["op"]) == ("write", "read")
            and write["path"] == read["path"] and len(read.get("result") or "") == read["length"]
            and not pages(write, len(write["data"])) & pages(read, read["length"]))


class Search:
    def __init__(self, entries):
        self.entries = sorted(entries, key=lambda entry: entry["start"])
        numbered = list(enumerate(self.entries))
        self.ends = [math.inf if e["outcome"] == "unknown" else e["end"] for e in self.entries]
        self.changes = [
            set() if entry["outcome"] == "aborted" else model.changed_paths(entry["steps"])
            for entry in self.entries
        ]
        unchanging = mask_of(i for i, paths in enumerate(self.changes) if not paths)
        self.everything = (1 << len(entries)) - 1
        self.required = mask_of(i for i, entry in numbered if entry["outcome"] != "unknown")
        self.cached = mask_of(i for i, entry in numbered if entry["kind"] == "plain") & unchanging
        self.predecessors = self.find_predecessors()

    def find_ties(self):
        """For each entry, those that rule 1 applies to."""
        changers = defaultdict(int)
        for index, paths in enumerate(self.changes):
            for path in paths:
                changers[path] |= 1 << index
        ties = [self.everything & ~self.cached] * len(self.entries)
        readers = defaultdict(int)
        for index in members(self.cached):
            ties[index] = 0
            for path, mask in changers.items():
                if any(depends_on(step, path) for step in self.entries[index]["steps"]):
                    ties[index] |= mask
                    readers[path] |= 1 << index
        for index, paths in enumerate(self.changes):
            for path in paths:
                ties[index] |= readers[path]
        for index in members(self.cached):
            for other in members(ties[index]):
                if writes_other_pages(self.entries[other], self.entries[index]):
                    ties[index] &= ~(1 << other)
                    ties[other] &= ~(1 << index)
        return ties

    def find_predecessors(self):
        ended_before = earlier_than(dict(enumerate(self.ends)))
        masks = [
            ended_before(entry["start"]) & tied
            for entry, tied in zip(self.entries, self.find_ties())
        ]
        commits = {
            index: entry["commit"]
            for index, entry in enumerate(self.entries)
            if self.changes[index] and entry.get("commit") is not None
        }
        committed_before = earlier_than(commits)
        for index, commit in commits.items():
            masks[index] |= committed_before(commit)
        return masks

    def ready(self, placed):
        """The entries that may come next, short of those that every candidate must precede."""
        reach = None
        for index in members(self.everything & ~placed):
            if reach is not None and self.entries[index]["start"] > reach:
                return
            if not self.predecessors[index] & ~placed:
                yield index
                if self.changes[index]:
                    reach = self.ends[index] if reach is None else max(reach, self.ends[index])

    def place_readers(self, placed, state, order):
        """Placing an entry that changes nothing as soon as it fits can rule out no order."""
        refused = {}
        while True:
            before = placed
            for index in self.ready(placed):
                if not self.changes[index] and index not in refused:
                    _, reason = model.run(state, self.entries[index]["steps"])
                    if reason:
                        refused[index] = reason
                    else:
                        placed, order = placed | 1 << index, (index, order)
            if placed == before:
                return placed, order, refused

    def run(self):
        stack = [(0, model.EMPTY, None)]  # an order is a linked list, latest first
        visited = set()
        furthest = (-1, 0, {})
        while stack:
            placed, state, order = stack.pop()
            placed, order, refused = self.place_readers(placed, state, order)
            if not self.required & ~placed:
                return self.unwind(order)
            key = (placed, frozenset(state.items()))
            if key in visited:
                continue
            visited.add(key)
            changers = [index for index in self.ready(placed) if self.changes[index]]
            for index in sorted(changers, key=self.ends.__getitem__, reverse=True):
                after, reason = model.run(state, self.entries[index]["steps"])
                if reason:
                    refused[index] = reason
                else:
                    stack.append((placed | 1 << index, after, (index, order)))
            if placed.bit_count() > furthest[0]:
                furthest = (placed.bit_count(), placed, refused)
        raise Violation(self.report(*furthest))

    def unwind(self, order):
        entries = []
        while order:
            index, order = order
            entries.append(self.entries[index])
        return entries[::-1]

    def report(self, count, placed, refused):
        lines = [f"no serial order holds more than {count} of the {len(self.entries)} entries"]
        for index in sorted(refused, key=self.ends.__getitem__)[:4]:
            lines += [f"refused: {json.dumps(self.entries[index])}", f"     at: {refused[index]}"]
        if not refused:
            first = self.entries[next(members(self.required & ~placed))]
            lines += [f"commit numbers contradict the clock, from: {json.dumps(first)}"]
        return "\n".join(lines)


def check(entries):
    """Returns the entries in a serial order, less unknown ones left out, or raises Violation."""
    return Search(entries).run()
