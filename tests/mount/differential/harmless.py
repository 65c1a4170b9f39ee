"""The differences between ext4 and lapsefs that are allowed. Any other fails.

An entry says why no program loses data or is misled, and matches as little as it can. Inode
numbers, block counts, access times, the order of listings and the places of holes are each file
system's own choice, and no call reports them.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .difference import Difference
from .process import error_of
from .script import INNER, Step

NOBODY = 65534
TIMES = ("mtime", "mtime is new", "ctime is new")
NEWER = (True, "from the clock")
# From a rename whose target is a directory above its source.
ANCESTOR_ERRORS = (("ENOTEMPTY", "EISDIR"), ("ENOTEMPTY", "EACCES"))


class Harmless(NamedTuple):
    name: str
    reason: str
    matches: Callable[[Difference], bool]
    diverges: bool = False  # the two sides differ from here on, so the script ends


def _since(history: Sequence[Step], call: str, process: str | None = None) -> Sequence[Step]:
    """The last step that made this call, and those after it."""
    found = [index for index, step in enumerate(history)
             if step.call == call and process in (None, step.process)]
    return history[found[-1]:] if found else []


def _has(steps: Sequence[Step], *calls: str) -> bool:
    return any(step.call in calls for step in steps)


def _is_overlapped(d: Difference) -> bool:
    return bool(d.transaction and d.transaction.beside)


def _is_in_view(d: Difference) -> bool:
    return d.step.process in INNER and d.transaction.kind.endswith("view")


def _is_in_user_run(d: Difference) -> bool:
    return d.step.process in INNER and d.transaction.kind.endswith("alice's run")


def _has_lost(d: Difference) -> bool:
    return d.step.call in ("commit", "abort") and d.actual.startswith(("EAGAIN", "exit 75:"))


def _shares_a_locked_mapping(d: Difference) -> bool:
    made = [step for step, _ in d.transaction.made]
    return (_has(d.history, "lock") and _has(made, "lock", "test_lock")
            and _has([*d.history, *made], "map") and "map" in d.actual)


def _is_late_mapped_time(d: Difference) -> bool:
    """lapsefs may have the older time only until the pages have been written back."""
    dirty = set()
    for step in d.history:
        if step.call == "store":
            dirty.add(step.process)
        elif step.call in ("msync", "unmap", "commit"):
            dirty -= set(INNER) if step.call == "commit" else {step.process}
    return d.field in TIMES and (d.actual in NEWER and _has(d.history, "store")
                                 or d.expected in NEWER and bool(dirty))


def _is_private_page(d: Difference) -> bool:
    steps = _since(d.history, "map", d.step.process)
    stores = [index for index, step in enumerate(steps) if step[:2] == (d.step.process, "store")]
    return (d.step.call == "load" and bool(stores) and "MAP_PRIVATE" in steps[0].arguments
            and _has(steps[stores[0]:], "commit", "batch"))


def _is_refused_later(d: Difference) -> bool:
    return d.step.process in INNER and d.expected == "EBUSY" and d.transaction.verdict != "ok"


def _sees_no_mounts(d: Difference) -> bool:
    return bool(d.mount_points) and (_is_in_view(d) or d.step.call == "batch")


def _is_another_error(d: Difference) -> bool:
    expected, actual = error_of(d.expected), error_of(d.actual)
    if d.step.call == "batch" and (expected, actual) in ANCESTOR_ERRORS:
        return d.step.arguments[0][0] == "RENAME"
    is_by_daemon = d.step.call == "batch" or d.step.process in INNER
    return bool(actual) and (is_by_daemon and expected == "EBUSY"
                             or _sees_no_mounts(d) and expected == "EROFS")


def _is_retained_lock(d: Difference) -> bool:
    if d.step.call != "probe_lock" or d.actual != "EAGAIN" or not d.transaction:
        return False
    before = itertools.takewhile(lambda made: made[0] is not d.step, d.transaction.made)
    return any(step.call == "lock" and outcome == "ok" for step, outcome in before)


def _is_checked_at_commit(d: Difference) -> bool:
    """A lock guards something if its process goes on to read or write through the same slot."""
    if d.step.call != "lock" or not _is_in_view(d) or (d.expected, d.actual) != ("EAGAIN", "ok"):
        return False
    own = [made for made in d.transaction.made if made[0].process == d.step.process]
    guards = any(step is d.step and use.call in ("read", "write") and not error_of(outcome)
                 and use.arguments[0] == step.arguments[0]
                 for (step, _), (use, outcome) in itertools.pairwise(own))
    return d.transaction.verdict != "ok" or not guards


TABLE = (
    Harmless("a directory's size", "POSIX leaves it unspecified.",
             lambda d: d.field == "directory size"),
    Harmless("ctime after setxattr",
             "ext4 skips setting a value to what it is. A backup copies one file too many.",
             lambda d: d.field == "ctime is new" and d.actual is True
             and _has(_since(d.history, "survey"), "setxattr")),
    Harmless("when a store through a mapping sets the times",
             "POSIX allows any moment up to msync. ext4 takes the first, and lapsefs the last.",
             _is_late_mapped_time),
    Harmless("a private page outlives a commit that truncates its file",
             "POSIX does not say whether a private mapping sees later changes to the file.",
             _is_private_page),
    Harmless("which of two errors that both apply", "The call fails, and POSIX allows either.",
             _is_another_error),
    Harmless("a view or a batch has only the store's own tree",
             "It gets EXDEV instead of entering a mount, and none where a mount hides nothing.",
             lambda d: _sees_no_mounts(d) and "EXDEV" in (error_of(d.expected), error_of(d.actual)),
             diverges=True),
    Harmless("a view shows a mount point's own attributes",
             "It can be neither entered nor changed.",
             lambda d: _sees_no_mounts(d) and d.step.call in ("stat", "lstat", "access")
             and d.step.arguments[0] in d.mount_points),
    Harmless("a conflict", "The commit says that it failed, and surveys show that it left nothing.",
             lambda d: _has_lost(d) and _is_overlapped(d)),
    Harmless("a run keeps a lock that it has released",
             "Its changes appear only at the commit, so whoever comes next must wait for that.",
             _is_retained_lock),
    Harmless("a view's lock does not keep others out",
             "They go first, and the view's commit then fails if they changed what it read.",
             lambda d: d.step.call == "probe_lock" and d.actual == "ok"
             and d.transaction is not None and d.transaction.kind.endswith("view")),
    Harmless("a view's lock is refused at the commit instead of the call",
             "The commit fails if the lock guarded a read or a write.",
             _is_checked_at_commit, diverges=True),
    Harmless("a run cannot share a mapped file's locks with a process outside",
             "It has its own copy of the pages, so it exits 75, saying why, and leaves nothing.",
             lambda d: _has_lost(d) and _shares_a_locked_mapping(d)),
    Harmless("a transaction sees its snapshot's times and counts of subdirectories",
             "They do not conflict. It is as if the change beside it had come after its commit.",
             lambda d: d.step.process in INNER and _is_overlapped(d)
             and d.field in ("mtime", "directory links")),
    Harmless("ETXTBSY comes only once a running program would change",
             "A transaction opens its own copy. The trial checks that the programs are intact.",
             lambda d: d.step.process in INNER and d.expected == "ETXTBSY", diverges=True),
    Harmless("EBUSY comes from the commit instead of the call",
             "The commit says that it failed, and a survey shows that it left nothing.",
             _is_refused_later, diverges=True),
    Harmless("others show as nobody in a user's run",
             "A user namespace may map only its owner's ids. Permissions go by the true ones.",
             lambda d: _is_in_user_run(d) and d.field in ("uid", "gid") and d.actual == NOBODY),
    Harmless("chown's errno in a user's run",
             "The call fails on both. For an id that is not mapped, the kernel says EINVAL.",
             lambda d: _is_in_user_run(d) and d.step.call == "chown"
             and d.expected in ("EPERM", "EROFS") and d.actual == "EINVAL"),
)


def excuse(difference: Difference) -> Harmless | None:
    return next((entry for entry in TABLE if entry.matches(difference)), None)
