"""Where the two file systems' outcomes of one step differ, and in what circumstances."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .script import Step


@dataclasses.dataclass
class Transaction:
    """A transaction on lapsefs. ext4 has yet to make its steps."""

    kind: str
    at_top: bool  # it starts there, and not in its caller's working directory
    made: list[tuple[Step, object]] = dataclasses.field(default_factory=list)  # with their outcomes
    beside: list[Step] = dataclasses.field(default_factory=list)  # made outside since it began
    verdict: str = "ok"  # or why its commit was refused


class Difference(NamedTuple):
    step: Step
    where: tuple  # the keys that lead to it in the outcome
    expected: object  # from ext4
    actual: object
    transaction: Transaction | None = None
    history: Sequence[Step] = ()  # the steps that have succeeded on ext4
    mount_points: Sequence[str] = ()  # inside the tree

    @property
    def field(self) -> str | None:
        return self.where[-1] if self.where else None

    def __str__(self) -> str:
        return (f"{self.step}{''.join(f', {key}' for key in self.where)}\n"
                f"    ext4:    {self.expected!s:.600}\n    lapsefs: {self.actual!s:.600}")


class Mismatch(Exception):
    """Its arguments are the differences of one step that are not harmless."""

    steps_taken = 0  # of the script

    @property
    def symptom(self) -> tuple:
        return self.args[0].step.call, self.args[0].field

    def __str__(self) -> str:
        return "\n".join(map(str, self.args[:8]))


def unequal(expected: object, actual: object, where: tuple = ()) -> Iterator[tuple]:
    """The (where, expected, actual) of each difference between two outcomes."""
    if isinstance(expected, dict) and isinstance(actual, dict):
        for key in {**expected, **actual}:
            yield from unequal(expected.get(key, "absent"), actual.get(key, "absent"),
                               (*where, key))
    elif expected != actual:
        yield where, expected, actual
