"""Ordinary system calls, against the host's file system and against another FUSE one."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from bench.harness import host
from bench.harness.context import GIB, MIB, Context
from bench.harness.process import BenchError
from bench.harness.results import Finding, Result, Row, at_least, at_most
from bench.harness.stats import Sample, Series, interleave
from bench.systems import load
from bench.systems.bindfs import bind
from bench.systems.store import Store

HOST = "host file system"


def cached(context: Context) -> Result:
    count = context.scaled(1000, 100)
    places = {"lapsefs": Store(context, 256 * MIB).path, HOST: context.directory("host")}
    for path in places.values():
        load.files(context, "create", path, files=count)

    def one_round(command: str, path: Path) -> Sample:
        ms = load.milliseconds(context.seconds(0.1))
        return load.files(context, command, path, files=count, ms=ms).cost_us()

    findings = []
    for command, measure in ("read", "read"), ("stat", "stat"), ("open", "open, read, close"):
        rounds = {
            f"{name}, {measure}": partial(one_round, command, path) for name, path in places.items()
        }
        ours, theirs = interleave(rounds, "µs", context.rounds(25))
        findings.append(Finding(f"{measure} against the host's", ours, theirs, at_most(1.25)))
    return Result(findings)


def header_tree(context: Context) -> Path:
    return Path(context.scaled("/usr/include", "/usr/include/linux"))


def _timed(context: Context, archive: Path, work: Callable[[], None]) -> Sample:
    host.sync_file_system(context, archive)
    start = time.monotonic()
    work()
    return Sample(time.monotonic() - start)


def _require_unpacked(context: Context, path: Path) -> None:
    # Not `tar --compare`: bindfs does not keep the times that tar sets.
    tree = header_tree(context)
    context.shell.run("diff", "--recursive", "--brief", "--no-dereference", tree, path / tree.name)


def _unpack_on_lapsefs(context: Context, archive: Path, in_transaction: bool) -> Sample:
    with context.scope() as inner:
        store = Store(inner, max(GIB, 4 * archive.stat().st_size // MIB * MIB))

        def work() -> None:
            if in_transaction:
                store.transact("tar", "-xf", archive)
            else:
                context.shell.run("tar", "-xf", archive, "-C", store.path)
                store.sync()

        sample = _timed(context, archive, work)
        store.remount()
        _require_unpacked(context, store.path)
        return sample


def _unpack_on_host(context: Context, archive: Path, through_bindfs: bool) -> Sample:
    # The tree stays until the row ends: ext4 is slow to reuse inodes that were just freed.
    backing = context.directory("host")
    with context.scope() as inner:
        path = bind(inner, backing) if through_bindfs else backing

        def work() -> None:
            context.shell.run("tar", "-xf", archive, "-C", path)
            host.sync_file_system(context, backing)

        sample = _timed(context, archive, work)
        _require_unpacked(context, path)
        return sample


def unpack(context: Context) -> Result:
    tree = header_tree(context)
    archive = context.directory("archive") / "headers.tar"
    listing = context.shell.run("tar", "-cvf", archive, "-C", tree.parent, tree.name)
    rounds = {
        "lapsefs": partial(_unpack_on_lapsefs, context, archive, False),
        "lapsefs, one transaction": partial(_unpack_on_lapsefs, context, archive, True),
        "bindfs": partial(_unpack_on_host, context, archive, True),
        HOST: partial(_unpack_on_host, context, archive, False),
    }
    plain, transaction, bindfs, native = interleave(rounds, "s", context.rounds(7))
    findings = [
        Finding("against bindfs", plain, bindfs, at_most(0.4)),
        Finding("one transaction against plain calls", transaction, plain, at_most(1.25)),
        Finding(f"against the {HOST}", plain, native, None),
        Finding(f"one transaction against the {HOST}", transaction, native, at_most(2)),
    ]
    size_mib = archive.stat().st_size / MIB
    return Result(findings, [f"{tree}: {len(listing.splitlines()):,} names, {size_mib:.0f} MiB."])


def stream(context: Context) -> Result:
    mib = context.scaled(2048, 128)
    amplification = Series("lapsefs, device writes", "bytes a byte")

    def write(path: Path, warm: bool) -> Sample:
        host.sync_file_system(context, context.settings.scratch)
        if warm:
            host.warm_memory(5 * mib * MIB // 2)
        return load.files(context, "write", path, mib=mib).rate()

    def on_lapsefs(warm: bool) -> Sample:
        with context.scope() as inner:
            store = Store(inner, 2 * mib * MIB)
            before = host.written_bytes(store.pid)
            sample = write(store.path / "file", warm)
            store.checkpoint()
            written = host.written_bytes(store.pid) - before
            if written < mib * MIB:
                raise BenchError(f"the kernel counted only {written} bytes written by the daemon")
            amplification.samples.append(Sample(written / (mib * MIB)))
            store.remount()
            load.files(context, "verify", store.path / "file", mib=mib)
            return sample

    def on_host(warm: bool) -> Sample:
        with context.scope() as inner:
            path = inner.directory("host") / "file"
            sample = write(path, warm)
            load.files(context, "verify", path, mib=mib)
            return sample

    findings = []
    for warm, suffix in (False, ""), (True, ", memory warmed"):
        rounds = {
            "lapsefs" + suffix: partial(on_lapsefs, warm),
            HOST + suffix: partial(on_host, warm),
        }
        ours, theirs = interleave(rounds, "MiB/s", context.rounds(5 if warm else 3))
        findings.append(Finding(f"against the {HOST}{suffix}", ours, theirs, at_least(0.7)))
    findings.append(Finding("device bytes written", amplification, None, at_most(1.2)))
    return Result(findings, [f"The file has {mib:,} MiB."])


def idle(context: Context) -> Result:
    store = Store(context, 256 * MIB)
    records = load.Records(context, "batch", store.path).populate()
    records.run(context.seconds(0.5), clients=8)
    store.checkpoint()
    time.sleep(context.seconds(1))

    seconds = context.seconds(6)
    cpu_ns, written = host.cpu_ns(store.pid), host.written_bytes(store.pid)
    time.sleep(seconds)
    cpu_percent = (host.cpu_ns(store.pid) - cpu_ns) / (seconds * 1e9) * 100
    written = host.written_bytes(store.pid) - written
    store.remount()
    records.check_all()
    findings = [
        Finding("CPU", Series.of("daemon's CPU", "% of a core", cpu_percent), None, at_most(0.01)),
        Finding("device writes", Series.of("daemon's writes", "bytes", written), None, at_most(0)),
    ]
    return Result(findings, [f"Watched for {seconds:g} s."])


ROWS = (
    Row("cached", "Cached read, stat and open", cached),
    Row("unpack", "Unpacking the system's C headers and syncing", unpack),
    Row("stream", "A large file written in 1 MiB calls, then fsync", stream),
    Row("idle", "An idle mount", idle),
)
