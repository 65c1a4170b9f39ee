"""Runs rows one after another, and writes what they found."""

import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from bench.harness import host, report
from bench.harness.charts import bar_chart
from bench.harness.context import Context, Settings
from bench.harness.process import BenchError, Shell
from bench.harness.results import Result, Row


def _measure(context: Context, row: Row) -> Result:
    """A row that fails does not stop those after it, and leaves them nothing that it touched."""
    try:
        with context.scope() as inner:
            host.sync_file_system(context, context.settings.scratch)
            return row.measure(inner)
    except (BenchError, OSError) as error:
        context.fixtures.clear()
        context.suite_cleanup.close()
        return Result([], error=str(error))


def _run_row(context: Context, row: Row) -> report.Outcome:
    print(report.heading(row), end="\n\n", flush=True)
    start = time.monotonic()
    result = _measure(context, row)
    print(f"{report.details(result)}\n\n({time.monotonic() - start:.0f} s)\n", flush=True)
    return row, result


def _write(folder: Path, name: str, preface: list[str], outcomes: list[report.Outcome]) -> Path:
    charts = {file: svg for _, result in outcomes for file, svg in result.charts.items()}
    panels = {
        row.title: result.series for row, result in outcomes if row.charted and not result.error
    }
    if panels:
        charts[f"{name}.svg"] = bar_chart(f"lapsefs benchmark: {name}", panels)
        preface = [*preface, f"![{name}]({name}.svg)"]
    folder.mkdir(parents=True, exist_ok=True)
    for file, svg in charts.items():
        (folder / file).write_text(svg, encoding="utf-8")
    path = folder / f"{name}.md"
    text = report.document(f"Benchmark: {name}", preface, outcomes)
    path.write_text(text, encoding="utf-8")
    return path


def run(
    rows: Sequence[Row], settings: Settings, shell: Shell, folder: Path, name: str
) -> list[Result]:
    with ExitStack() as cleanup:
        context = Context(settings, shell, cleanup, cleanup)
        if host.file_system_type(context) in ("tmpfs", "ramfs"):
            raise BenchError(
                f"{settings.scratch.parent} is in memory, where nothing is durable; "
                "name a directory on a disk with --scratch"
            )
        preface = [f"Machine: {host.describe(context)}."]
        if settings.quick:
            preface.append("A --quick run: the sizes are reduced, so the verdicts mean little.")
        print(*preface, "", sep="\n")
        outcomes = [_run_row(context, row) for row in rows]
    if len(outcomes) > 1:
        print(report.summary(outcomes))
    print(f"Results: {_write(folder, name, preface, outcomes)}", file=sys.stderr)
    return [result for _, result in outcomes]
