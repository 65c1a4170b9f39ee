"""Whole jobs that a user would time, on lapsefs, on the host's file system and through bindfs."""

import os
import re
import shutil
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from bench.harness import host
from bench.harness.context import GIB, MIB, Context
from bench.harness.process import BenchError
from bench.harness.results import Finding, Result, Row, at_most
from bench.harness.stats import Sample, Series, interleave
from bench.suites.files import HOST, header_tree
from bench.systems import postgres
from bench.systems.bindfs import bind
from bench.systems.store import Store

SOURCE = Path(__file__).resolve().parents[2]
GIT = ("git", "-c", "user.name=bench", "-c", "user.email=bench@example.org", "-c", "gc.auto=0")


@dataclass(frozen=True)
class Place:
    """An empty directory, and the way to make all that is in it durable."""

    context: Context
    path: Path
    sync: Callable[[], None]

    def timed(self, *commands: tuple[str | Path, ...], stdin: str = "") -> tuple[Sample, str]:
        """Runs the commands and syncs. Also gives what the last one printed."""
        self.sync()
        start = time.monotonic()
        outputs = [self.context.shell.run(*command, stdin=stdin) for command in commands]
        self.sync()
        return Sample(time.monotonic() - start), outputs[-1]


Job = Callable[[Place], Sample]


def _on_lapsefs(context: Context, job: Job) -> Sample:
    with context.scope() as inner:
        store = Store(inner, GIB)
        return job(Place(inner, store.path, store.sync))


def _on_host(context: Context, job: Job, through_bindfs: bool) -> Sample:
    # The tree stays until the row ends: ext4 is slow to reuse inodes that were just freed.
    backing = context.directory("host")
    with context.scope() as inner:
        path = bind(inner, backing) if through_bindfs else backing
        return job(Place(inner, path, partial(host.sync_file_system, inner, backing)))


def _compare(context: Context, job: Job, unit: str = "s") -> Result:
    rounds = {
        "lapsefs": partial(_on_lapsefs, context, job),
        HOST: partial(_on_host, context, job, False),
        "bindfs": partial(_on_host, context, job, True),
    }
    ours, *peers = interleave(rounds, unit, context.rounds(3))
    return Result([Finding(f"against {peer.name}", ours, peer, None) for peer in peers])


def _require(holds: bool, what: str) -> None:
    if not holds:
        raise BenchError(f"wrong data: {what}")


def git(context: Context) -> Result:
    origin = context.directory("origin")
    shutil.copytree(header_tree(context), origin / "tree", symlinks=True)
    for words in ("init",), ("add", "."), ("commit", "-m", "headers"), ("repack", "-ad"):
        context.shell.run(*GIT, "-C", origin, *words)

    def job(place: Place) -> Sample:
        clone = place.path / "clone"
        sample, changes = place.timed(
            (*GIT, "clone", "--no-hardlinks", origin, clone),
            (*GIT, "-C", clone, "status", "--porcelain"),
        )
        _require(changes == "" and (clone / "tree").is_dir(), "the clone differs from its commit")
        return sample

    return _compare(context, job)


def build(context: Context) -> Result:
    folders = context.scaled(("base", "store", "wal", "dev"), ("base",))

    def job(place: Place) -> Sample:
        for folder in folders:
            shutil.copytree(SOURCE / folder, place.path / folder)
        objects = [str(path.relative_to(place.path).with_suffix(".o"))
                   for path in place.path.glob("*/*.c")]
        flags = "-O1 -g -MMD -I. -D_GNU_SOURCE -D_FILE_OFFSET_BITS=64"
        (place.path / "Makefile").write_text(
            f"CFLAGS = {flags}\nall.a: {' '.join(objects)}\n\t$(AR) rcs $@ $^\n"
        )
        sample, _ = place.timed(("make", "-s", f"-j{os.cpu_count()}", "-C", place.path))
        members = context.shell.run("ar", "t", place.path / "all.a").split()
        _require(len(members) == len(objects), "the archive lacks objects")
        return sample

    return _compare(context, job)


def remove(context: Context) -> Result:
    def job(place: Place) -> Sample:
        context.shell.run("cp", "-R", header_tree(context), place.path / "tree")
        sample, _ = place.timed(("rm", "-r", place.path / "tree"))
        _require(not (place.path / "tree").exists(), "the tree is still there")
        return sample

    return _compare(context, job)


def sqlite(context: Context) -> Result:
    rows = context.scaled(3000, 200)
    script = "PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL; CREATE TABLE t(v);\n"
    script += "INSERT INTO t VALUES (randomblob(100));\n" * rows + "SELECT count(*) FROM t;\n"

    def job(place: Place) -> Sample:
        sample, output = place.timed(("sqlite3", "-bail", place.path / "db"), stdin=script)
        _require(output.split() == ["wal", str(rows)], f"SQLite printed {output!r}")
        return sample

    return _compare(context, job)


def pgbench(context: Context) -> Result:
    seconds = max(1, round(context.seconds(4)))

    def job(place: Place) -> Sample:
        with postgres.serving(place.context, place.path / "data") as run_pgbench:
            run_pgbench("--initialize", "--scale=4")
            output = run_pgbench("--client=4", "--protocol=prepared", f"--time={seconds}")
        rate = re.search(r"^tps = ([\d.]+)", output, re.M)
        if not rate:
            raise BenchError(f"pgbench gave no rate: {output}")
        return Sample(float(rate[1]))

    return _compare(context, job, "transactions/s")


def empty_run(context: Context) -> Result:
    store = Store(context, 128 * MIB)
    true = shutil.which("true") or "true"
    repeats = context.scaled(50, 5)
    loop = f'for i in $(seq {repeats}); do "$@" || exit; done'

    def one_round(*prefix: str | Path) -> Sample:
        start = time.monotonic()
        context.shell.run("sh", "-c", loop, "sh", *prefix, true)
        return Sample((time.monotonic() - start) * 1000 / repeats)

    prefix = (context.program("lapsefs"), "run", "-C", store.path, "--")
    rounds = {"lapsefs run": partial(one_round, *prefix), "true": one_round}
    inside, alone = interleave(rounds, "ms", context.rounds(15))
    extra = (ours.value - theirs.value for ours, theirs in zip(inside.samples, alone.samples))
    return Result([
        Finding("against true", inside, alone, None),
        Finding("the difference", Series.of("the difference", "ms", *extra), None, at_most(4.5)),
    ])


ROWS = (
    Row("run-true", "lapsefs run -- true", empty_run),
    Row("git", "git clone and git status of the system's C headers", git),
    Row("build", "A parallel build", build),
    Row("remove", "rm -r of the system's C headers", remove),
    Row("sqlite", "Durable inserts into SQLite", sqlite),
    Row("pgbench", "PostgreSQL under pgbench, 4 clients", pgbench),
)
