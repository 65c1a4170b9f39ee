"""Checks a saved history. Exits 1, with the reason, if no serial order explains it."""

import argparse
import sys

from . import load
from .checker import Violation, check

parser = argparse.ArgumentParser(prog="python3 -m history", description=__doc__)
parser.add_argument("file", help="one JSON entry a line")
try:
    print(f"{len(check(load(parser.parse_args().file)))} entries are in a serial order")
except Violation as violation:
    sys.exit(str(violation))
