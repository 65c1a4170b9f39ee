"""Three members on one machine: commits, fail-over, and members that rejoin or join."""

import itertools
import math
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from bench.harness.context import KIB, MIB, Context, wait_until
from bench.harness.process import BenchError
from bench.harness.results import Finding, Result, Row, at_least, at_most
from bench.harness.stats import Sample, Series, figure, interleave
from bench.systems.cluster import Member, Node, lapsefs_cluster, settle
from bench.systems.crash import CLIENTS
from bench.systems.etcd import etcd_cluster
from bench.systems.load import Records
from bench.systems.store import Store

UNIT = "commits/s"
SMALL_STORE = 128 * MIB


def _contenders(context: Context) -> dict[str, tuple[Sequence[Node], Records]]:
    clusters: list[tuple[str, str, Sequence[Node]]] = [
        ("lapsefs, three members", "batch", lapsefs_cluster(context, SMALL_STORE)),
        ("etcd, three members", "etcd", etcd_cluster(context)),
    ]
    return {
        name: (nodes, Records(context, engine, settle(nodes).path).populate())
        for name, engine, nodes in clusters
    }


def commits(context: Context) -> Result:
    def one_round(nodes: Sequence[Node], records: Records) -> Sample:
        if nodes:
            records.path = settle(nodes).path
        return records.run(context.seconds(2), clients=CLIENTS).rate()

    contenders = _contenders(context)
    store = Store(context, SMALL_STORE)
    alone = Records(context, "batch", store.path).populate()
    contenders["lapsefs, standalone"] = ((), alone)
    rounds = {name: partial(one_round, *contender) for name, contender in contenders.items()}
    ours, etcd, single = interleave(rounds, UNIT, context.rounds(5))
    store.remount()
    for nodes, records in contenders.values():
        if nodes:
            _fail_over(nodes, records, settle(nodes))
        records.check_all()
    return Result(
        [
            Finding("against a standalone store", ours, single, at_least(1 / 3)),
            Finding("against etcd", ours, etcd, at_least(3)),
        ]
    )


def _fail_over(nodes: Sequence[Node], records: Records, primary: Node) -> float:
    """Kills the primary, and returns the seconds until another member has taken a commit."""
    survivors = [node for node in nodes if node is not primary]
    turns = itertools.cycle(survivors)
    start = time.monotonic()
    primary.kill()
    wait_until(lambda: next(turns).try_commit(), "a commit after the kill", poll_s=0.001)
    seconds = time.monotonic() - start
    records.path = settle(survivors).path
    return seconds


def fail_over(context: Context) -> Result:
    def one_round(nodes: Sequence[Node], records: Records) -> Sample:
        primary = settle(nodes)
        records.path = primary.path
        with records.launch("run", clients=CLIENTS, crash=1, ms=60_000) as collect:
            time.sleep(context.seconds(1))
            seconds = _fail_over(nodes, records, primary)
            collect()
        records.check()
        primary.mount()
        settle(nodes)
        return Sample(seconds * 1000)

    rounds = {name: partial(one_round, *one) for name, one in _contenders(context).items()}
    ours, etcd = interleave(rounds, "ms", context.rounds(7))
    return Result([Finding("against etcd", ours, etcd, at_most(0.5))])


def _filled(context: Context, members: int) -> tuple[list[Member], Records, int]:
    """A cluster, its files of 1 KiB, and the size of its devices."""
    count = context.scaled(200_000, 40_000)
    size = 4 * count * KIB // MIB * MIB
    cluster = lapsefs_cluster(context, size, members)
    return cluster, Records(context, "batch", settle(cluster).path, count, KIB).populate(), size


def _require_same_times(paths: list[Path], primary: Member, other: Member) -> None:
    """For files rewritten with the bytes that they had, in which `diff` sees no change."""
    for path in paths:
        copy = other.path / path.relative_to(primary.path)
        if copy.stat().st_mtime_ns != path.stat().st_mtime_ns:
            raise BenchError(f"lost data: {copy} is from before it was rewritten")


def rejoin(context: Context) -> Result:
    cluster, records, _ = _filled(context, 3)
    primary = settle(cluster)
    away = next(member for member in cluster if member is not primary)
    primary.checkpoint()
    status = primary.status()
    used = status["capacity_bytes"] - status["free_bytes"]
    changed = math.ceil(status["segments_total"] / 100)
    churn = Records(context, "batch", primary.path, 3, KIB)
    share = Series("received by the returning member", "% of the store")
    fetched = Series("received in answer to its fetches", share.unit)
    for number in range(context.rounds(3)):
        away.unmount()
        files = sorted(primary.path.glob("*/*"), key=lambda path: path.stat().st_ino)
        stride = len(files) // changed
        rewritten = files[number::stride][:changed]
        for path in rewritten:
            path.write_bytes(path.read_bytes())
        laps = primary.log_laps()
        while primary.log_laps() < laps + 2:
            churn.run(0.5, clients=CLIENTS)
        away.mount()
        settle(cluster)
        if away.number("cluster_fetched_bytes") == 0:
            raise BenchError("the member caught up from the log, so no rejoin was measured")
        share.samples.append(Sample(100 * away.number("cluster_received_bytes") / used))
        fetched.samples.append(Sample(100 * away.number("cluster_fetched_bytes") / used))
        context.shell.run("diff", "-r", primary.path, away.path)
        _require_same_times(rewritten, primary, away)
    records.path = away.path
    records.check_all()
    note = f"The store holds {figure(used / MIB)} MiB; {changed} of its segments were changed."
    findings = [
        Finding("share of the store", share, None, at_most(3)),
        Finding("the part that it asked for", fetched, None, None),
    ]
    return Result(findings, [note])


def join(context: Context) -> Result:
    cluster, records, size = _filled(context, 2)
    primary = settle(cluster)
    hot = Records(context, "batch", primary.path, 1000, KIB)
    normal, joining = Series("with no one joining", UNIT), Series("while a member joins", UNIT)
    durations = Series("the transfer", "s")
    window_s = 0.25
    for _ in range(context.rounds(3)):
        normal.samples.append(Sample(hot.run(context.seconds(3), clients=CLIENTS).rate().value))
        with context.scope() as inner:
            joiner = Member(inner, size, primary)
            joiner.mount()
            start = time.monotonic()
            windows = [hot.run(window_s, clients=CLIENTS)]
            while not joiner.number("whole"):
                windows.append(hot.run(window_s, clients=CLIENTS))
            durations.samples.append(Sample(time.monotonic() - start))
            rate = sum(one.operations for one in windows) / sum(one.seconds for one in windows)
            joining.samples.append(Sample(rate))
            settle([*cluster, joiner])
            hot.path = records.path = joiner.path
            records.check_all()
            hot.check()
            hot.path = primary.path
            primary.remove(joiner)
    return Result(
        [
            Finding("against the rate with no one joining", joining, normal, at_least(0.7)),
            Finding("time until the joiner is whole", durations, None, None),
        ]
    )


ROWS = (
    Row("cluster-commits", "Durable batch commits on three members, 8 clients", commits, True),
    Row("cluster-fail-over", "From kill -9 of the primary to the next commit", fail_over, True),
    Row("cluster-rejoin", "Bytes sent to rejoin after 1% of the segments changed", rejoin),
    Row("cluster-join", "The primary's commits while a third member joins", join),
)
