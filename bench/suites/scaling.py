"""The cost of an operation at one size, and at ten times that size."""

import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from bench.harness import host
from bench.harness.context import GIB, KIB, MIB, Context
from bench.harness.process import BenchError
from bench.harness.results import Finding, Result, Row, at_most
from bench.harness.stats import Sample, Series, figure, interleave
from bench.systems import load
from bench.systems.load import Records
from bench.systems.store import Store


@dataclass(frozen=True)
class Trial:
    one_round: Callable[[], Sample]
    check: Callable[[], object]


SetUp = Callable[[Context, Store, int], Trial]


def _tenfold(
    context: Context, measure: str, label: str, size: int, set_up: SetUp, rounds: int = 9
) -> Finding:
    """`label` names a series, with {} for its size."""
    sizes = {label.format(f"{one:,}"): one for one in (size, 10 * size)}
    stores = {name: Store(context, context.scaled(2 * GIB, 256 * MIB)) for name in sizes}
    trials = {name: set_up(context, stores[name], sizes[name]) for name in sizes}

    def one_round(name: str) -> Sample:
        sample = trials[name].one_round()
        stores[name].checkpoint()  # Or its background work would be charged to the other store.
        return sample

    for store in stores.values():
        store.checkpoint()
    small, large = interleave(
        {name: partial(one_round, name) for name in sizes}, "µs", context.rounds(rounds)
    )
    for name, store in stores.items():
        store.remount()
        trials[name].check()
        store.kill()
    return Finding(measure, large, small, at_most(1.3))


def _commits_among(context: Context, store: Store, count: int) -> Trial:
    records = Records(context, "batch", store.path, count).populate()
    return Trial(lambda: records.run(context.seconds(1), clients=8).cost_us(), records.check_all)


def files(context: Context) -> Result:
    count = context.scaled(10_000, 1000)
    return Result([_tenfold(context, "a durable commit", "{} files", count, _commits_among)])


def _seeded_rounds(
    context: Context, store: Store, command: str, name: str, **settings: int
) -> Callable[[], Sample]:
    """Rounds of a bench-files command, each with a seed of its own."""
    runs = itertools.count(1)
    settings["ms"] = load.milliseconds(context.seconds(0.5))
    path = store.path / name
    return lambda: load.files(context, command, path, run=next(runs), **settings).cost_us()


def _names_among(context: Context, store: Store, count: int) -> Trial:
    Records(context, "batch", store.path, count).populate(per_directory=count)

    def check() -> None:
        found = sorted(path.name for path in (store.path / "d0").iterdir())
        if found != sorted(f"f{key}" for key in range(count)):
            raise BenchError(f"wrong data: the directory does not list its {count} files")

    return Trial(_seeded_rounds(context, store, "names", "d0", files=count), check)


def directory(context: Context) -> Result:
    count = context.scaled(10_000, 1000)
    return Result([_tenfold(context, "create and unlink", "{} names", count, _names_among)])


def _transactions_of(engine: str, count: int, context: Context, store: Store, writes: int) -> Trial:
    records = Records(context, engine, store.path, count).populate()
    return Trial(
        lambda: records.run(context.seconds(0.5), writes=writes).cost_us(writes), records.check_all
    )


def transaction(context: Context) -> Result:
    writes = context.scaled(1000, 100)
    findings = []
    for engine in "batch", "interactive":
        set_up = partial(_transactions_of, engine, 20 * writes)
        label = f"{engine}, {{}} files"
        findings.append(_tenfold(context, f"each file, {engine}", label, writes, set_up))
    return Result(findings)


class _Overwrites:
    """Rounds that write the log several times over, and pay for the checkpoint that ends them."""

    BLOCK = 4 * KIB
    LAPS = 2

    def __init__(self, context: Context, store: Store, mib: int) -> None:
        self._store = store
        self._files = partial(load.files, context, path=store.path / "file", mib=mib)
        self._files("write")
        self.device_bytes = Series(f"{mib:,} MiB, on the device", "bytes a byte")
        self.checkpoints = Series(f"{mib:,} MiB", "checkpoints")

    def one_round(self) -> Sample:
        store = self._store
        written, checkpoints = host.written_bytes(store.pid), store.number("checkpoint_rounds")
        writes = self.LAPS * store.number("log_bytes") // self.BLOCK
        run = len(self.checkpoints.samples) + 1
        calls = self._files("overwrite", run=run, ms=0, writes=writes)
        start = time.monotonic()
        store.checkpoint()
        seconds = calls.seconds + time.monotonic() - start
        written = host.written_bytes(store.pid) - written
        self.device_bytes.samples.append(Sample(written / (writes * self.BLOCK)))
        self.checkpoints.samples.append(Sample(store.number("checkpoint_rounds") - checkpoints))
        return Sample(seconds * 1e6 / writes, calls.latency_us)

    def check(self) -> None:
        self._files("verify")


def file_size(context: Context) -> Result:
    both: list[_Overwrites] = []

    def set_up(context: Context, store: Store, mib: int) -> Trial:
        both.append(_Overwrites(context, store, mib))
        return Trial(both[-1].one_round, both[-1].check)

    cost = _tenfold(context, "a random 4 KiB write", "{} MiB", context.scaled(64, 8), set_up, 5)
    findings = [Finding(one.device_bytes.name, one.device_bytes, None, at_most(3)) for one in both]
    counts = (f"{figure(one.checkpoints.median)} at {one.checkpoints.name}" for one in both)
    return Result([cost, *findings], [f"Checkpoints in a round: {', '.join(counts)}."])


ROWS = (
    Row("scale-files", "Ten times the files", files),
    Row("scale-directory", "Ten times the directory size", directory),
    Row("scale-transaction", "Ten times the transaction size", transaction),
    Row("scale-file-size", "Ten times the file size", file_size),
)
