"""The daemon's instructions for one commit: a cost that a noisy machine hardly moves."""

import re
from pathlib import Path

from bench.harness.context import GIB, MIB, Context, wait_until
from bench.harness.process import BenchError, Child
from bench.harness.results import Finding, Result, Row
from bench.harness.stats import Series
from bench.systems.load import Records
from bench.systems.store import Store, is_mounted

# The log does not wrap, so the count depends little on how many commits a run makes.
LOG_SIZE = 256 * MIB


def _mount_under_callgrind(context: Context, store: Store, profiles: Path) -> Child:
    """Counting starts turned off. Valgrind cannot follow io_uring, so the device uses threads."""
    command = context.shell.start(
        *("env", "LAPSEFS_IO=threads", "valgrind", "--quiet", "--tool=callgrind"),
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


def _total(profile: Path) -> int:
    match = re.search(r"^totals: ([1-9]\d*)$", profile.read_text(errors="replace"), re.MULTILINE)
    if not match:
        raise BenchError("callgrind counted nothing in the engine's thread")
    return int(match[1])


def instructions(context: Context) -> Result:
    # Valgrind runs one thread at a time, and a daemon under it hangs while the files are being
    # made. So an ordinary daemon makes them, and checks them afterwards.
    store = Store(context, GIB, LOG_SIZE)
    records = Records(context, "batch", store.path).populate()
    store.checkpoint()
    store.unmount()

    profiles = context.directory("callgrind")
    daemon = _mount_under_callgrind(context, store, profiles)
    profile = profiles / f"{store.pid}-01"  # the engine's thread is the first
    records.run(context.seconds(1))
    checkpointed = store.number("segments_checkpointed")
    context.shell.run("callgrind_control", "--instr=on", store.pid)
    commits = records.run(context.seconds(3)).operations
    context.shell.run("callgrind_control", "--instr=off", store.pid)
    checkpointed = store.number("segments_checkpointed") - checkpointed
    context.shell.run(context.program("umount.lapsefs"), store.path)
    daemon.finish()
    store.kill()

    store.mount()
    records.check_all()
    subject = Series.of("the engine's thread", "instructions", _total(profile) / commits)
    note = f"This is over {commits:,} commits, and the checkpoints of {checkpointed:,} segments."
    return Result([Finding("for each commit", subject, None, None)], [note])


ROWS = (Row("instructions", "The daemon's instructions for one batch commit", instructions),)
