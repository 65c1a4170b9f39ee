"""Durable commits of 100 bytes to each of 3 of 1,000 records, against the peers."""

import struct
from collections.abc import Mapping
from functools import partial

from bench.harness.context import MIB, Context
from bench.harness.process import BenchError
from bench.harness.results import Finding, Result, Row, Target, above, at_least
from bench.harness.stats import Sample, Series, figure, interleave
from bench.systems.load import Records
from bench.systems.store import Store

UNIT = "commits/s"
# Its default log is small enough for a single client to wrap within a row.
STORE_SIZE = 128 * MIB

PEER_NAMES = {
    "rocksdb": "RocksDB",
    "rocksdb-recycling": "RocksDB, weaker recovery",
    "sqlite": "SQLite",
    "lmdb": "LMDB",
    "device": "the device's synchronous writes",
    "rename": "write, fsync, rename",
}


def _race(
    context: Context, clients: int, contenders: Mapping[str, Records], stores: list[Store]
) -> tuple[list[Series], str]:
    """Runs the contenders in turn until the stores' logs have wrapped, then checks them all."""

    def one_round(records: Records) -> Sample:
        return records.run(context.seconds(0.4), clients=clients).rate()

    def wrapped() -> bool:
        return context.settings.quick or all(store.log_laps() > 1 for store in stores)

    rounds = {name: partial(one_round, records) for name, records in contenders.items()}
    series = interleave(rounds, UNIT, context.rounds(21), wrapped)
    laps = min(store.log_laps() for store in stores)
    for store in stores:
        store.remount()
    for records in contenders.values():
        if records.engine != "device":
            records.check_all()
    warning = "" if laps > 1 else " It did NOT wrap, so the figure flatters lapsefs."
    return series, f"The log of lapsefs was written {figure(laps)} times over.{warning}"


def _peer(context: Context, engine: str) -> Records:
    records = Records(context, engine, context.directory(engine))
    return records if engine == "device" else records.populate()


def _against(
    engine: str, clients: int, targets: Mapping[str, Target | None], context: Context
) -> Result:
    store = Store(context, STORE_SIZE)
    contenders = {f"lapsefs, {engine}": Records(context, engine, store.path).populate()}
    contenders |= {PEER_NAMES[peer]: _peer(context, peer) for peer in targets}
    (ours, *peers), note = _race(context, clients, contenders, [store])
    findings = [
        Finding(f"against {peer.name}", ours, peer, target)
        for peer, target in zip(peers, targets.values())
    ]
    return Result(findings, [note])


def _require_counted(store: Store, commits: int) -> None:
    counters = store.path.glob("counter*")
    total = sum(struct.unpack("<q", path.read_bytes())[0] for path in counters)
    if total != commits:
        raise BenchError(f"wrong data: {commits} commits each added 1, but the sum is {total}")


def counter(context: Context) -> Result:
    engines = {"lapsefs, one counter": "shared-counter", "lapsefs, a counter each": "own-counter"}
    stores = [Store(context, STORE_SIZE) for _ in engines]
    contenders = {
        name: Records(context, engine, store.path).populate()
        for (name, engine), store in zip(engines.items(), stores)
    }
    (contended, uncontended), note = _race(context, 64, contenders, stores)
    for store, records in zip(stores, contenders.values()):
        _require_counted(store, records.commits)
    finding = Finding("against a counter for each client", contended, uncontended, at_least(0.8))
    return Result([finding], [note])


def inotify(context: Context) -> Result:
    options = {"lapsefs, -o inotify": "inotify", "lapsefs": ""}
    findings, notes = [], []
    for engine, clients in (("batch", 1), ("batch", 64), ("interactive", 1)):
        stores = [Store(context, STORE_SIZE, options=option) for option in options.values()]
        contenders = {
            name: Records(context, engine, store.path).populate()
            for name, store in zip(options, stores)
        }
        for store in stores:  # a directory that the kernel does not know needs no events
            for directory in store.path.iterdir():
                directory.stat()
        (heard, unheard), note = _race(context, clients, contenders, stores)
        findings.append(Finding(f"{engine}, {clients} at a time", heard, unheard, None))
        notes.append(note)
    return Result(findings, notes)


def _row(engine: str, clients: int, targets: Mapping[str, Target | None]) -> Row:
    title = f"Durable {engine} commits, {clients} client{'s' if clients > 1 else ''}"
    if engine == "queue":
        title = f"Durable commits from one thread with {clients} in flight; a peer has a thread each"
    measure = partial(_against, engine, clients, targets)
    return Row(f"{engine}-{clients}", title, measure, charted=True)


AHEAD = {"rocksdb": above(1), "sqlite": above(1), "lmdb": above(1)}

ROWS = (
    _row("queue", 1, {"sqlite": at_least(1.15), "rocksdb": None, "device": at_least(0.75)}),
    _row("queue", 64, {"rocksdb": at_least(5), "rocksdb-recycling": None}),
    _row("batch", 1, {**AHEAD, "rocksdb-recycling": None, "device": None}),
    _row("batch", 8, {"rocksdb": at_least(2), "sqlite": None, "lmdb": None}),
    _row("batch", 64, {"rocksdb": at_least(2), "sqlite": at_least(10), "lmdb": None}),
    _row("interactive", 1, {"rename": at_least(3), "sqlite": at_least(0.5)}),
    _row("interactive", 8, {"rename": at_least(3)}),
    Row("counter", "Batches that all add to one counter, 64 clients", counter),
    Row("inotify", "Durable commits that raise inotify events, with nobody watching", inotify),
)
