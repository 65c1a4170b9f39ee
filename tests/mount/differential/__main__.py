"""Makes the same random calls on ext4 and on lapsefs. Exits 1 if they differ. Needs root."""

import argparse
import collections
import signal
import sys
from pathlib import Path

import machine

from . import shrink, sides, trial
from .generate import TOPICS, generate
from .script import parse


def read_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python3 -m differential", description=__doc__)
    parser.add_argument("--seed", type=int, default=1, help="the first seed (default: 1)")
    parser.add_argument("--seeds", type=int, default=1, help="how many to try (default: 1)")
    parser.add_argument("--script", type=Path, help="play the steps in this file instead")
    parser.add_argument("--topics", nargs="+", default=sorted(TOPICS), choices=sorted(TOPICS),
                        metavar="TOPIC", help="draw calls from only some of: %(choices)s")
    parser.add_argument("--shrink", type=float, default=shrink.SHRINK_SECONDS, metavar="SECONDS",
                        help="how long to spend on shrinking a failure (default: %(default)s)")
    parser.add_argument("--keep-going", action="store_true", help="go on after a failure")
    parser.add_argument("-v", "--verbose", action="store_true", help="count the calls compared")
    arguments = parser.parse_args()
    if not machine.IS_ROOT:
        parser.error("it mounts a loop device and acts as several users; run it as root")
    return arguments


def main() -> int:
    arguments = read_arguments()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it cleans up
    if arguments.script:
        scripts = [(str(arguments.script), parse(arguments.script.read_text()))]
    else:
        scripts = ((f"seed {seed}", generate(seed, set(arguments.topics)))
                   for seed in range(arguments.seed, arguments.seed + arguments.seeds))
    counts, played, failures = collections.Counter(), 0, 0
    with sides.workshop() as workshop:
        for name, script in scripts:
            played += 1
            if mismatch := trial.run(workshop, script, counts):
                failures += 1
                report = shrink.explain(workshop, script, mismatch, arguments.shrink)
                print(f"# {name}\n{report}\n", flush=True)
                if not arguments.keep_going:
                    break
    if arguments.verbose:
        print(*(f"# {count:8} {what}" for what, count in sorted(counts.items())), sep="\n")
    print(f"# {failures} of {played} scripts differ")
    return 1 if failures else 0


sys.exit(main())
