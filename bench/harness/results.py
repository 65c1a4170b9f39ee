"""Rows, their targets, and what they find."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, field

from bench.harness.context import Context
from bench.harness.stats import Series


@dataclass(frozen=True)
class Target:
    words: str
    holds: Callable[[float, float], bool]
    limit: float


def at_least(limit: float) -> Target:
    return Target("at least", operator.ge, limit)


def at_most(limit: float) -> Target:
    return Target("at most", operator.le, limit)


def above(limit: float) -> Target:
    return Target("above", operator.gt, limit)


@dataclass(frozen=True)
class Finding:
    """A figure, or its ratio to a reference, and the target that it is held to if it has one."""

    measure: str
    subject: Series
    reference: Series | None
    target: Target | None

    @property
    def value(self) -> float:
        if self.reference is None:
            return self.subject.median
        return self.subject.median / self.reference.median if self.reference.median else math.nan

    @property
    def missed(self) -> bool:
        return self.target is not None and not self.target.holds(self.value, self.target.limit)


@dataclass
class Result:
    findings: list[Finding]
    notes: list[str] = field(default_factory=list)
    charts: dict[str, str] = field(default_factory=dict)  # SVG text by file name
    error: str = ""

    @property
    def series(self) -> list[Series]:
        """Each series behind the findings, once."""
        pairs = ((finding.subject, finding.reference) for finding in self.findings)
        return list({id(one): one for pair in pairs for one in pair if one is not None}.values())


@dataclass(frozen=True)
class Row:
    name: str
    title: str
    measure: Callable[[Context], Result]
    charted: bool = False  # gets a panel in its suite's bar chart


@dataclass(frozen=True)
class Suite:
    name: str
    rows: tuple[Row, ...]
