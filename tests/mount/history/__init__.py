"""Histories of concurrent clients, and a check that some serial order explains one.

model.py says what each step does, checker.py looks for the order, and workload.py records a history
on a mount. The first two know nothing of mounts. `python3 -m history FILE` checks a saved history.

A history is a list of entries, saved as one JSON object a line, in any order. It starts from an
empty directory. An entry is a transaction, a batch or one plain call:

    kind     "optimistic", "locking", "read-only", "batch" or "plain"
    start    when its first call was made, and
    end      when its last call returned, on a clock that all clients share
    outcome  "committed", "aborted", or "unknown" if the answer never came (`end` is then ignored)
    commit   its number in the commit order, where the client was told one
    steps    what it did and saw, in order; a plain call has one step

Other keys, such as `client`, are for whoever reads a report. A step has `op`, `path` and the
arguments below. Paths are relative and normalised, and data is a string of one character a byte.
A step that failed has `error`, the name of an errno, in place of its result.

    op        arguments       result
    read      offset, length  the data
    size                      the number of bytes
    exists                    true or false
    list                      the sorted names
    compare   offset, data    (ECANCELED on a mismatch)
    write     offset, data
    put       data
    append    data
    add       offset, amount  the sum, of little-endian int64s
    truncate  length
    mkdir, rmdir, unlink
    rename    target

Whatever steps an aborted entry lists must have seen one state. A recorder leaves them out where
the store does not promise that.
"""

import json


def save(entries, path):
    with open(path, "w", encoding="ascii") as file:
        file.writelines(json.dumps(entry) + "\n" for entry in entries)


def load(path):
    with open(path, encoding="ascii") as file:
        return [json.loads(line) for line in file]
