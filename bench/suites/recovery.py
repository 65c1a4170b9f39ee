"""Service while the store is being restored, or checkpointed."""

import itertools
import statistics
import time

from bench.harness.charts import Point, timeline_chart
from bench.harness.context import GIB, KIB, MIB, Context, wait_until
from bench.harness.process import BenchError
from bench.harness.results import Finding, Result, Row, at_least, at_most
from bench.harness.stats import Sample, Series, figure, interleave
from bench.systems import load
from bench.systems.crash import CLIENTS, S, Victim, lapsefs_victim, redis_victim
from bench.systems.load import Records
from bench.systems.store import Store

UNIT = "commits/s"
STEP_MS = 100
STEPS_PER_S = 1000 // STEP_MS
FINE_STEP_MS = 5


def first_second(context: Context) -> Result:
    count = context.scaled(100_000, 10_000)
    victim = lapsefs_victim(context, count, KIB)
    hot = count // 5
    first, steady = Series("the first second", UNIT), Series("steady", UNIT)
    victim.restart()
    for _ in range(context.rounds(5)):
        victim.records.check()
        victim.records.run(context.seconds(0.5), clients=CLIENTS, records=hot)
        steady.samples.append(victim.crash_after(context.seconds(1.5), records=hot).rate())
        after = victim.restart("run", clients=CLIENTS, records=hot, ms=1000, step_ms=1000)
        first.samples.append(Sample(after.timeline[0], after.latency_us))
    victim.records.check_all()
    victim.crash_after(context.seconds(1))
    return Result([Finding("against the steady rate", first, steady, at_least(0.5))])


def _rates(timeline: list[int]) -> list[float]:
    """Commits a second in each whole step of the chart, from counts in fine steps."""
    width = STEP_MS // FINE_STEP_MS
    starts = range(0, len(timeline) - width, width)
    return [sum(timeline[start:start + width]) * STEPS_PER_S for start in starts]


def _across_crash(
    victim: Victim[S], before_s: float, after_s: float, hot: int
) -> tuple[list[Point], float]:
    """The rate over time with the crash at 0, and the seconds from there to the first commit."""
    settings = {"records": hot, "step_ms": FINE_STEP_MS}
    victim.restart()
    victim.records.check_all()  # This also brings every record into memory.
    before = _rates(victim.crash_after(before_s, **settings).timeline)
    after = victim.restart("run", clients=CLIENTS, ms=load.milliseconds(after_s), **settings)
    victim.records.check()
    victim.crash_after(before_s / 4)

    silent_steps = next(index for index, commits in enumerate(after.timeline) if commits)
    gap_s = (silent_steps + 1) * FINE_STEP_MS / 1000
    points = [((i + 1 - len(before)) / STEPS_PER_S, rate) for i, rate in enumerate(before)]
    points += [(0, 0), (silent_steps * FINE_STEP_MS / 1000, 0)]
    ends = (((i + 1) / STEPS_PER_S, rate) for i, rate in enumerate(_rates(after.timeline)))
    return points + [point for point in ends if point[1] or point[0] > gap_s], gap_s


def timeline(context: Context) -> Result:
    count = context.scaled(1_000_000, 20_000)
    seconds = max(context.seconds(2), 3 / STEPS_PER_S)
    hot = count // 5
    victim = lapsefs_victim(context, count, KIB)

    def in_mode(mode: str, after_s: float) -> tuple[list[Point], float]:
        victim.server.options = f"recovery={mode}"
        return _across_crash(victim, seconds, after_s, hot)

    # The two that load everything first decide how long the others must run.
    redis = _across_crash(redis_victim(context, count, KIB), seconds, 2 * seconds, hot)
    eager = in_mode("eager", max(2 * seconds, redis[1] + seconds))
    end_s = max(redis[1], eager[1]) + seconds
    runs = {f"lapsefs, {mode}": in_mode(mode, end_s) for mode in ("background", "lazy")}
    runs |= {"lapsefs, eager": eager, "Redis": redis}

    gaps = [Series.of(name, "ms", gap_s * 1000) for name, (_, gap_s) in runs.items()]
    lines = {
        f"{gap.name}: back within {gap.median:,.0f} ms": [at for at in points if at[0] <= end_s]
        for gap, (points, _) in zip(gaps, runs.values())
    }
    title = f"Across a crash: {count:,} records of 1 KiB, {CLIENTS} clients"
    chart = timeline_chart(title, "seconds", "durable commits a second", "kill -9, restart", lines)
    findings = [Finding(f"{gap.name}: first commit within", gap, None, None) for gap in gaps]
    return Result(findings, charts={"crash.svg": chart})


def _worst_second(timeline: list[int]) -> float:
    """The fewest commits in any second, from counts in steps of STEP_MS."""
    width = min(STEPS_PER_S, len(timeline))
    sums = (sum(timeline[start:start + width]) for start in range(len(timeline) - width + 1))
    return min(sums) * STEPS_PER_S / width


def worst_second(context: Context) -> Result:
    count = context.scaled(1_000_000, 20_000)
    victim = lapsefs_victim(context, count, KIB)
    store, records = victim.server, victim.records
    settings = {"clients": CLIENTS, "records": count // 5, "step_ms": STEP_MS}
    steady = Series("steady", UNIT)
    names = "checkpoints", "a restore, from the mount", "a restore, once the files in use are back"
    checkpoints, whole, rest = worst = [Series(name, UNIT) for name in names]
    waits_s = Series("the files in use are back", "s")

    def steps(run: load.Measurement) -> list[int]:
        return run.timeline[:-1] or run.timeline  # the last is not whole

    victim.restart()
    for _ in range(context.rounds(3)):
        records.check_all()  # This also brings every record into memory.
        store.checkpoint()
        goal, lap = store.log_laps() + 1, []
        while store.log_laps() < goal:
            lap += steps(records.run(context.seconds(10), **settings))
        steady.samples.append(Sample(statistics.median(lap) * STEPS_PER_S))
        checkpoints.samples.append(Sample(_worst_second(lap)))
        victim.crash_after(context.seconds(1), records=count // 5)

        ms = load.milliseconds(context.seconds(20))
        after = steps(victim.restart("run", ms=ms, **settings))
        # By then each segment in use has been asked for 5 times, on average.
        totals = itertools.accumulate(after)
        back = next((i for i, total in enumerate(totals) if total > count // 150), len(after) - 1)
        whole.samples.append(Sample(_worst_second(after)))
        rest.samples.append(Sample(_worst_second(after[back:])))
        waits_s.samples.append(Sample((back + 1) / STEPS_PER_S))
    records.check_all()
    victim.crash_after(context.seconds(1))
    findings = [Finding(one.name, one, steady, at_least(0.5)) for one in worst]
    return Result([*findings, Finding(waits_s.name, waits_s, None, None)])


def restore(context: Context) -> Result:
    mib, count = context.scaled(512, 32), 4
    store = Store(context, 2 * count * mib * MIB)
    victim = Victim(store, Records(context, "batch", store.path).populate())
    paths = [store.path / f"large{number}" for number in range(count)]
    for path in paths:
        load.files(context, "write", path, mib=mib)
    reference = context.directory("device") / "file"
    load.files(context, "write", reference, mib=count * mib)
    victim.crash_after(context.seconds(0.5))

    def on_lapsefs() -> Sample:
        store.drop_cache()
        start = time.monotonic()
        store.mount()
        wait_until(lambda: store.number("segments_pending") == 0, "the restore", poll_s=0.02)
        seconds = time.monotonic() - start
        victim.records.check()
        victim.crash_after(context.seconds(0.5))
        return Sample(count * mib / seconds)

    def on_device() -> Sample:
        return load.files(context, "scan", reference, mib=count * mib).rate()

    rounds = {"lapsefs": on_lapsefs, "the device's sequential reads": on_device}
    ours, device = interleave(rounds, "MiB/s", context.rounds(5))
    victim.restart()
    for path in paths:
        load.files(context, "verify", path, mib=mib)
    finding = Finding("against the device", ours, device, at_least(0.6))
    return Result([finding], [f"{count} files of {mib} MiB."])


class _Windows:
    """Timed windows on a store, and how many segments it checkpointed during each."""

    def __init__(self, context: Context, log_size: int) -> None:
        self._seconds = context.seconds(1)
        self.store = Store(context, 2 * log_size + 512 * MIB, log_size)
        count = context.scaled(100_000, 10_000)
        self.records = Records(context, "batch", self.store.path, count).populate()
        self.checkpointed: list[int] = []
        self.store.checkpoint()

    def measure(self) -> Sample:
        before = self.store.number("segments_checkpointed")
        sample = self.records.run(self._seconds, clients=CLIENTS).rate()
        self.checkpointed.append(self.store.number("segments_checkpointed") - before)
        self.store.checkpoint()
        return sample

    def measure_once_wrapped(self) -> Sample:
        goal = self.store.log_laps() + 1
        while self.store.log_laps() < goal:
            self.records.run(self._seconds / 4, clients=CLIENTS)
        return self.measure()


def checkpointing(context: Context) -> Result:
    small, large = context.scaled((16 * MIB, GIB), (2 * MIB, 256 * MIB))
    busy, calm = _Windows(context, small), _Windows(context, large)
    rounds = {"checkpointing": busy.measure_once_wrapped, "not checkpointing": calm.measure}
    during, without = interleave(rounds, UNIT, context.rounds(11))
    for windows in busy, calm:
        windows.store.remount()
        windows.records.check_all()

    many, few = (statistics.median(windows.checkpointed) for windows in (busy, calm))
    note = (
        f"Segments checkpointed in a window: {figure(many)} with a log of {small // MIB} MiB, "
        f"{figure(few)} with one of {large // MIB:,} MiB."
    )
    if few >= many / 10:
        raise BenchError(f"the two stores do not differ enough to compare them. {note}")
    findings = [
        Finding("rate, against no checkpointing", during, without, at_least(0.85)),
        Finding("99th-percentile latency, likewise", during.p99(), without.p99(), at_most(3)),
    ]
    return Result(findings, [note])


ROWS = (
    Row("timeline", "Throughput across a crash", timeline),
    Row("first-second", "Commits in the first second, on a hot fifth of the files", first_second),
    Row("worst-second", "Commits in the worst second, against the steady rate", worst_second),
    Row("restore", "Full background restore of large files", restore),
    Row("checkpointing", "Commits while checkpointing", checkpointing),
)
