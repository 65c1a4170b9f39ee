"""Repeated measurements, taken in turn."""

import math
import statistics
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Sample:
    """One round's figure, and its 50th, 99th and 99.9th percentiles of latency if it has any."""

    value: float
    latency_us: tuple[float, ...] = ()


@dataclass
class Series:
    name: str
    unit: str
    samples: list[Sample] = field(default_factory=list)

    @classmethod
    def of(cls, name: str, unit: str, *values: float) -> "Series":
        return cls(name, unit, [Sample(value) for value in values])

    @property
    def median(self) -> float:
        return statistics.median(sample.value for sample in self.samples)

    @property
    def spread(self) -> tuple[float, float]:
        values = [sample.value for sample in self.samples]
        return min(values), max(values)

    @property
    def latency_us(self) -> list[float]:
        """For each percentile, the median over the rounds."""
        rounds = (sample.latency_us for sample in self.samples)
        return [statistics.median(percentile) for percentile in zip(*rounds)]

    def p99(self) -> "Series":
        values = (sample.latency_us[1] for sample in self.samples)
        return Series.of(f"{self.name}, p99", "µs", *values)

    def __str__(self) -> str:
        return f"{figure(self.median)} {self.unit}"


def figure(value: float) -> str:
    """Three significant digits, and every digit before the point."""
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    return f"{value:,.{max(0, 2 - math.floor(math.log10(abs(value))))}f}"


def interleave(
    contenders: Mapping[str, Callable[[], Sample]],
    unit: str,
    rounds: int,
    enough: Callable[[], bool] = lambda: True,
) -> list[Series]:
    """Measures each contender once a round, so that a slow spell of the machine falls on all.

    The order rotates, so none always comes first. While `enough` is false there are further
    rounds, up to four times as many.
    """
    series = [Series(name, unit) for name in contenders]
    for number in range(4 * rounds):
        if number >= rounds and enough():
            break
        first = number % len(series)
        for one in series[first:] + series[:first]:
            one.samples.append(contenders[one.name]())
    return series
