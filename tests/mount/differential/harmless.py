"""A difference between ext4 and lapsefs, and the table of those that are allowed.

An entry must say why no program loses data or is misled by it, and match as little as it can.
Inode numbers, block counts, access times, the order of listings and the places of holes are each
file system's own choice, and no call reports them.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from .script import INNER, Step

NOBODY = 65534


class Difference(NamedTuple):
    step: Step
    where: tuple  # the keys that lead to it in the outcome
    expected: object  # from ext4
    actual: object
    kind: str | None = None  # of the open transaction
    beside: Sequence[Step] = ()  # the steps made outside that since it began
    succeeded: Sequence[Step] = ()  # the steps that have succeeded on ext4

    @property
    def field(self) -> str | None:
        return self.where[-1] if self.where else None

    def __str__(self) -> str:
        return (f"{self.step}{''.join(f', {key}' for key in self.where)}\n"
                f"    ext4:    {self.expected!s:.600}\n    lapsefs: {self.actual!s:.600}")


class Harmless(NamedTuple):
    name: str
    reason: str
    matches: Callable[[Difference], bool]
    diverges: bool = False  # the trees differ from here on


def _is_conflict(verdict: str) -> bool:
    return verdict == "EAGAIN" or verdict.startswith("exit 75:")


TABLE = (
    Harmless("a directory's size", "POSIX leaves it unspecified.",
             lambda d: d.field == "directory size"),
    Harmless("a conflict", "The commit says that it failed, and surveys show that it left nothing.",
             lambda d: d.step.call == "commit" and _is_conflict(d.actual) and bool(d.beside)),
    Harmless("others show as nobody in a user's run",
             "A user namespace may map only its owner's ids. Permissions go by the true ones.",
             lambda d: d.kind == "alice's run" and d.step.process in INNER
             and d.field in ("uid", "gid") and d.actual == NOBODY),
    Harmless("chown's errno in a user's run",
             "The call fails on both. For an id that is not mapped, the kernel says EINVAL.",
             lambda d: d.kind == "alice's run" and d.step.call == "chown"
             and d.expected in ("EPERM", "EROFS") and d.actual == "EINVAL"),
    Harmless("which of two errors a batch's rename gives",
             "The target is a directory above the source. POSIX lets any error that applies win.",
             lambda d: d.step.call == "batch" and d.step.arguments[0][0] == "RENAME"
             and d.expected == ["ENOTEMPTY"] and d.actual in (["EISDIR"], ["EACCES"])),
)


def excuse(difference: Difference) -> Harmless | None:
    return next((entry for entry in TABLE if entry.matches(difference)), None)
