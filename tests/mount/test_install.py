"""lapsefs as it is installed: by make, from a clone, as a Debian package, and under util-linux.

Installs for the whole system go into overlays that only the test's mount namespace has.
"""

import errno
import fcntl
import json
import os
import re
import shutil
import signal
from pathlib import Path

import harness
from harness import BUILD, MIB, SOURCE, libc, run
from machine import MNT_DETACH

SYSTEM_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
VERSION = re.search(r'LAPSEFS_VERSION "(.*)"', (SOURCE / "base/version.h").read_text())[1]
HELPERS = [f"{verb}.lapsefs" for verb in ("mkfs", "fsck", "mount", "umount")]

CLIENT = r"""
#include <lapsefs.h>

int main(int argc, char **argv)
{
    char text[] = "from C";
    struct lapsefs_op put = {.code = LAPSEFS_OP_PUT, .path = "c", .data = text, .length = 6};
    struct lapsefs *store;
    return argc != 2 || lapsefs_open(argv[1], &store) != 0 || lapsefs_apply(store, &put, 1, 0) != 0;
}
"""


def system(*command, **options):
    """Runs a command as a fresh login would: our build and our make's variables are unknown."""
    return run("env", "-i", f"PATH={SYSTEM_PATH}", *command, **options)


def make(*arguments, **options):
    """make in our own source, which takes the build under test as it is."""
    return system("make", "-C", SOURCE, f"BUILD={BUILD}", "--old-file=all", *arguments, **options)


def files(folder):
    """All but the directories under `folder`, as relative paths."""
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if not path.is_dir()}


class InstallTestCase(harness.TestCase):
    def setUp(self):
        super().setUp()
        self.image = self.tmp / "store.img"
        self.dir = self.tmp / "mnt"
        self.dir.mkdir()

    def mounted(self):
        return [mount for mount in harness.mounts() if mount.path == self.dir]

    def check_c_client(self, folder, *environment, flags=""):
        """Builds a program with pkg-config's flags alone, and runs it on the store at `folder`."""
        client = self.tmp / "client"
        client.with_suffix(".c").write_text(CLIENT)
        system(*environment, "sh", "-c", f"cc -std=c99 -Wall -Wextra -pedantic -Werror {flags} "
               "-o client client.c $(pkg-config --cflags --libs lapsefs)", cwd=self.tmp)
        system(*environment, client, folder)
        self.assertEqual((folder / "c").read_text(), "from C")
        (folder / "c").unlink()


class Staged(InstallTestCase):
    def setUp(self):
        super().setUp()
        self.stage = self.tmp / "the stage"

    def test_install_lays_out_every_part_and_uninstall_removes_them(self):
        os.umask(0o077)
        make("install", f"DESTDIR={self.stage}", "PREFIX=/opt/l")
        prefix = self.stage / "opt/l"
        self.assertEqual(files(self.stage), {f"opt/l/{name}" for name in files(prefix)})
        self.assertEqual(set(), {
            "bin/lapsefs", "include/lapsefs.h", "include/lapsefs_ioctl.h", "lib/liblapsefs.a",
            "lib/liblapsefs.so", "lib/liblapsefs.so.1", "lib/pkgconfig/lapsefs.pc",
            "share/bash-completion/completions/lapsefs", "share/man/man1/lapsefs.1",
            *(f"sbin/{helper}" for helper in HELPERS),
            *(f"share/man/man8/{helper}.8" for helper in HELPERS)} - files(prefix))
        for path in prefix.rglob("*"):
            self.assertIn(path.stat().st_mode & 0o7777, (0o644, 0o755), path)
        described = (prefix / "lib/pkgconfig/lapsefs.pc").read_text()
        self.assertIn("libdir=/opt/l/lib\n", described)
        self.assertIn(f"Version: {VERSION}\n", described)

        make("uninstall", f"DESTDIR={self.stage}", "PREFIX=/opt/l")
        self.assertEqual(files(self.stage), set())

    def test_libraries_export_the_functions_of_the_header_and_nothing_else(self):
        make("install", f"DESTDIR={self.stage}", "PREFIX=/usr")
        header = system("cc", "-E", "-P", "-I.", "lapsefs.h", cwd=self.stage / "usr/include").stdout
        declared = set(re.findall(r"\b(lapsefs_\w+)\s*\(", header))
        self.assertIn("lapsefs_apply", declared)
        for library, table in (("liblapsefs.so", "--dynamic"), ("liblapsefs.a", "--extern-only")):
            listing = system("nm", table, "--defined-only", self.stage / "usr/lib" / library).stdout
            # Type A is the name of a symbol version.
            self.assertEqual(set(re.findall(r"^\w+ [^A] (\w+)", listing, re.M)), declared, library)

    def test_shared_library_is_versioned_and_needs_only_libc(self):
        listing = system("objdump", "-p", BUILD / "lib/liblapsefs.so").stdout
        self.assertEqual(re.findall(r"SONAME +(\S+)", listing), ["liblapsefs.so.1"])
        self.assertEqual(re.findall(r"NEEDED +(lib\w+)", listing), ["libc"])

    def test_program_built_with_pkg_config_commits_through_either_library(self):
        prefix = self.tmp / "prefix"
        make("install", f"PREFIX={prefix}")
        store = self.new_store().mount()
        search = f"PKG_CONFIG_PATH={prefix}/lib/pkgconfig"
        self.check_c_client(store.dir, search, f"LD_LIBRARY_PATH={prefix}/lib")
        self.check_c_client(store.dir, search, flags="-static")

    def test_relative_prefix_is_refused(self):
        done = make("install", f"DESTDIR={self.stage}/", "PREFIX=~/.local", status=2)
        self.assertIn("PREFIX must be an absolute path", done.stderr)
        self.assertFalse(self.stage.exists())


class OverlaidTestCase(InstallTestCase):
    """A machine without lapsefs, on which all that the test changes ends up in `self.changes`."""

    def setUp(self):
        super().setUp()
        harness.require_root()
        namespaces = {os.readlink(f"/proc/{pid}/ns/mnt") for pid in (os.getpid(), os.getppid())}
        harness.require(len(namespaces) == 2, "a mount namespace of its own")
        harness.require_programs("dpkg")
        layers = self.tmp / "layers"
        layers.mkdir()
        self.mount_over(layers, "tmpfs")
        self.changes = layers / "upper"
        for name in ("etc", "usr", "var"):
            upper, work = self.changes / name, layers / "work" / name
            upper.mkdir(parents=True)
            work.mkdir(parents=True)
            self.mount_over(f"/{name}", "overlay",
                            f"lowerdir=/{name},upperdir={upper},workdir={work}")
        self.mount_over("/run", "tmpfs")
        system("dpkg", "--purge", "lapsefs")
        make("uninstall", "LDCONFIG=")

    def mount_over(self, path, kind, options=None):
        libc("mount", kind, path, kind, 0, options)
        self.addCleanup(libc, "umount2", path, MNT_DETACH)

    def assert_uninstalled(self):
        self.assertEqual([name for name in files(self.changes / "usr") if "lapsefs" in name
                          and os.path.lexists(f"/usr/{name}")], [])


class SystemWide(OverlaidTestCase):
    def test_private_prefix_changes_nothing_outside_it(self):
        before = files(self.changes)
        make("install", f"PREFIX={self.tmp}/prefix")
        self.assertEqual(files(self.changes), before)

    def test_usr_local_leaves_the_helpers_of_another_installation_alone(self):
        make("install", "PREFIX=/usr")
        before = files(self.changes / "usr")
        self.assertIn("belongs to another installation", make("install", status=2).stderr)
        make("uninstall")
        self.assertEqual(files(self.changes / "usr"), before)


class UtilLinux(OverlaidTestCase):
    def setUp(self):
        super().setUp()
        make("install")
        system("mkfs", "-t", "lapsefs", "-s", "64M", self.image)

    def mount(self, *flags):
        system("mount", "-t", "lapsefs", *flags, self.image, self.dir)

    def formatted_device(self):
        device, _ = self.loop_device(32 * MIB)
        self.addCleanup(harness.force_unmount, self.dir)
        system("mkfs", "-t", "lapsefs", device)
        return device

    def test_mkfs_mount_umount_and_fsck_work_on_a_block_device(self):
        device = self.formatted_device()
        for kind in ("lapsefs", "fuse.lapsefs"):
            system("mount", "-t", kind, device, self.dir)
            (self.dir / kind).touch()
            names = sorted(os.listdir(self.dir))
            system("umount", device)
        self.assertEqual(names, ["fuse.lapsefs", "lapsefs"])
        self.assertIn("fsck.lapsefs", system("fsck", "-V", "-t", "lapsefs", "-n", device).stdout)

    def test_plain_umount_calls_our_helper_and_so_frees_the_device(self):
        helper, real = Path("/usr/local/sbin/umount.lapsefs"), self.tmp / "umount.lapsefs"
        shutil.copy(helper, real)
        helper.write_text(f'#!/bin/sh\ntouch {self.tmp}/called\nexec {real} "$@"\n')
        self.mount()
        (self.dir / "unsynced").write_bytes(bytes(8 * MIB))
        system("umount", self.dir)
        self.assertTrue((self.tmp / "called").exists())
        fcntl.flock(self.open(self.image), fcntl.LOCK_EX | fcntl.LOCK_NB)
        self.assertEqual(self.mounted(), [])
        self.assertNotIn(str(self.dir), Path("/run/mount/utab").read_text())

    def test_plain_umount_clears_the_mount_of_a_dead_daemon(self):
        daemon = self.spawn("/sbin/mount.lapsefs", self.image, self.dir, "-o", "foreground")
        harness.wait_until(self.mounted, "the mount")
        os.statvfs(self.dir)
        daemon.kill()
        daemon.wait()
        system("umount", self.dir)
        self.assertEqual(self.mounted(), [])

    def test_fsck_passes_on_the_verdict_of_our_checker(self):
        system("fsck", "-t", "lapsefs", "-n", self.image)
        os.truncate(self.image, 0)
        done = system("fsck", "-t", "lapsefs", "-n", self.image, status=8)
        self.assertIn("fsck.lapsefs", done.stderr)

    def test_fake_mount_mounts_nothing(self):
        self.mount("-f", "-v")
        self.assertEqual(self.mounted(), [])

    def test_mount_passes_its_flags_and_options_on(self):
        self.mount("-s", "-n", "-v", "-r", "-o", "sloppily_ignored")
        with self.assertErrno(errno.EROFS):
            (self.dir / "a").touch()
        system("umount", self.dir)

    def test_fstab_line_is_checked_and_mounted_once(self):
        options = "defaults,noatime,nofail,_netdev,x-systemd.mount-timeout=30,commit=20"
        fstab = Path("/etc/fstab")
        fstab.unlink(missing_ok=True)
        # With nofail, fsck -A passes over whatever is not a block device.
        fstab.write_text(f"{self.formatted_device()} {self.dir} lapsefs {options} 0 2\n")
        self.assertIn("fsck.lapsefs", system("fsck", "-V", "-A", "-a").stdout)
        system("mount", self.dir)
        system("mount", "-a")
        (mount,) = self.mounted()
        self.assertIn("noatime", mount.options)
        system("umount", self.dir)
        system("mount", "-a")
        self.assertEqual(len(self.mounted()), 1)
        system("umount", self.dir)

    def test_udev_makes_the_links_that_label_and_uuid_go_by(self):
        harness.require_programs("udevadm")
        device, uuid = self.formatted_device(), "6c1f0a52-93d4-4e0b-8a77-0f6d2b5c9e13"
        system("mkfs.lapsefs", "-f", "-L", "my/data 1", "-U", uuid, device)
        nodes = {path: os.stat(path) for path in (device, "/dev/fuse", "/dev/null")}
        self.mount_over("/dev", "tmpfs")
        for path, node in nodes.items():
            os.mknod(path, node.st_mode, node.st_rdev)
        for _ in range(2):  # the second event starts from the properties of the first
            system("udevadm", "test", f"/sys/class/block/{device.name}")
        Path("/etc/fstab").unlink(missing_ok=True)
        for source in r"LABEL=my/data\0401", f"UUID={uuid}":
            Path("/etc/fstab").write_text(f"{source} {self.dir} lapsefs defaults 0 2\n")
            system("mount", self.dir)
            self.assertEqual([mount.source for mount in self.mounted()], [str(device)])
            system("umount", self.dir)

    def test_findmnt_and_df_show_the_device_the_type_and_the_space(self):
        def df():
            listing = system("df", "-B1", "--output=source,fstype,size,used", self.dir).stdout
            return listing.splitlines()[1].split()

        self.mount()
        expected = [str(self.image), "fuse.lapsefs"]
        found = system("findmnt", "--noheadings", "--output=SOURCE,FSTYPE", self.dir).stdout
        self.assertEqual(found.split(), expected)
        *names, size, used = df()
        self.assertEqual(names, expected)
        self.assertTrue(32 * MIB < int(size) <= 64 * MIB, size)
        (self.dir / "data").write_bytes(os.urandom(4 * MIB))
        system("lapsefs", "checkpoint", self.dir)
        self.assertGreaterEqual(int(df()[3]) - int(used), 4 * MIB)
        system("umount", self.dir)


class FromAClone(OverlaidTestCase):
    """These build the latest commit, unoptimised because that is several times quicker."""

    timeout = 300

    def setUp(self):
        super().setUp()
        harness.require((SOURCE / ".git").exists(), "a git checkout")
        self.clone = self.tmp / "above" / "lapsefs"
        run("git", "clone", "--depth=1", SOURCE.as_uri(), self.clone)

    def make_in_clone(self, *arguments):
        return system("CFLAGS=-O0", "DEB_BUILD_OPTIONS=noopt", "make", *arguments, cwd=self.clone)

    def delete_clone(self):
        """First insists that make has left nothing in or above the clone for git to see."""
        self.assertEqual(system("git", "status", "--porcelain", cwd=self.clone).stdout, "")
        self.assertEqual(os.listdir(self.clone.parent), ["lapsefs"])
        shutil.rmtree(self.clone)

    def check_main_job(self):
        for name in ("lapsefs", *HELPERS):
            self.assertIn(VERSION, system(name, "--version").stdout)
        system("mkfs", "-t", "lapsefs", "-s", "16M", self.image)
        system("mount", "-t", "lapsefs", self.image, self.dir)
        system("lapsefs", "run", "--", "sh", "-c", "echo 1 > a; echo 2 > b", cwd=self.dir)
        system("lapsefs", "run", "--", "sh", "-c", "rm a; exit 3", cwd=self.dir, status=3)
        self.check_c_client(self.dir)
        system("umount", self.dir)
        system("fsck", "-t", "lapsefs", "-n", self.image)
        system("mount", "-t", "lapsefs", self.image, self.dir)
        self.assertEqual({p.name: p.read_text() for p in self.dir.iterdir()},
                         {"a": "1\n", "b": "2\n"})
        system("umount", self.dir)

    def check_make_run(self):
        store = self.clone / "playground/mnt"
        printed = self.make_in_clone("run").stdout
        for command in re.findall(r"^    (.*)", printed, re.M):
            system("sh", "-c", command, cwd="/")
        self.assertIn("already mounted", self.make_in_clone("run").stdout)
        self.make_in_clone("stop")
        self.assertFalse(store.is_mount())
        self.assertIn("No store is mounted", self.make_in_clone("stop").stdout)

        self.make_in_clone("run")
        status = system(self.clone / "build/bin/lapsefs", "status", "--json", store).stdout
        os.kill(json.loads(status)["pid"], signal.SIGKILL)
        self.make_in_clone("run")
        self.assertEqual((store / "alice").read_text(), "90\n")
        self.make_in_clone("stop")

    def test_make_run_works_and_the_install_outlives_the_checkout(self):
        self.check_make_run()
        self.make_in_clone("install")
        self.make_in_clone("clean")
        self.assertTrue((self.clone / "playground/store.img").exists())
        self.delete_clone()
        self.check_main_job()
        make("uninstall")
        self.assert_uninstalled()

    def test_debian_package_outlives_the_checkout(self):
        self.make_in_clone("deb")
        (package,) = self.clone.glob(f"build/deb/lapsefs_{VERSION}_*.deb")
        system("dpkg", "--install", package)
        self.delete_clone()
        self.check_main_job()
        system("dpkg", "--purge", "lapsefs")
        self.assert_uninstalled()
