"""A script's steps. Its text has one a line, and any of them can be left out:

    alice: open(0, '/a/f', 'O_RDWR|O_CREAT', '644')
    root: begin('run')
    inner1: rename('/a', '/b/a', '')
    root: commit()

A path that starts with a slash is from the top of the tree. The number that `open` takes is a slot,
by which the same process names the descriptor later. Mappings have slots of their own.
"""

import ast
from typing import NamedTuple

OUTER = ("root", "alice", "bob")  # live as long as the script, outside any transaction
INNER = ("inner1", "inner2")  # live as long as a transaction, inside it
SURVEYOR = "surveyor"  # reads whole trees; in any other process that would drop POSIX locks


class Step(NamedTuple):
    process: str
    call: str
    arguments: tuple = ()

    def __str__(self) -> str:
        return f"{self.process}: {self.call}({', '.join(map(repr, self.arguments))})"


def parse(text: str) -> list[Step]:
    """The steps in `text`. Blank lines and comments are skipped."""
    steps = []
    for line in map(str.strip, text.splitlines()):
        if line and not line.startswith("#"):
            process, source = line.split(":", 1)
            call = ast.parse(source.strip(), mode="eval").body
            steps.append(Step(process, call.func.id, tuple(map(ast.literal_eval, call.args))))
    return steps
