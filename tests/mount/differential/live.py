"""Calls on what the kernel keeps on top of files: locks, mounts, programs, sockets and FIFOs."""

import errno
import fcntl
import os
import socket
import struct
import subprocess
from pathlib import Path

from .data import opened
from .process import Process, call, libc, outcome, summary

PROGRAM = Path("/bin/cat")
MS_RDONLY, MS_BIND = 0x1, 0x1000
FLOCK = struct.Struct("hhqqi4x")
RANGE_TYPES = {"shared": fcntl.F_RDLCK, "exclusive": fcntl.F_WRLCK, "unlock": fcntl.F_UNLCK}
FLOCK_TYPES = {"shared": fcntl.LOCK_SH, "exclusive": fcntl.LOCK_EX, "unlock": fcntl.LOCK_UN}


def _lock(fd: int, kind: str, how: str, start: int, length: int) -> None:
    if kind == "flock":
        fcntl.flock(fd, FLOCK_TYPES[how] | fcntl.LOCK_NB)
    else:
        command = {"posix": fcntl.F_SETLK, "ofd": fcntl.F_OFD_SETLK}[kind]
        fcntl.fcntl(fd, command, FLOCK.pack(RANGE_TYPES[how], os.SEEK_SET, start, length, 0))


@call
def lock(process: Process, slot: int, kind: str, how: str, start: int, length: int) -> None:
    _lock(process.fds[slot], kind, how, start, length)


@call
def test_lock(process: Process, slot: int, kind: str, how: str, start: int, length: int) -> str:
    """Only whether there is a lock in the way: which of several is reported is unspecified."""
    command = {"posix": fcntl.F_GETLK, "ofd": fcntl.F_OFD_GETLK}[kind]
    wish = FLOCK.pack(RANGE_TYPES[how], os.SEEK_SET, start, length, 0)
    found = FLOCK.unpack(fcntl.fcntl(process.fds[slot], command, wish))[0]
    return "free" if found == fcntl.F_UNLCK else "held"


@call
def probe_lock(process: Process, slot: int, kind: str, how: str, start: int, length: int) -> None:
    """Has a new process take a lock on the slot's file and exit, which leaves all as it was."""
    fd = process.fds[slot]
    if (child := os.fork()) == 0:
        try:
            access = fcntl.fcntl(fd, fcntl.F_GETFL) & os.O_ACCMODE
            with opened(f"/proc/self/fd/{fd}", access) as fresh:
                _lock(fresh, kind, how, start, length)
        except OSError as error:
            os._exit(error.errno)
        os._exit(0)
    if number := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]):
        raise OSError(number, "probe")


@call
def mount_tmpfs(process: Process, path: str) -> None:
    """Read-only, since no transaction could take back a change to it."""
    libc("mount", "tmpfs", process.path(path), "tmpfs", MS_RDONLY, "mode=755")


@call
def mount_bind(process: Process, source: str, path: str) -> None:
    libc("mount", process.path(source), process.path(path), None, MS_BIND, None)


@call
def umount(process: Process, path: str) -> None:
    libc("umount2", process.path(path), 0)


@call
def install_program(process: Process, path: str) -> int:
    with opened(process.path(path), os.O_WRONLY | os.O_CREAT | os.O_TRUNC) as fd:
        os.fchmod(fd, 0o777)
        return os.pwrite(fd, PROGRAM.read_bytes(), 0)


@call
def start_program(process: Process, path: str) -> bytes:
    """Leaves it running. A file that steps have scribbled on is not run: it could do anything."""
    path = os.path.join(".", process.path(path))
    with opened(path, os.O_RDONLY) as fd:
        if os.pread(fd, PROGRAM.stat().st_size, 0) != PROGRAM.read_bytes():
            raise OSError(errno.ENOEXEC, "not the program")
    program = subprocess.Popen([PROGRAM.name], executable=path, bufsize=0,
                               stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    process.programs.append(program)
    program.stdin.write(b"running")
    return program.stdout.read(100)


@call
def read_programs(process: Process) -> list:
    return [summary(Path(f"/proc/{program.pid}/exe").read_bytes()) for program in process.programs]


@call
def stop_programs(process: Process) -> None:
    while process.programs:
        with process.programs.pop() as program:
            program.kill()


@call
def listen(process: Process, path: str) -> None:
    outcome(os.unlink, process.path(path))
    listener = socket.socket(socket.AF_UNIX)
    process.listeners.append(listener)
    listener.bind(process.path(path))
    listener.listen(1000)


@call
def stop_listening(process: Process) -> None:
    while process.listeners:
        process.listeners.pop().close()


@call
def connect(process: Process, path: str) -> None:
    with socket.socket(socket.AF_UNIX) as client:
        client.connect(process.path(path))


@call
def find_reader(process: Process, path: str) -> None:
    """ENXIO for a FIFO that nobody has open for reading."""
    with opened(process.path(path), os.O_WRONLY):
        pass
