"""Makes the same random calls on ext4 and on lapsefs, and reports where they differ.

A script is a list of steps, each one call by one of several processes. Steps are made one at a
time, so a script has one right outcome, and ext4 says what it is. A transaction must behave as if
all its calls were made at its commit, so that is when they are made on ext4, or never if it aborts.

    script.py      steps, and their text
    generate.py    a script from a seed
    process.py     a process that makes calls; names.py, data.py, queues.py and live.py hold them
    inner.py       such processes under `lapsefs run`
    batches.py     batches, and the system calls that stand for them
    sides.py       the two file systems, their processes and their transactions
    trial.py       one script on both sides
    difference.py  what a trial finds
    harmless.py    the differences that are allowed
    shrink.py      a short script from one that fails

An ordinary user runs a copy of inner.py and the calls, so they import nothing else of the tests.
"""
