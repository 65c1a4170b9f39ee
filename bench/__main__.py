"""Measures lapsefs against its targets and its peers.

Exits with 1 if a row could not be measured or its data was wrong. A missed target is only
reported, unless --strict is given.
"""

import argparse
import math
import signal
import sys
import tempfile
from pathlib import Path

from bench.harness import runner
from bench.harness.context import Settings
from bench.harness.process import BenchError, Shell
from bench.harness.results import Row
from bench.suites import SUITES


def count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("give 1 or more")
    return int(text)


def seconds(text: str) -> float:
    if not 0.1 <= float(text) < math.inf:
        raise argparse.ArgumentTypeError("give 0.1 or more")
    return float(text)


def make_parser() -> argparse.ArgumentParser:
    listing = "\n".join(
        "\n".join([f"{suite.name}:", *(f"  {row.name:<20}{row.title}" for row in suite.rows), ""])
        for suite in SUITES
    )
    parser = argparse.ArgumentParser(
        "python3 -m bench",
        description=__doc__,
        epilog=listing,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("names", nargs="+", metavar="NAME", help="a suite or a row, from the list below")
    add("--build", type=Path, default="build", metavar="DIR", help="make's BUILD (default: build)")
    add("--scratch", type=Path, metavar="DIR", help="on the disk to test (default: BUILD/bench)")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help="small sizes and one short round")
    size.add_argument("--large", action="store_true", help="restart-files from 1 to 10 million")
    add("--rounds", type=count, metavar="N", help="rounds of each contender")
    add("--seconds", type=seconds, metavar="S", help="length of each timed window")
    add("--strict", action="store_true", help="exit with 1 on a missed target too")
    add("--verbose", action="store_true", help="show every command")
    return parser


def select_rows(parser: argparse.ArgumentParser, names: list[str]) -> list[Row]:
    known = {suite.name: suite.rows for suite in SUITES}
    known |= {row.name: (row,) for suite in SUITES for row in suite.rows}
    for name in names:
        if name not in known:
            parser.error(f"there is no suite or row '{name}'; --help lists them")
    return list(dict.fromkeys(row for name in names for row in known[name]))


def measure(arguments: argparse.Namespace, rows: list[Row]) -> bool:
    build: Path = arguments.build.resolve()
    parent: Path = (arguments.scratch or build / "bench").resolve()
    name = arguments.names[0] if len(arguments.names) == 1 else "rows"
    # Only a whole suite at full size goes where `make bench-docs` looks.
    altered = arguments.quick or arguments.rounds or arguments.seconds
    whole = not altered and any(suite.name == name for suite in SUITES)
    folder = build / "bench" if whole else build / "bench" / "partial"
    parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="scratch-", dir=parent) as scratch:
        settings = Settings(
            build=build,
            scratch=Path(scratch),
            quick=arguments.quick,
            large=arguments.large,
            rounds=arguments.rounds,
            seconds=arguments.seconds,
        )
        results = runner.run(rows, settings, Shell(arguments.verbose), folder, name)
    missed = any(finding.missed for result in results for finding in result.findings)
    return not any(result.error for result in results) and not (arguments.strict and missed)


def main() -> int:
    parser = make_parser()
    arguments = parser.parse_intermixed_args()
    rows = select_rows(parser, arguments.names)
    for ending in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, signal.default_int_handler)  # Unwinds, so nothing stays mounted.
    try:
        return 0 if measure(arguments, rows) else 1
    except (BenchError, OSError) as error:
        print(f"bench: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())
