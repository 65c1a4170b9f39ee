"""What the tests use of the machine: the build, commands, other users and the mount table."""

import atexit
import collections
import ctypes
import os
import pickle
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import traceback
import unittest
from pathlib import Path

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
SOURCE = Path(__file__).resolve().parents[2]
IS_ROOT = os.geteuid() == 0

# Bare numbers: the tests add no account to the machine.
User = collections.namedtuple("User", "uid gid groups", defaults=[()])
ALICE = User(61001, 61001)
BOB = User(61002, 61002)

Mount = collections.namedtuple("Mount", "path type source options")

MNT_FORCE, MNT_DETACH = 1, 2
_MS_BIND, _MS_REC, _MS_PRIVATE = 1 << 12, 1 << 14, 1 << 18
_CLONE_NEWNS = 1 << 17
_PR_SET_PDEATHSIG, _PR_SET_DUMPABLE = 1, 4

_libc = ctypes.CDLL(None, use_errno=True)


def libc(name, *arguments):
    """Calls a C function that Python lacks, and raises OSError if it returns -1."""
    result = getattr(_libc, name)(*(os.fsencode(a) if isinstance(a, (str, Path)) else a
                                    for a in arguments))
    if result == -1:
        raise OSError(ctypes.get_errno(), f"{name}: {os.strerror(ctypes.get_errno())}")
    return result


def require(condition, what):
    """Skips the test unless `condition` holds. With CI set, nothing may be skipped."""
    if condition:
        return
    if os.environ.get("CI"):
        raise AssertionError(f"this test needs {what}, and CI allows no skipping")
    raise unittest.SkipTest(f"needs {what}")


def require_root():
    require(IS_ROOT, "root")


def require_programs(*names):
    for name in names:
        require(shutil.which(name), f"the program {name}")


def mounts():
    """The mount table, oldest first. Reading it touches no mount."""
    def decode(field):
        return os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda m: bytes([int(m[1], 8)]), field))

    table = []
    for line in Path("/proc/thread-self/mountinfo").read_bytes().splitlines():
        ours, theirs = ([decode(f) for f in half.split(b" ")] for half in line.split(b" - ", 1))
        options = ours[5].split(",") + theirs[2].split(",")
        table.append(Mount(Path(ours[4]), theirs[0], theirs[1], options))
    return table


def force_unmount(folder):
    """Removes every mount at or under `folder`, and fails the calls that wait on one."""
    for mount in reversed(mounts()):
        if not mount.path.is_relative_to(folder):
            continue
        if IS_ROOT:
            _libc.umount2(os.fsencode(mount.path), MNT_FORCE | MNT_DETACH)
        else:
            subprocess.run(["fusermount3", "-uzq", mount.path], check=False)


def _isolate(build):
    """Moves into a mount namespace of our own, and returns the build's path for any user.

    A namespace starts with a copy of every mount, and a copy keeps a daemon alive. So tests that
    run side by side must not see each other's mounts, nor hold on to the machine's own stores.
    """
    if _libc.unshare(_CLONE_NEWNS) != 0:
        return build
    libc("mount", None, "/", None, ctypes.c_ulong(_MS_REC | _MS_PRIVATE), None)
    needed = (SOURCE, build, Path(tempfile.gettempdir()))
    for mount in reversed(mounts()):
        if mount.type == "fuse.lapsefs" and not any(p.is_relative_to(mount.path) for p in needed):
            _libc.umount2(os.fsencode(mount.path), MNT_DETACH)
    if not build.is_dir() or all(folder.stat().st_mode & 1 for folder in build.parents):
        return build
    alias = tempfile.mkdtemp(prefix="lapsefs-build-")
    atexit.register(os.rmdir, alias)
    libc("mount", build, alias, None, ctypes.c_ulong(_MS_BIND), None)
    atexit.register(libc, "umount2", alias, MNT_DETACH)
    return Path(alias)


BUILD = _isolate(Path(os.environ.get("LAPSEFS_BUILD", SOURCE / "build")).resolve())
BIN = BUILD / "bin"
os.environ["PATH"] = os.pathsep.join([str(BIN), os.environ["PATH"], "/usr/sbin", "/sbin"])


def spawn(*command, user=None, env=None, **options):
    """subprocess.Popen, as `user` if given. `env` adds to the environment."""
    env = {**os.environ, **{key: str(value) for key, value in (env or {}).items()}}
    if user:
        require_root()
        options.update(user=user.uid, group=user.gid, extra_groups=list(user.groups))
        options.setdefault("cwd", "/")
    words = [word if isinstance(word, bytes) else str(word) for word in command]
    return subprocess.Popen(words, env=env, **options)


def run(*command, status=0, input=None, text=True, **options):
    """Runs a command to its end, captures its output and insists on `status` (None: any).

    Takes spawn's options, and returns a subprocess.CompletedProcess.
    """
    streams = {"stdin": subprocess.DEVNULL if input is None else subprocess.PIPE,
               "stdout": subprocess.PIPE, "stderr": subprocess.PIPE,
               "errors": "surrogateescape" if text else None}
    with spawn(*command, **{**streams, **options}) as process:
        try:
            out, err = process.communicate(input)
        except BaseException:
            process.kill()
            raise
    if status is not None and process.returncode != status:
        raise AssertionError(f"{process.args} exited with {process.returncode}, not {status}\n"
                             f"{(out or '')[-4000:]}{(err or '')[-4000:]}")
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def wait_until(condition, what, seconds=20):
    """Polls until `condition()` is true, and returns its value."""
    deadline = time.monotonic() + seconds
    pause = 0.001
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s in vain for {what}"
        time.sleep(pause)
        pause = min(pause * 1.5, 0.05)
    return value


class Child:
    """Calls a function in a forked process, as `user` if given. It inherits our descriptors."""

    def __init__(self, function, *arguments, user=None):
        if user:
            require_root()
        self._outcome = tempfile.TemporaryFile()
        sys.stdout.flush()
        self.pid = os.fork()
        if self.pid == 0:
            try:
                pickle.dump(self._call(function, arguments, user), self._outcome)
                self._outcome.flush()
                os._exit(0)
            finally:
                os._exit(1)

    @staticmethod
    def _call(function, arguments, user):
        try:
            if user:
                os.setgroups(list(user.groups))
                os.setgid(user.gid)
                os.setuid(user.uid)
                libc("prctl", _PR_SET_DUMPABLE, 1)  # as after an exec: /proc/self is the user's
            libc("prctl", _PR_SET_PDEATHSIG, int(signal.SIGKILL))
            return function(*arguments), None, None
        except BaseException as error:
            return None, error, traceback.format_exc()

    def result(self):
        """Waits, then returns what the function returned or raises what it raised."""
        with self._outcome:
            status = self._reap()
            assert status == 0, f"the child process ended with status {status}"
            self._outcome.seek(0)
            value, error, trace = pickle.load(self._outcome)
        if error:
            raise error from ChildProcessError(trace)
        return value

    def kill(self):
        """kill -9, unless the child has already been waited for. Its outcome is dropped."""
        if not self._outcome.closed:
            self._outcome.close()
            os.kill(self.pid, signal.SIGKILL)
            self._reap()

    def require_running(self):
        """Fails, with what the function raised if it did, unless the child is still at work."""
        if os.waitid(os.P_PID, self.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT):
            raise AssertionError(f"the child process ended early, and returned {self.result()!r}")

    def stop(self):
        """kill -9 of a child that must still be at work."""
        self.require_running()
        self.kill()

    def _reap(self):
        return os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])


def as_user(user, function, *arguments):
    """Returns what `function(*arguments)` gives, or raises what it raises, when `user` calls it."""
    return Child(function, *arguments, user=user).result()
