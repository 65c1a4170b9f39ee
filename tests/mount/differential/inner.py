"""The command of `lapsefs run`: `inner TOP FD[:UID:GID:GROUP...]...`.

It forks a process for each socket. When they have ended, it exits with the status on its input.
"""

import os
import socket
import sys

from . import data, live, names, queues  # noqa: F401 (they register their calls)
from .process import Process


def become(uid: int, gid: int, *groups: int) -> None:
    os.setgroups(groups)
    os.setgid(gid)
    os.setuid(uid)


def main(top: str, *channels: str) -> int:
    for channel in channels:
        fd, *user = map(int, channel.split(":"))
        if os.fork() == 0:
            if user:
                become(*user)
            Process(top).serve(socket.socket(fileno=fd))
            os._exit(0)
        os.close(fd)
    for _ in channels:
        os.wait()
    return int(sys.stdin.readline())


if __name__ == "__main__":
    os._exit(main(*sys.argv[1:]))
