"""A batch, and the system calls that stand for it on ext4.

An operation is a tuple such as ("APPEND", path, first, length). Paths are from the top of the tree.
"""

import os

import client
from machine import Child

from .data import opened
from .process import Process, call, error_of, outcome, pattern, summary


def _encode(code: str, path: str, *rest: int | str) -> client.Op:
    match code, *rest:
        case "READ", offset, length:
            options = {"offset": offset, "length": length}
        case "WRITE", offset, first, length:
            options = {"offset": offset, "data": pattern(first, length)}
        case "PUT" | "APPEND", first, length:
            options = {"data": pattern(first, length)}
        case "TRUNCATE", size:
            options = {"offset": size}
        case "RENAME", target:
            options = {"target": target}
        case _:
            options = {}
    return client.Op(getattr(client, code), path, **options)


def _result(op: client.Op) -> object:
    return summary(op.data) if op.code == client.READ else op.result


@call
def batch(process: Process, *operations: tuple) -> list:
    """The result of each operation, up to the first that fails."""
    ops = [_encode(*operation) for operation in operations]
    with client.Client(process.top) as store:
        verdict = outcome(store.apply, *ops)
    done = next((index for index, op in enumerate(ops) if op.result < 0), len(ops))
    return [*map(_result, ops[:done]), *([verdict] if isinstance(verdict, str) else [])]


def _imitate(top: str, op: client.Op) -> object:
    path = f"{top}/{op.path}"
    write_flags = {client.WRITE: 0, client.APPEND: os.O_APPEND, client.PUT: os.O_CREAT | os.O_TRUNC}
    if op.code in write_flags:
        with opened(path, os.O_WRONLY | write_flags[op.code]) as fd:
            return os.pwrite(fd, op.data, op.offset)
    if op.code == client.READ:
        with opened(path, os.O_RDONLY) as fd:
            return summary(os.pread(fd, len(op.data), op.offset))
    if op.code == client.TRUNCATE:
        os.truncate(path, op.offset)
    elif op.code == client.RENAME:
        os.rename(path, f"{top}/{op.target}")
    else:
        {client.MKDIR: os.mkdir, client.UNLINK: os.unlink, client.RMDIR: os.rmdir}[op.code](path)
    return 0


def _imitate_all(top: str, operations: tuple) -> list:
    results = []
    for operation in operations:
        results.append(outcome(_imitate, top, _encode(*operation)))
        if error_of(results):
            break
    return results


@call
def imitate_batch(process: Process, *operations: tuple) -> list:
    """In a child, since closing a file would drop this process's POSIX locks on it."""
    return Child(_imitate_all, process.top, operations).result()
