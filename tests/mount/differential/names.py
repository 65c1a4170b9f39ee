"""Calls on names, attributes and working directories, and the survey of a whole tree."""

import os
import stat
import time
from pathlib import Path

from .data import read_sparsely
from .process import Process, bits, call, libc, outcome, summary

AT_FDCWD = -100
CLOCK_REALTIME_COARSE = 5
EXPLICIT_NS = 10**18  # steps set only times before this, and the clock gives only later ones
RENAME_FLAGS = {"RENAME_NOREPLACE": 1, "RENAME_EXCHANGE": 2}
# Version 2, effective, and CAP_NET_RAW permitted.
CAPABILITY = bytes.fromhex("01000002 00200000 00000000 00000000 00000000")


def _target(process: Process, file: str | int) -> str | int:
    """These calls take a path or a slot."""
    return process.fds[file] if isinstance(file, int) else process.path(file)


def _attributes(info: os.stat_result) -> dict[str, object]:
    kind = "directory " if stat.S_ISDIR(info.st_mode) else ""
    return {"mode": stat.filemode(info.st_mode), "uid": info.st_uid, "gid": info.st_gid,
            kind + "links": info.st_nlink, kind + "size": info.st_size,
            "mtime": info.st_mtime_ns if info.st_mtime_ns < EXPLICIT_NS else "from the clock"}


@call
def stat_(process: Process, file: str | int) -> dict:
    return _attributes(os.stat(_target(process, file)))


@call
def lstat(process: Process, path: str) -> dict:
    return _attributes(os.lstat(process.path(path)))


@call
def access(process: Process, path: str, mode: str) -> None:
    libc("access", process.path(path), bits(mode, vars(os)))


@call
def listdir(process: Process, file: str | int) -> list:
    with os.scandir(_target(process, file)) as entries:
        return sorted(entry.name + "/" * entry.is_dir(follow_symlinks=False) for entry in entries)


@call
def mkdir(process: Process, path: str, mode: str) -> None:
    os.mkdir(process.path(path), int(mode, 8))


@call
def mkfifo(process: Process, path: str) -> None:
    os.mkfifo(process.path(path))


@call
def rmdir(process: Process, path: str) -> None:
    os.rmdir(process.path(path))


@call
def unlink(process: Process, path: str) -> None:
    os.unlink(process.path(path))


@call
def rename(process: Process, old: str, new: str, flags: str) -> None:
    libc("renameat2", AT_FDCWD, process.path(old), AT_FDCWD, process.path(new),
         bits(flags, RENAME_FLAGS))


@call
def link(process: Process, old: str, new: str) -> None:
    os.link(process.path(old), process.path(new), follow_symlinks=False)


@call
def symlink(process: Process, target: str, path: str) -> None:
    assert not target.startswith("/") and ".." not in target, "it could lead out of the tree"
    os.symlink(target, process.path(path))


@call
def readlink(process: Process, path: str) -> str:
    return "to " + os.readlink(process.path(path))


@call
def chmod(process: Process, file: str | int, mode: str) -> None:
    os.chmod(_target(process, file), int(mode, 8))


@call
def chown(process: Process, file: str | int, uid: int, gid: int) -> None:
    os.chown(_target(process, file), uid, gid)


@call
def umask(_: Process, mask: str) -> None:
    os.umask(int(mask, 8))


@call
def utime(process: Process, file: str | int, seconds: int | None) -> None:
    os.utime(_target(process, file), None if seconds is None else (seconds, seconds))


@call
def setxattr(process: Process, file: str | int, name: str, length: int, flags: str) -> None:
    value = CAPABILITY if name == "security.capability" else b"v" * length
    os.setxattr(_target(process, file), name, value, bits(flags, vars(os)))


@call
def getxattr(process: Process, file: str | int, name: str) -> str:
    return summary(os.getxattr(_target(process, file), name))


@call
def listxattr(process: Process, file: str | int) -> list:
    return sorted(os.listxattr(_target(process, file)))


@call
def removexattr(process: Process, file: str | int, name: str) -> None:
    os.removexattr(_target(process, file), name)


@call
def chdir(process: Process, file: str | int) -> None:
    os.chdir(_target(process, file))


@call
def getcwd(process: Process) -> str:
    return os.getcwd().removeprefix(process.top) or "/"


@call
def can_start_run(process: Process) -> bool:
    """Whether the working directory is one that `lapsefs run` is meant to work from."""
    path = os.getcwd()
    return (os.path.samefile(path, ".") and os.access(path, os.R_OK | os.X_OK)
            and os.stat(path).st_dev == os.stat(process.top).st_dev)


def _content(path: str) -> str:
    with open(path, "rb", buffering=0) as file:
        return read_sparsely(file.fileno())


def _describe(path: str, info: os.stat_result, since_ns: int) -> dict[str, object]:
    facts = _attributes(info)
    facts["mtime is new"] = info.st_mtime_ns > since_ns
    facts["ctime is new"] = info.st_ctime_ns > since_ns
    facts["xattrs"] = {name: summary(os.getxattr(path, name, follow_symlinks=False))
                       for name in os.listxattr(path, follow_symlinks=False)}
    if stat.S_ISREG(info.st_mode):
        facts["content"] = outcome(_content, path)
    elif stat.S_ISLNK(info.st_mode):
        facts["content"] = os.readlink(path)
    return facts


def _pass_time() -> int:
    """An instant after every timestamp so far, and before all to come, even from a coarse clock."""
    now = time.time_ns()
    while time.clock_gettime_ns(CLOCK_REALTIME_COARSE) <= now:
        time.sleep(0.001)
    return now


@call
def survey(process: Process) -> dict:
    """Every file, and which have changed since the last survey, as an incremental backup asks."""
    facts, first_names = {}, {}

    def visit(name: str) -> None:
        path = process.top + name
        info = os.lstat(path)
        facts[name or "/"] = _describe(path, info, process.surveyed_ns)
        facts[name or "/"]["same as"] = first_names.setdefault((info.st_dev, info.st_ino), name)
        if stat.S_ISDIR(info.st_mode):
            for child in sorted(os.listdir(path)):
                visit(f"{name}/{child}")

    visit("")
    process.surveyed_ns = _pass_time()
    return facts


@call
def leave_mark(process: Process) -> None:
    """Changes a file that no step names."""
    Path(process.path("/mark")).write_bytes(b"x")
