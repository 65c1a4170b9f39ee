"""The time from the start of a crashed server to its first read and durable commit."""

import statistics
from collections.abc import Callable
from functools import partial

from bench.harness.context import KIB, MIB, Context, wait_until
from bench.harness.results import Finding, Result, Row, at_least, at_most
from bench.harness.stats import Sample, figure, interleave
from bench.systems.crash import S, Victim, lapsefs_victim, redis_victim
from bench.systems.store import Store

# The same for stores that are compared, whatever the size of their devices.
LOG_SIZE = 16 * MIB


def _round(victim: Victim[S], crash: Callable[[], object]) -> Sample:
    """Times a restart, checks what the last crash left, and crashes again for the next round."""
    seconds = victim.restart().seconds
    victim.records.check()
    crash()
    return Sample(seconds * 1000)


def _rounds(context: Context, victim: Victim[S]) -> Callable[[], Sample]:
    return partial(_round, victim, partial(victim.crash_after, context.seconds(1)))


def first_commit(context: Context) -> Result:
    count = context.scaled(1_000_000, 20_000)
    rounds = {
        f"lapsefs, {count:,} files": _rounds(context, lapsefs_victim(context, count, KIB)),
        f"Redis, {count:,} keys": _rounds(context, redis_victim(context, count, KIB)),
        "lapsefs, empty": _rounds(context, lapsefs_victim(context, 3, KIB)),
    }
    ours, redis, floor = interleave(rounds, "ms", context.rounds(5))
    findings = [
        Finding("Redis against lapsefs", redis, ours, at_least(100)),
        Finding("against an empty store", ours, floor, at_most(3)),
    ]
    return Result(findings)


def _tenfold(context: Context, measure: str, rounds: dict[str, Callable[[], Sample]]) -> Result:
    small, large = interleave(rounds, "ms", context.rounds(5))
    return Result([Finding(measure, large, small, at_most(1.5))])


def _base_count(context: Context) -> int:
    return context.scaled(100_000, 3000)


def _sized(context: Context, *shapes: tuple[int, int]) -> dict[str, Callable[[], Sample]]:
    """Rounds for each count and size of files. The load writes 100 bytes, whatever the size."""
    return {
        f"{count:,} files of {size:,} bytes": _rounds(
            context, lapsefs_victim(context, count, 100, LOG_SIZE, padding=size - 100)
        )
        for count, size in shapes
    }


def more_files(context: Context) -> Result:
    base = 1_000_000 if context.settings.large else _base_count(context)
    rounds = _sized(context, (base, 1000), (10 * base, 100))
    return _tenfold(context, f"{10 * base:,} files against {base:,}", rounds)


def more_bytes(context: Context) -> Result:
    count = _base_count(context)
    rounds = _sized(context, (count, 1000), (count, 10_000))
    return _tenfold(context, "ten times the bytes", rounds)


def _crash_with_log_written(victim: Victim[Store], used: list[int]) -> None:
    """Crashes once the load has written the whole log, and adds the log then in use to `used`."""
    store = victim.server
    goal = store.log_laps() + 1

    def wait() -> None:
        wait_until(lambda: store.log_laps() >= goal, "the log to wrap", poll_s=0.1)
        used.append(store.number("log_used_bytes"))

    victim.crash(wait)


def more_log(context: Context) -> Result:
    base = context.scaled(LOG_SIZE, 2 * MIB)
    rounds: dict[str, Callable[[], Sample]] = {}
    used: dict[str, list[int]] = {}
    for log_size in base, 10 * base:
        name = f"a log of {log_size // MIB} MiB"
        victim = lapsefs_victim(context, _base_count(context), KIB, log_size)
        crash = partial(_crash_with_log_written, victim, used.setdefault(name, []))
        rounds[name] = partial(_round, victim, crash)
        rounds[name]()  # So that the first round that counts follows such a crash too.
    result = _tenfold(context, "ten times the log", rounds)
    medians = (f"{figure(statistics.median(used[name]) / MIB)} MiB of {name}" for name in used)
    result.notes.append(f"In use just before the kill: {' and '.join(medians)}.")
    return result


ROWS = (
    Row("first-commit", "From start to the first read and durable commit", first_commit, True),
    Row("restart-files", "Restart with ten times the files", more_files),
    Row("restart-bytes", "Restart with ten times the bytes", more_bytes),
    Row("restart-log", "Restart with ten times the log", more_log),
)
