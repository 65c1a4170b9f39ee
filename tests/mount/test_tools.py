"""mkfs.lapsefs, and what it has in common with mount.lapsefs and umount.lapsefs."""

import os
import pty
import resource
import stat
import struct

import harness
from harness import BIN, KIB, MIB, run
from tools import FAILURE, MKFS, MOUNT, UMOUNT, USAGE, ToolTestCase, traceable


class CommandLines(ToolTestCase):
    def test_each_program_has_help_and_the_same_version(self):
        versions = set()
        for program in (MKFS, MOUNT, UMOUNT):
            self.assertTrue(run(program, "--help").stdout.startswith(f"Usage: {program.name} "))
            name, version = run(program, "--version").stdout.split()
            self.assertEqual(name, program.name)
            versions.add(version)
        self.assertRegex(" ".join(versions), r"^\d+\.\d+\.\d+$")

    def test_a_mistake_is_named_and_points_to_the_help(self):
        for program in (MKFS, MOUNT, UMOUNT):
            self.assertRefused([program], USAGE, "--help")
            self.assertRefused([program, "--frobnicate"], USAGE, "--frobnicate", "--help")
            self.assertRefused([program, "-Z"], USAGE, "'Z'")
            self.assertRefused([program, "a", "b", "c"], USAGE, "unexpected argument")


class Images(ToolTestCase):
    def test_a_new_image_is_private_reserved_and_clean(self):
        self.assertIn("24 MiB", self.mkfs("-s", "24m").stdout)
        status = self.image.stat()
        self.assertEqual((status.st_size, stat.S_IMODE(status.st_mode)), (24 * MIB, 0o600))
        self.assertGreaterEqual(status.st_blocks * 512, 24 * MIB)
        run(BIN / "fsck.lapsefs", "-n", "-f", self.image)

    def test_the_label_uuid_and_log_size_reach_the_store(self):
        uuid = "0a1b2c3d-0000-4000-8000-123456789abc"
        result = self.mkfs("-q", "-s", "0.03125GiB", "-L", "spool é", "-U", uuid, "-l", "3M")
        self.assertEqual(result.stdout + result.stderr, "")
        self.mount()
        status = self.status()
        self.assertEqual([status[key] for key in ("label", "uuid", "device_bytes", "log_bytes")],
                         ["spool é", uuid, 32 * MIB, 3 * MIB])

    def test_each_store_gets_its_own_uuid(self):
        self.assertNotEqual(self.mkfs("-s", "8M").stdout, self.mkfs("-f").stdout)

    def test_bad_arguments_create_nothing(self):
        for arguments, word in (([], "-s"), (["-s", "lots"], "lots"), (["-s", "0"], "'0'"),
                                (["-s", "99E"], "too large"), (["-s", "7M"], "8 MiB"),
                                (["-s", "8M", "-l", "5M"], "log"),
                                (["-s", "8M", "-l", "4k"], "log"),
                                (["-s", "8M", "-U", "xyz"], "xyz"),
                                (["-s", "8M", "-L", "x" * 64], "label")):
            self.assertRefused([MKFS, *arguments, self.image], 1, word)
            self.assertFalse(self.image.exists(), arguments)

    def test_what_cannot_hold_a_store_is_refused(self):
        os.mkfifo(self.tmp / "fifo")
        self.image.touch()
        self.assertRefused([MKFS, "-f", self.dir], 1, "directory")
        self.assertRefused([MKFS, "-f", self.tmp / "fifo"], 1, "not an image")
        self.assertRefused([MKFS, self.image], 1, "empty", "-s")
        self.assertRefused([MKFS, "-s", "8M", self.tmp / "no" / "image"], 1, "No such file")

    def test_a_mistyped_device_does_not_become_an_image(self):
        self.private_dev(None)
        self.assertRefused([MKFS, "-s", "8M", "/dev/typo"], 1, "no device")
        self.assertFalse(os.path.exists("/dev/typo"))

    def test_a_blank_image_needs_no_force_and_keeps_its_size(self):
        self.image.write_bytes(bytes(9 * MIB + 1))
        self.mkfs()
        self.assertEqual(self.image.stat().st_size, 9 * MIB + 1)

    def test_force_resizes_and_empties_a_store(self):
        self.mount()
        (self.dir / "old").touch()
        for size in (32, 8):
            self.umount()
            self.mkfs("-f", "-s", f"{size}M")
            self.assertEqual(self.image.stat().st_size, size * MIB)
            self.mount()
            self.assertEqual(os.listdir(self.dir), [])

    def test_a_new_image_is_removed_if_formatting_fails(self):
        def limit():
            resource.setrlimit(resource.RLIMIT_FSIZE, (MIB, MIB))
        self.assertRefused([MKFS, "-s", "8M", self.image], 1, "File too large", preexec_fn=limit)
        self.assertFalse(self.image.exists())
        self.cover(self.dir, options="size=64k")
        self.assertRefused([MKFS, "-s", "8M", self.dir / "image"], 1, "No space left")
        self.assertEqual(os.listdir(self.dir), [])

    def test_an_image_larger_than_the_host_is_sparse_with_a_warning(self):
        self.cover(self.dir, options="size=16m")
        self.assertIn("sparse", run(MKFS, "-s", "64M", self.dir / "image").stderr)
        self.assertEqual((self.dir / "image").stat().st_size, 64 * MIB)

    def test_long_work_shows_progress_only_on_a_terminal(self):
        harness.require_programs("strace")
        slowly = ["strace", "-o", "/dev/null", "-e", "inject=pread64:delay_exit=3000"]
        env = {"TERM": "xterm", **traceable()}
        self.image.write_bytes(bytes(8 * MIB))
        self.assertEqual(run(*slowly, MKFS, self.image, env=env).stderr, "")
        self.image.write_bytes(bytes(8 * MIB))
        screen, terminal = pty.openpty()
        os.set_blocking(screen, False)
        run(*slowly, MKFS, self.image, stderr=terminal, env=env)
        self.assertRegex(os.read(screen, 64 * KIB), rb"\d+%.*\r\x1b\[K$")


class Signatures(ToolTestCase):
    def assertKeptWithoutForce(self, description):
        before = self.image.read_bytes()
        self.assertRefused([MKFS, "-s", "20M", self.image], 1, self.image, description, "-f")
        self.assertRefused([MKFS, "-f", "-s", "1M", self.image], 1, "8 MiB")
        self.assertTrue(self.image.read_bytes() == before)

    def write_at(self, offset, data):
        fd = self.open(self.image, os.O_RDWR | os.O_CREAT)
        os.ftruncate(fd, 16 * MIB)
        os.pwrite(fd, data, offset)

    def test_a_foreign_file_system_needs_force(self):
        harness.require_programs("mkfs.ext4", "blkid")
        run("mkfs.ext4", "-q", self.image, "16M")
        self.assertKeptWithoutForce("an ext4 file system")
        self.mkfs("-f")
        run("blkid", "-p", self.image, status=2)

    def test_force_erases_a_signature_that_formatting_would_not_reach(self):
        harness.require_programs("blkid")
        self.write_at(16 * MIB - 64 * KIB, struct.pack("<III", 0xA92B4EFC, 0, 90))  # old MD RAID
        self.assertKeptWithoutForce("linux_raid_member")
        self.mkfs("-f")
        run("blkid", "-p", self.image, status=2)

    def test_a_partition_table_needs_force(self):
        self.write_at(446, struct.pack("<4xB3xII48xH", 0x83, 2048, 8192, 0xAA55))
        self.assertKeptWithoutForce("a dos partition table")

    def test_a_store_needs_force_even_without_its_first_blocks(self):
        self.mkfs("-s", "16M")
        self.assertKeptWithoutForce("a lapsefs store")
        self.write_at(0, bytes(8 * KIB))
        self.assertKeptWithoutForce("a lapsefs store")

    def test_a_file_with_any_content_needs_force(self):
        self.image.write_text("my thesis")
        self.assertKeptWithoutForce("data")
        self.image.unlink()
        self.write_at(11 * MIB + 1, b"x")
        self.assertKeptWithoutForce("data")
        self.mkfs("-f")


class Devices(ToolTestCase):
    def test_a_mounted_image_is_busy_for_every_program(self):
        self.mount()
        (self.dir / "kept").write_text("x")
        self.assertRefused([MKFS, "-f", self.image], 1, self.image, "busy")
        self.assertRefused([MOUNT, self.image, self.tmp, "-o", "ro"], FAILURE, "busy")
        self.assertRefused([MOUNT, self.image, self.dir], FAILURE, "busy")
        self.assertIn("busy", run(BIN / "fsck.lapsefs", "-n", self.image, status=8).stderr)
        self.assertEqual((self.dir / "kept").read_text(), "x")

    def test_a_store_takes_all_or_part_of_a_block_device(self):
        self.image, _ = self.loop_device(32 * MIB)
        self.assertRefused([MKFS, "-s", "33M", self.image], 1, "only 32 MiB")
        self.assertIn("16 MiB", self.mkfs("-s", "16M").stdout)
        self.mkfs("-f")
        self.mount()
        self.assertEqual(self.status()["device_bytes"], 32 * MIB)
        (self.dir / "a").write_text("x")
        self.umount()
        self.mount()
        self.assertEqual((self.dir / "a").read_text(), "x")

    def test_a_loop_device_and_its_file_exclude_each_other(self):
        loop, backing = self.loop_device(16 * MIB)
        run(MKFS, loop)
        for used, other in ((loop, backing), (backing, loop)):
            run(MOUNT, used, self.dir)
            self.assertRefused([MOUNT, other, self.tmp], FAILURE, "busy")
            self.umount()

    def test_a_device_that_the_kernel_holds_is_busy_under_both_names(self):
        loop, backing = self.loop_device(16 * MIB)
        self.open(loop, os.O_RDONLY | os.O_EXCL)  # as a mounted file system does
        self.assertRefused([MKFS, "-f", loop], 1, "busy")
        self.assertRefused([MKFS, "-f", backing], 1, "busy", loop)

    def test_a_write_protected_device_mounts_read_only_with_a_warning(self):
        self.mkfs("-s", "16M")
        harness.require_root()
        self.image = run("losetup", "--read-only", "--find", "--show", self.image).stdout.strip()
        self.addCleanup(run, "losetup", "--detach", self.image)
        self.assertRefused([MKFS, "-f", self.image], 1, "Read-only")
        self.assertIn("write-protected", run(MOUNT, self.image, self.dir).stderr)
        self.assertIn("ro", self.mounts_here()[0].options)
        self.umount()
