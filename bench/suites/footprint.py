"""What a store takes of memory and of its device."""

from bench.harness import host
from bench.harness.context import KIB, MIB, Context
from bench.harness.process import BenchError
from bench.harness.results import Finding, Result, Row, at_most
from bench.harness.stats import Series, figure
from bench.systems import load
from bench.systems.crash import Victim, lapsefs_victim
from bench.systems.load import Records
from bench.systems.store import Store

BYTES_PER_FILE = 400


def _resident_bytes(context: Context, victim: Victim[Store]) -> int:
    """The daemon's memory once it has restored everything after a crash."""
    store = victim.server
    store.options = "recovery=eager"
    victim.restart()
    resident = host.resident_bytes(store.pid)
    if store.number("segments_pending"):
        raise BenchError("the store does not fit within the default memory=; try --quick")
    victim.records.check_all()
    victim.crash_after(context.seconds(0.5))
    return resident


def memory(context: Context) -> Result:
    count = context.scaled(1_000_000, 20_000)
    base = _resident_bytes(context, lapsefs_victim(context, 3, KIB))
    findings = []
    for size in KIB, 100:
        used = _resident_bytes(context, lapsefs_victim(context, count, size)) - base
        allowed = count * (1.1 * size + BYTES_PER_FILE)
        measure = f"{count:,} files of {size:,} bytes"
        subject = Series.of(f"{measure}, above the base", "MiB", used / MIB)
        reference = Series.of(f"{measure}, allowed", "MiB", allowed / MIB)
        findings.append(Finding(measure, subject, reference, at_most(1)))
    note = (
        f"The allowance is 1.1 times the data plus {BYTES_PER_FILE} bytes a file. "
        f"The base, an empty store's daemon, is {figure(base / MIB)} MiB."
    )
    return Result(findings, [note])


def space(context: Context) -> Result:
    count = context.scaled(1_000_000, 20_000)
    victim = lapsefs_victim(context, count, 100)
    store = victim.server
    victim.restart()
    store.checkpoint()
    log = store.number("log_bytes")
    used = store.number("capacity_bytes") - store.number("free_bytes") + log
    note = f"This includes a log of {figure(log / 1e6)} MB."
    victim.records.check_all()
    victim.crash_after(context.seconds(0.5))
    subject = Series.of("device space in use", "MB", used / 1e6)
    return Result([Finding(f"{count:,} files of 100 bytes", subject, None, at_most(400))], [note])


def beyond_memory(context: Context) -> Result:
    limit_mib = context.scaled(128, 32)
    half_mib = 4 * limit_mib
    store = Store(context, 24 * limit_mib * MIB, options=f"memory={limit_mib}M")
    victim = Victim(store, Records(context, "batch", store.path, half_mib * MIB // KIB, KIB))
    peaks = {}

    victim.records.populate()
    load.files(context, "write", store.path / "large", mib=half_mib)
    victim.records.run(context.seconds(2), clients=8)
    peaks["writing"] = host.peak_resident_bytes(store.pid)
    victim.crash_after(context.seconds(1))

    victim.restart()
    victim.records.read_all()
    load.files(context, "verify", store.path / "large", mib=half_mib)
    peaks["reading back"] = host.peak_resident_bytes(store.pid)
    victim.records.check()
    peaks["reading 1,000 scattered files a batch"] = host.peak_resident_bytes(store.pid)

    limit = Series.of("memory=", "MiB", limit_mib)
    findings = [
        Finding(
            f"peak while {phase}, against the limit",
            Series.of(f"peak while {phase}", "MiB", peak / MIB),
            limit,
            at_most(1.25),
        )
        for phase, peak in peaks.items()
    ]
    return Result(findings, [f"{half_mib} MiB in files of 1 KiB, and as much in one file."])


ROWS = (
    Row("memory", "The daemon's memory", memory),
    Row("space", "Device space for small files", space),
    Row("beyond-memory", "A store 8 times its memory limit", beyond_memory),
)
