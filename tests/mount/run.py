#!/usr/bin/env python3
"""Runs the tests in this folder, each in a process and a mount namespace of its own."""

import argparse
import collections
import concurrent.futures
import os
import signal
import subprocess
import sys
import tempfile
import time
import unittest
from pathlib import Path

HERE = Path(__file__).resolve().parent
SKIPPED = 77  # the exit status of a test's process


def flatten(suite):
    for item in suite:
        yield from flatten(item) if isinstance(item, unittest.TestSuite) else [item]


def discover():
    """Every test's id. A file that cannot be imported counts as one test, which will fail."""
    for path in sorted(HERE.glob("test_*.py")):
        try:
            module = __import__(path.stem)
        except Exception:
            yield path.stem
        else:
            suite = unittest.defaultTestLoader.loadTestsFromModule(module)
            yield from (test.id() for test in flatten(suite))


def run_here(name):
    # A shell's background job, or nohup, would pass these on as ignored to the programs under test.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for number in signal.SIGHUP, signal.SIGQUIT:
        signal.signal(number, signal.SIG_DFL)
    result = unittest.TestResult()
    unittest.defaultTestLoader.loadTestsFromName(name).run(result)
    for test, trace in result.errors + result.failures:
        print(f"{test}\n{trace}")
    for _, reason in result.skipped:
        print(reason)
    if not result.wasSuccessful() or result.expectedFailures:
        return 1
    return SKIPPED if result.skipped else 0


def run_apart(name, bytecode):
    """Returns a test's verdict, its seconds and its output."""
    start = time.monotonic()
    python = [sys.executable, "-ESu", "-X", "faulthandler", "-X", f"pycache_prefix={bytecode}"]
    done = subprocess.run([*python, __file__, "--here", name], stdin=subprocess.DEVNULL,
                          stdout=subprocess.PIPE, stderr=subprocess.STDOUT, errors="replace",
                          check=False)
    verdict = {0: "passed", SKIPPED: "skipped"}.get(done.returncode, "failed")
    return verdict, time.monotonic() - start, done.stdout


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("filters", nargs="*", metavar="TEXT",
                        help="run only the tests whose file.Class.name holds one of these")
    parser.add_argument("-j", "--jobs", type=int, default=len(os.sched_getaffinity(0)) + 1,
                        help="tests at a time (default: one more than the cores)")
    parser.add_argument("-l", "--list", action="store_true", help="list the tests and stop")
    parser.add_argument("-v", "--verbose", action="store_true", help="show all tests' output")
    parser.add_argument("--here", metavar="ID", help="run one test in this process, to debug it")
    arguments = parser.parse_args()
    if arguments.here:
        return run_here(arguments.here)

    names = [name for name in discover() if any(text in name for text in arguments.filters or [""])]
    if not names:
        parser.error(f"no test matches {' or '.join(arguments.filters)}; --list shows them all")
    if arguments.list:
        print("\n".join(names))
        return 0

    verdicts = collections.defaultdict(list)
    pool = concurrent.futures.ThreadPoolExecutor(arguments.jobs)
    bytecode = tempfile.TemporaryDirectory()  # compiling the modules takes longer than most tests
    try:
        futures = {pool.submit(run_apart, name, bytecode.name): name for name in names}
        for future in concurrent.futures.as_completed(futures):
            verdict, seconds, output = future.result()
            verdicts[verdict].append(futures[future])
            label = "ok" if verdict == "passed" else verdict.upper()
            print(f"{label:7} {seconds:6.2f} s  {futures[future]}", flush=True)
            if output and (verdict != "passed" or arguments.verbose):
                print(output.rstrip(), flush=True)
    finally:
        pool.shutdown(cancel_futures=True)
        bytecode.cleanup()
    for name in sorted(verdicts["failed"]):
        print(f"FAILED  {name}")
    print(", ".join(f"{len(verdicts[v])} {v}" for v in ("passed", "failed", "skipped")))
    return 1 if verdicts["failed"] else 0


if __name__ == "__main__":
    sys.exit(main())
