"""Results as text: tables that are Markdown and line up in a terminal too."""

from collections.abc import Sequence

from bench.harness.results import Finding, Result, Row
from bench.harness.stats import Series, figure

FINDING_COLUMNS = ("measure", "figure", "against", "ratio", "target", "verdict")
SERIES_COLUMNS = ("series", "median", "least to most", "rounds", "p50 µs", "p99 µs", "p99.9 µs")

Outcome = tuple[Row, Result]


def _table(columns: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(columns, *rows)]
    lines = [columns, ["-" * width for width in widths], *rows]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def _finding_cells(finding: Finding) -> list[str]:
    cells = [finding.measure, str(finding.subject), "", "", "", ""]
    unit = f" {finding.subject.unit}"
    if finding.reference is not None:
        unit = "×"
        cells[2:4] = str(finding.reference), figure(finding.value) + unit
    if finding.target is not None:
        cells[4] = f"{finding.target.words} {finding.target.limit:g}{unit}"
        cells[5] = "MISSED" if finding.missed else "met"
    return cells


def _series_cells(series: Series) -> list[str]:
    spread = " to ".join(map(figure, series.spread)) if len(series.samples) > 1 else ""
    latency = [figure(value) for value in series.latency_us] or ["", "", ""]
    return [series.name, str(series), spread, str(len(series.samples)), *latency]


def heading(row: Row) -> str:
    return f"## {row.name}: {row.title}"


def details(result: Result) -> str:
    if result.error:
        return f"FAILED: {result.error}"
    parts = [
        _table(FINDING_COLUMNS, [_finding_cells(finding) for finding in result.findings]),
        _table(SERIES_COLUMNS, [_series_cells(series) for series in result.series]),
        *result.notes,
        *(f"![{name.removesuffix('.svg')}]({name})" for name in result.charts),
    ]
    return "\n\n".join(parts)


def summary(outcomes: Sequence[Outcome]) -> str:
    """Every target on a line of its own, and the count of each verdict."""
    lines = []
    for row, result in outcomes:
        lines += [[row.name, *_finding_cells(one)] for one in result.findings if one.target]
        if result.error:
            lines.append([row.name, row.title, "", "", "", "", "FAILED"])
    verdicts = [line[-1] for line in lines]
    counts = (f"{verdicts.count(word)} {word.lower()}" for word in ("met", "MISSED", "FAILED"))
    return f"{_table(('row', *FINDING_COLUMNS), lines)}\n\n{', '.join(counts)}"


def document(title: str, preface: Sequence[str], outcomes: Sequence[Outcome]) -> str:
    sections = (f"{heading(row)}\n\n{details(result)}" for row, result in outcomes)
    return "\n\n".join([f"# {title}", *preface, summary(outcomes), *sections]) + "\n"
