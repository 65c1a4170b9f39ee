"""The two file systems under comparison, the processes on each, and their transactions."""

import contextlib
import os
import pickle
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import client
import machine
from machine import BIN, Child
from store import Store

from . import batches, inner  # noqa: F401 (they register the calls)
from .process import Process, call, libc, outcome
from .script import INNER, OUTER, SURVEYOR

STAFF = 61077
ALICE, BOB = machine.ALICE._replace(groups=(STAFF,)), machine.BOB
USERS = {"root": None, "alice": ALICE, "bob": BOB}

SIZE = "256M"
PATIENCE_SECONDS = 40
SILENCE = "no answer"
PR_SET_PDEATHSIG, PR_SET_DUMPABLE = 1, 4


class Kind(NamedTuple):
    """A way to make a transaction. `users` are those of its two processes; the first begins it."""
    is_run: bool
    users: tuple[str, str]
    options: tuple[str, ...] = ()
    depth: int = 1


KINDS = {
    "run": Kind(True, ("root", "alice")),
    "locking run": Kind(True, ("root", "bob"), ("--locking",)),
    "alice's run": Kind(True, ("alice", "alice")),
    "nested run": Kind(True, ("root", "alice"), depth=2),
    "nested alice's run": Kind(True, ("alice", "alice"), depth=2),
    "view": Kind(False, ("root", "root")),
    "alice's view": Kind(False, ("alice", "alice")),
}


class Remote:
    """Our end of the socket to a Process. Pass `far` on, and then close it."""

    def __init__(self) -> None:
        self._near, self.far = socket.socketpair()
        self._near.settimeout(PATIENCE_SECONDS)
        self._stream = self._near.makefile("rb")
        self.child = None

    def ask(self, name: str, *arguments: object) -> object:
        try:
            self._near.sendall(pickle.dumps((name, arguments)))
            answer = pickle.load(self._stream)
        except (OSError, EOFError):
            return SILENCE
        if isinstance(answer, Exception):
            raise answer
        return answer

    def end(self) -> None:
        self.ask("stop_programs")
        with self._near, self._stream, contextlib.suppress(OSError):
            self._near.sendall(pickle.dumps(None))
        if self.child:
            self.child.kill()


def fork(process: Process, user: str, cwd: str) -> Remote:
    def serve() -> None:
        os.chdir(cwd)
        os.umask(0)
        if identity := USERS[user]:
            inner.become(identity.uid, identity.gid, *identity.groups)
            libc("prctl", PR_SET_DUMPABLE, 1)
            libc("prctl", PR_SET_PDEATHSIG, signal.SIGKILL.value)
        process.serve(remote.far)

    remote = Remote()
    with remote.far:
        remote.child = Child(serve)
    return remote


class Side:
    """A tree, and the processes that work on it."""

    def __init__(self, top: Path):
        self.top = str(top)
        top.mkdir(exist_ok=True)
        top.chmod(0o777)
        self.processes = {name: fork(Process(self.top), name, self.top) for name in OUTER}
        self.processes[SURVEYOR] = fork(Process(self.top), "root", "/")

    def ask(self, process: str, name: str, *arguments: object) -> object:
        return self.processes[process].ask(name, *arguments)

    def start_directory(self, kind: Kind, at_top: bool) -> str:
        """A run inherits the very directory that its caller is in, whatever has become of it."""
        return self.top if at_top else f"/proc/{self.processes[kind.users[0]].child.pid}/cwd"

    def end(self, *names: str) -> None:
        for name in names:
            if name in self.processes:
                self.processes.pop(name).end()

    def unmount_inside(self) -> None:
        """A mount can hide an older or a newer one, so this goes round until all are gone."""
        while paths := self.mount_points():
            if not any([outcome(libc, "umount2", self.top + path, machine.MNT_DETACH) == 0
                        for path in paths]):
                raise AssertionError(f"cannot unmount {paths}")

    def mount_points(self) -> list[str]:
        return [str(mount.path).removeprefix(self.top) for mount in machine.mounts()
                if str(mount.path).startswith(self.top + "/")]


class Ext4(Side):
    def start_inner(self, kind: Kind, at_top: bool) -> None:
        cwd = self.start_directory(kind, at_top or not kind.is_run)
        for name, user in zip(INNER, kind.users):
            self.processes[name] = fork(Process(self.top), user, cwd)

    def close(self) -> None:
        self.end(*self.processes)
        self.unmount_inside()
        shutil.rmtree(self.top)


@call
def begin_view(process: Process) -> Path:
    process.transaction = client.Client(process.top).begin()
    return process.transaction.path


@call
def end_view(process: Process, commit: bool) -> None:
    if commit:
        process.transaction.commit()
    process.transaction.abort()


class Lapsefs(Side):
    def __init__(self, store: Store, command: list):
        self.store, self._command, self._run = store, command, None
        super().__init__(store.dir)

    def begin(self, kind: Kind, at_top: bool) -> str:
        """Returns "ok", or why it could not."""
        if kind.is_run:
            return self._begin_run(kind, self.start_directory(kind, at_top))
        self.processes["owner"] = fork(Process(self.top), kind.users[0], "/")
        if not isinstance(view := self.ask("owner", "begin_view"), Path):
            return view
        for name, user in zip(INNER, kind.users):
            self.processes[name] = fork(Process(str(view)), user, str(view))
        return "ok"

    def _begin_run(self, kind: Kind, cwd: str) -> str:
        remotes, channels = {name: Remote() for name in INNER}, []
        for remote, name in zip(remotes.values(), kind.users):
            user = USERS[name] if name != kind.users[0] else None
            ids = [user.uid, user.gid, *user.groups] if user else []
            channels.append(":".join(map(str, [remote.far.fileno(), *ids])))
        runs = [BIN / "lapsefs", "run", *kind.options, "--"] * kind.depth
        self._run = machine.spawn(
            *runs, *self._command, self.top, *channels,
            user=USERS[kind.users[0]], cwd=cwd, umask=0, text=True, stdin=subprocess.PIPE,
            stderr=subprocess.PIPE, pass_fds=[remote.far.fileno() for remote in remotes.values()])
        for remote in remotes.values():
            remote.far.close()
        self.processes.update(remotes)
        has_begun = self.ask(INNER[0], "umask", "0") != SILENCE
        return "ok" if has_begun else self.finish(commit=True)

    def finish(self, commit: bool) -> str:
        """Returns "ok" if it went as asked. A view ends while its files are open and mapped."""
        if not self._run:
            verdict = self.ask("owner", "end_view", commit)
            self.end(*INNER, "owner")
            return verdict
        self.end(*INNER)
        run, self._run, status = self._run, None, 0 if commit else 1
        try:
            message = run.communicate(f"{status}\n", PATIENCE_SECONDS)[1].strip()
        except subprocess.TimeoutExpired:
            run.kill()
            return SILENCE
        return "ok" if run.returncode == status else f"exit {run.returncode}: {message}"

    def close(self) -> None:
        """Kills the daemon first, if a failure has left it running, to free any call on it."""
        if self.store.daemon:
            self.store.daemon.kill()
            machine.force_unmount(self.store.dir)
            self.store.daemon.wait()
        if self._run:
            self.finish(commit=False)
        self.end(*self.processes)
        shutil.rmtree(self.store.folder)


class Workshop:
    """What all trials share: a folder, ext4 on a loop device, and the command for runs."""

    def __init__(self, folder: Path):
        self.folder = folder
        self.options = ""  # for mounting lapsefs
        image, self._ext4 = folder / "ext4.img", folder / "ext4"
        self._ext4.mkdir()
        machine.run("mkfs.ext4", "-q", "-b", "4096", "-I", "256", image, SIZE)
        machine.run("mount", "-o", "loop,noatime", image, self._ext4)
        self._command = self._install_command()

    def _install_command(self) -> list:
        """An ordinary user may be unable to reach the source, or the Python that runs it."""
        package = shutil.copytree(Path(__file__).parent, self.folder / "code" / __package__)
        machine.run("chmod", "-R", "a+rX", package.parent)
        python = shutil.which("python3", path=os.defpath) or sys.executable
        machine.run(python, "-I", "-m", "compileall", "-q", package)
        return [python, "-ISc", f"import sys; sys.path.append({str(package.parent)!r}); "
                                f"from {__package__} import inner; inner.main(*sys.argv[1:])"]

    @contextlib.contextmanager
    def sides(self) -> Iterator[tuple[Ext4, Lapsefs]]:
        """Two empty trees."""
        with contextlib.closing(Ext4(self._ext4 / "trial")) as ext4:
            store = Store(self.folder / "store", SIZE).mount(self.options)
            with contextlib.closing(Lapsefs(store, self._command)) as lapsefs:
                yield ext4, lapsefs


@contextlib.contextmanager
def workshop(parent: Path | None = None) -> Iterator[Workshop]:
    with tempfile.TemporaryDirectory(prefix="lapsefs-differential-", dir=parent) as name:
        folder = Path(name).resolve()
        folder.chmod(0o755)
        try:
            yield Workshop(folder)
        finally:
            machine.force_unmount(folder)
