"""The daemon's instructions for one commit: a cost that a noisy machine hardly moves."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from bench.harness.context import GIB, MIB, Context, wait_until
from bench.harness.process import BenchError, Child
from bench.harness.results import Finding, Result, Row, at_most
from bench.harness.stats import Series
from bench.systems.load import Records
from bench.systems.store import Store, is_mounted

# The log does not wrap, so the count depends little on how many commits a run makes.
LOG_SIZE = 256 * MIB
TARGET = at_most(17_000)


def _mount_under_callgrind(context: Context, store: Store, profiles: Path) -> Child:
    """Counting starts turned off. Valgrind cannot follow io_uring, so the device uses threads.

    On one processor the daemon sleeps while it waits. On more it polls, and the count would
    measure the length of the wait.
    """
    command = context.shell.start(
        *("taskset", "--cpu-list", str(min(os.sched_getaffinity(0)))),
        *("env", "LAPSEFS_IO=threads", "valgrind", "--quiet", "--tool=callgrind"),
        *("--compress-strings=no", "--compress-pos=no"),
        *("--instr-atstart=no", "--separate-threads=yes", f"--callgrind-out-file={profiles}/%p"),
        *(context.program("mount.lapsefs"), store.image, store.path, "-o", "foreground"),
    )
    daemon = context.cleanup.enter_context(command)

    def is_serving() -> bool:
        daemon.require_running()
        return is_mounted(store.path)

    wait_until(is_serving, "the daemon to mount under callgrind")
    store.attach()
    return daemon


@dataclass(frozen=True)
class Count:
    total: float  # for each commit
    in_requests: float  # from libfuse's decoding of each until it waits for the log
    note: str


def _total(profile: str) -> int:
    match = re.search(r"^totals: ([1-9]\d*)$", profile, re.MULTILINE)
    if not match:
        raise BenchError("callgrind counted nothing in the engine's thread")
    return int(match[1])


def _inside(profile: str, function: str) -> int:
    """With all that it calls. It must be a library's function, which cannot have been inlined."""
    calls = re.findall(rf"^cfn={function}\ncalls=.*\n\d+ (\d+)$", profile, re.MULTILINE)
    return sum(map(int, calls))


def _count(context: Context, engine: str, clients: int) -> Count:
    # Valgrind runs one thread at a time, and a daemon under it hangs while the files are being
    # made. So an ordinary daemon makes them, and checks them afterwards.
    store = Store(context, GIB, LOG_SIZE)
    records = Records(context, engine, store.path).populate()
    store.checkpoint()
    store.unmount()

    profiles = context.directory("callgrind")
    daemon = _mount_under_callgrind(context, store, profiles)
    profile = profiles / f"{store.pid}-01"  # the engine's thread is the first
    records.run(context.seconds(1), clients=clients)
    checkpointed = store.number("segments_checkpointed")
    context.shell.run("callgrind_control", "--instr=on", store.pid)
    commits = records.run(context.seconds(3), clients=clients).operations
    context.shell.run("callgrind_control", "--instr=off", store.pid)
    checkpointed = store.number("segments_checkpointed") - checkpointed
    context.shell.run(context.program("umount.lapsefs"), store.path)
    daemon.finish()
    store.kill()

    store.mount()
    records.check_all()
    text = profile.read_text(errors="replace")
    return Count(
        _total(text) / commits,
        _inside(text, "fuse_session_process_buf") / commits,
        f"{engine}: {commits:,} commits, and the checkpoints of {checkpointed:,} segments.",
    )


def instructions(context: Context) -> Result:
    batch = _count(context, "batch", 1)
    queue = _count(context, "queue", 64)
    figures = (
        ("a lone batch, in all", batch.total, TARGET),
        ("of that, serving its request", batch.in_requests, TARGET),
        ("a queued batch with 64 in flight, in all", queue.total, TARGET),
    )
    findings = [
        Finding(measure, Series.of(measure, "instructions", figure), None, target)
        for measure, figure, target in figures
    ]
    return Result(findings, [batch.note, queue.note])


ROWS = (Row("instructions", "The daemon's instructions for one batch commit", instructions),)
