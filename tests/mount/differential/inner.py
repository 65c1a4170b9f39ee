"""The command that `lapsefs run` is given."""

import os
import socket
import sys

from . import data, live, names, queues  # noqa: F401 (they register their calls)
from .process import Process


def become(uid: int, gid: int, *groups: int) -> None:
    os.setgroups(groups)
    os.setgid(gid)
    os.setuid(uid)


def main(top: str, *channels: str) -> None:
    """Forks a process for each socket, given as FD or FD:UID:GID:GROUP... When they have ended,
    exits with the status on standard input."""
    for channel in channels:
        fd, *user = map(int, channel.split(":"))
        if os.fork() == 0:
            if user:
                become(*user)
            Process(top).serve(socket.socket(fileno=fd))
            os._exit(0)
        os.close(fd)
    statuses = [os.waitstatus_to_exitcode(os.wait()[1]) for _ in channels]
    if any(statuses):
        print(f"the processes in the run ended with {statuses}", file=sys.stderr, flush=True)
        os._exit(os.EX_SOFTWARE)
    os._exit(int(sys.stdin.readline()))
