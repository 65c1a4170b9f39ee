"""Transactions beside what the kernel has on top of the store: mounts, programs and sockets."""

import ctypes
import errno
import os
import shutil
import socket
import subprocess
import sys

import harness
import transacting
from client import APPEND, EXCHANGE, PUT, READ, READ_ONLY, RENAME, RMDIR, UNLINK, WRITE, Op
from harness import ALICE, BIN, run
from transacting import contents

MS_BIND, MS_REC = 1 << 12, 1 << 14


class Mounts(transacting.TestCase):
    files = {"a/m": None, "a/f": b"f", "x/y": None, "conf": b"under"}

    def setUp(self):
        super().setUp()
        harness.require_root()

    def tmpfs(self, name):
        run("mount", "-t", "tmpfs", "none", self.root / name)
        self.addCleanup(self.unmount_all)
        (self.root / name / "data").write_text(name)

    def unmount_all(self):
        for mount in reversed(harness.mounts()):
            if self.root in mount.path.parents:
                run("umount", mount.path)

    def test_mount_follows_a_directory_that_a_commit_moves(self):
        self.tmpfs("a/m")
        self.store.run("mv", "a", "b")
        self.assertIn(self.root / "b/m", [mount.path for mount in harness.mounts()])
        self.apply(Op(RENAME, "b", target="x/y/c"))
        self.store.run("sh", "-ec", "mv x/y/c d; rm -r x; mkdir -p x/y")
        self.assertEqual(contents(self.root),
                         {"d/m/data": b"a/m", "d/f": b"f", "x/y": None, "conf": b"under"})

    def test_mounts_follow_an_exchange_under_readers(self):
        harness.require(tuple(map(int, os.uname().release.split(".")[:2])) >= (6, 2),
                        "a kernel that can expire a name, as Linux 6.2 can")
        self.tmpfs("a/m")
        self.tmpfs("x/y")

        def look():
            while True:
                for name in "a/f", "x/f":
                    os.access(self.root / name, os.F_OK)
        reader = self.child(look)
        for _ in range(201):
            self.apply(Op(RENAME, "a", target="x", flags=EXCHANGE))
        reader.stop()
        self.assertEqual([(self.root / name / "data").read_text() for name in ("x/m", "a/y")],
                         ["a/m", "x/y"])

    def test_mount_in_another_namespace_follows_too(self):
        other = self.spawn("unshare", "-m", "sh", "-ec", "mount -t tmpfs none a/m; echo kept > "
                           "a/m/data; echo; read go; cat b/m/data", cwd=self.root,
                           stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        other.stdout.readline()
        self.store.run("mv", "a", "b")
        self.assertEqual(other.communicate("\n")[0], "kept\n")

    def test_mount_point_cannot_be_removed_moved_or_replaced(self):
        self.tmpfs("a/m")
        run("mount", "--bind", self.root / "a/m/data", self.root / "conf")
        contents(self.root)  # the first read changes a time on the tmpfs
        with self.assertUnchanged():
            for op in (Op(RMDIR, "a/m"), Op(RENAME, "a/m", target="n"), Op(UNLINK, "conf"),
                       Op(RENAME, "x/y", target="a/m"), Op(RENAME, "a/f", target="conf")):
                with self.subTest(op.path), self.assertErrno(errno.EBUSY):
                    self.apply(op)
            with self.assertErrno(errno.EBUSY):
                (self.begin() / "a/m").rmdir()
            self.assertIn("busy", self.store.run("rmdir", "a/m", status=1).stderr)

    def test_nothing_is_read_or_written_beneath_a_mount(self):
        self.tmpfs("a/m")
        run("mount", "--bind", self.root / "a/m/data", self.root / "conf")
        for op in Op(PUT, "a/m/new", b"x"), Op(PUT, "conf", b"x"), Op(READ, "conf", length=9):
            with self.subTest(op.path), self.assertErrno(errno.EXDEV):
                self.apply(op)
        with self.assertErrno(errno.EXDEV):
            (self.begin() / "a/m/new").touch()
        self.assertEqual((self.begin(READ_ONLY) / "conf").read_bytes(), b"under")
        self.unmount_all()
        self.apply(Op(PUT, "a/m/new", b"x"))

    def test_run_starts_where_a_bind_mounts_source_lies_beneath_another_mount(self):
        run("mount", "--bind", self.root / "x/y", self.root / "a/m")
        self.tmpfs("x")
        self.store.run("touch", "a/m/new")
        self.assertEqual(os.listdir(self.root / "a/m"), ["new"])

    def test_mount_points_are_those_of_the_callers_namespace(self):
        def remove():
            harness.libc("unshare", 1 << 17)
            run("mount", "-t", "tmpfs", "none", self.root / "a/m")
            self.apply(Op(RMDIR, "a/m"))
        with self.assertErrno(errno.EBUSY):
            self.child(remove).result()

    def test_callers_many_mounts_do_not_hold_up_the_daemon(self):
        def mount_and_apply():
            harness.libc("unshare", 1 << 17)
            run("mount", "--make-rprivate", "/")
            for _ in range(14):  # each doubles them
                harness.libc("mount", str(self.root / "x"), str(self.root / "x/y"), None,
                             ctypes.c_ulong(MS_BIND | MS_REC), None)
            before = daemon_seconds()
            self.apply(Op(PUT, "new"))
            return daemon_seconds() - before

        def daemon_seconds():
            with open(f"/proc/{self.store.pid}/stat") as stat:
                return int(stat.read().rpartition(")")[2].split()[11]) / os.sysconf("SC_CLK_TCK")
        self.assertLess(self.child(mount_and_apply).result(), 1)

    def test_mount_that_is_made_during_a_run_stops_its_commit(self):
        process = self.spawn(BIN / "lapsefs", "run", "--", "sh", "-c", "rmdir a/m; echo; cat",
                             cwd=self.root, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                             stderr=subprocess.PIPE, text=True)
        process.stdout.readline()
        self.tmpfs("a/m")
        self.assertIn("a/m: something has been mounted on it", process.communicate()[1])
        self.assertEqual(process.returncode, 125)
        self.assertEqual((self.root / "a/m/data").read_text(), "a/m")


class Programs(transacting.TestCase):
    def setUp(self):
        super().setUp()
        shutil.copy(shutil.which("cat"), self.root / "prog")
        shutil.copy(shutil.which("true"), self.root / "other")

    def start(self):
        return self.spawn(self.root / "prog", stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def assertWorks(self, program):
        self.assertEqual((program.communicate(b"alive")[0], program.returncode), (b"alive", 0))

    def test_cp_f_replaces_a_running_program_as_it_does_outside(self):
        program = self.start()
        self.assertIn("Text file busy", self.store.run("cp", "other", "prog", status=1).stderr)
        self.store.run("cp", "-f", "other", "prog")
        self.assertWorks(program)
        self.assertEqual((self.root / "prog").read_bytes(), (self.root / "other").read_bytes())

    def test_batch_or_view_cannot_write_to_a_running_program(self):
        program = self.start()
        for op in Op(PUT, "prog", b"x"), Op(WRITE, "prog", b"x", offset=9000), Op(APPEND, "prog", b"x"):
            with self.subTest(op.code), self.assertErrno(errno.ETXTBSY):
                self.apply(op)
        with self.assertErrno(errno.ETXTBSY):
            transacting.write_at(self.begin() / "prog", 9000, b"x")
        self.store.run("sh", "-ec", "chmod 700 prog; touch prog; ln prog again; mv prog moved")
        self.assertWorks(program)

    def test_program_that_starts_during_the_transaction_stops_its_commit(self):
        transaction = self.begin()
        shutil.copyfile(self.root / "other", transaction / "prog")
        program = self.start()
        with self.assertErrno(errno.ETXTBSY) as caught:
            transaction.commit()
        self.assertEqual(caught.exception.filename, "prog")
        self.assertWorks(program)

    def test_program_that_has_ended_can_be_overwritten_and_run_at_once(self):
        self.assertWorks(self.start())
        for name, status in 10 * [("true", 0), ("false", 1)]:
            with open(shutil.which(name), "rb") as source:
                self.apply(Op(PUT, "prog", source.read()))
            run(self.root / "prog", status=status)

    def test_running_script_can_be_overwritten_as_it_can_outside(self):
        (self.root / "prog").write_text("#!/bin/sh\necho; exec cat\n")
        script = self.start()
        script.stdout.readline()
        self.apply(Op(PUT, "prog", b"#!/bin/sh\n"))
        self.assertWorks(script)


class Endpoints(transacting.TestCase):
    SEND = "import socket as s; c = s.socket(s.AF_UNIX, {}); c.connect('sock'); c.send(b'hello')"

    def listen(self, kind=socket.SOCK_STREAM):
        server = self.enter(socket.socket(socket.AF_UNIX, kind))
        server.bind(str(self.root / "sock"))
        (self.root / "sock").chmod(0o777)
        return server

    def test_run_connects_to_a_live_socket(self):
        harness.require_root()
        server = self.listen()
        server.listen()
        for user, flags in (None, []), (ALICE, []), (None, ["--read-only"]):
            self.store.run("sh", "-ec", 'ls -l; test -S sock; /usr/bin/python3 -ESc "$0"; ls -l',
                           self.SEND.format("s.SOCK_STREAM"), user=user, flags=flags)
            self.assertEqual(self.enter(server.accept()[0]).recv(9), b"hello")

    def test_view_sends_a_datagram_to_a_live_socket(self):
        harness.require_root()
        server = self.listen(socket.SOCK_DGRAM)
        client = self.enter(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        client.sendto(b"hello", f"/proc/self/fd/{self.begin().fd}/sock")
        self.assertEqual(server.recv(9), b"hello")

    def test_changes_to_a_live_socket_stay_in_the_transaction(self):
        self.listen().listen()
        with self.assertUnchanged():
            listed = self.store.run("sh", "-ec", '"$1" -ESc "$0"; chmod 700 sock; ln sock again; '
                                    '"$1" -ESc "$0"; stat -c %a sock; rm sock',
                                    self.SEND.format("s.SOCK_STREAM"), sys.executable,
                                    flags=["--dry-run"])
        self.assertEqual(listed.stdout.splitlines()[0], "700")

    def test_fifo_joins_a_run_to_a_process_outside(self):
        os.mkfifo(self.root / "fifo")
        reader = self.spawn("cat", self.root / "fifo", stdout=subprocess.PIPE)
        self.store.run("sh", "-c", "echo hello > fifo")
        self.assertEqual(reader.communicate()[0], b"hello\n")

    def test_socket_and_fifo_that_a_run_makes_work_within_it(self):
        self.store.run(sys.executable, "-ESc", "import socket as s; l = s.socket(s.AF_UNIX); "
                       "l.bind('sock'); l.listen(); " + self.SEND.format("s.SOCK_STREAM"))
        piped = self.store.run("sh", "-c", "mkfifo fifo; echo hello > fifo & cat fifo")
        self.assertEqual(piped.stdout, "hello\n")
