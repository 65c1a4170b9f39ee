"""What each release left in tests/compat still works. Its README says how to add one."""

import json
import lzma
import re
import shutil
import sys

import harness
import tree
from harness import BIN, BUILD, SOURCE, run
from store import FORMAT_1

sys.path.append(str(SOURCE / "tests" / "compat"))

from freeze import write_every_kind
from releases import (build_of, class_name, describe, exported_symbols, releases, status_types,
                      store_folders)


def without_comments(path):
    return re.sub(r"/\*.*?\*/", "", path.read_text(), flags=re.DOTALL)


def abi_expressions(release):
    """C for each constant, request number, size and offset that a release's headers fix."""
    text = without_comments(release / "lapsefs_ioctl.h") + without_comments(release / "lapsefs.h")
    found = re.findall(r"#define (LAPSEFS_\w+) +[^\s\"]", text)
    found += re.findall(r"(LAPSEFS_\w+) = ", text)
    found += [f"{name}(4096)" for name in re.findall(r"#define (\w+)\(size\)", text)]
    for name, body in re.findall(r"(struct \w+) \{(.*?)\};", text, flags=re.DOTALL):
        found.append(f"sizeof({name})")
        for field in re.findall(r"(\w+)(?:\[\d+\])?;", body):
            if field != "reserved":
                found += [f"offsetof({name}, {field})", f"sizeof((({name} *)0)->{field})"]
    found.remove("LAPSEFS_ABI_VERSION")
    return found


class Frozen:
    """The base of the tests of what is in `folder`."""

    def manifest(self, section):
        return json.loads((self.folder / "manifest.json").read_text())[section]

    def compile(self, source, *flags):
        harness.require_programs("cc")
        run("cc", "-o", self.tmp / "program", source, *flags)
        return self.tmp / "program"

    def run_program(self, build, store):
        """The release's program.c, on the library of `build`."""
        run(self.compile(self.folder / "program.c", f"-L{build}/lib", "-llapsefs",
                         f"-Wl,-rpath,{build}/lib"), store.dir)


class Stores(Frozen):
    def old_store(self, name="store.img.xz"):
        harness.require_root()
        store = self.new_store()
        with lzma.open(self.folder / name) as old, open(store.device, "wb") as new:
            shutil.copyfileobj(old, new)
        return store

    def assert_whole(self, store, when):
        tree.assert_same(self.manifest("files"), describe(store.dir), when)

    def test_fsck_finds_its_killed_store_sound(self):
        self.old_store().fsck()

    def test_its_store_has_every_file_under_each_kind_of_recovery(self):
        for options in ("ro", "recovery=lazy", "recovery=background", "recovery=eager"):
            self.assert_whole(self.old_store().mount(options), f"with {options}")

    def test_its_store_has_every_file_after_a_checkpoint(self):
        store = self.old_store().mount()
        store.checkpoint()
        self.assert_whole(store.crash(), "after a checkpoint")

    def test_its_store_has_every_file_after_an_upgrade(self):
        store = self.old_store().mount("recovery=lazy")
        self.assertEqual(store.status()["format"], 1)
        store.lapsefs("upgrade", store.dir)
        self.assert_whole(store.crash(), "after an upgrade")

    def test_its_orphan_is_reclaimed(self):
        store = self.old_store().mount()
        store.checkpoint()
        inodes = {file["inode"] for file in self.manifest("files").values()}
        self.assertEqual(store.status()["files"], len(inodes))

    def test_its_store_takes_changes_that_survive_a_kill(self):
        store = self.old_store().mount("recovery=lazy")
        store.run("sh", "-ec", "cp -a tail copy; rm -r indexed; echo more >> imaged/size-65536")
        changed = describe(store.dir)
        tree.assert_same(changed, describe(store.crash().dir), "after a kill")


class CleanStores(Stores):
    def test_its_unmounted_store_is_sound_and_has_every_file(self):
        store = self.old_store("clean.img.xz")
        store.fsck()
        self.assert_whole(store.mount(), "after an unmount")


class Release(Frozen):
    def test_its_program_runs_on_this_library_and_daemon(self):
        self.run_program(BUILD, self.new_store("64M").mount())

    def test_its_program_uses_every_function_request_and_opcode(self):
        names = re.findall(r"\w+", without_comments(self.folder / "program.c"))
        wanted = {symbol.partition("@")[0] for symbol in self.manifest("symbols")}
        wanted |= set(re.findall(r"LAPSEFS_(?:IOC|OP)_\w+", " ".join(abi_expressions(self.folder))))
        self.assertEqual(wanted - set(names), {"LAPSEFS_IOC_TYPE", "LAPSEFS_IOC_SIZE_MAX"})

    def test_its_constants_and_layouts_are_in_the_present_headers(self):
        lines = [f'printf("%s %llu\\n", "{expression}", (unsigned long long)({expression}));'
                 for expression in abi_expressions(self.folder)]
        source = self.tmp / "abi.c"
        source.write_text("\n".join(["#include <lapsefs.h>", "#include <stdio.h>",
                                     "int main(void) {", *lines, "}"]))
        then, now = (run(self.compile(source, f"-I{headers}")).stdout
                     for headers in (self.folder, SOURCE / "include"))
        self.assertIn("offsetof(struct lapsefs_op, path)", then)
        self.assertEqual(then, now)

    def test_its_symbols_keep_their_versions_and_their_library(self):
        self.assertEqual(self.manifest("symbols").items() - exported_symbols().items(), set())

    def test_its_status_keys_keep_their_types(self):
        now = status_types(self.new_store().mount())
        self.assertEqual(self.manifest("status").items() - now.items(), set())


class Programs(Frozen):
    """The release's own programs, beside this build's."""

    def setUp(self):
        super().setUp()
        self.old = build_of(self.folder)

    def use_commands(self, store):
        store.run("sh", "-ec", "mkdir made; echo one > made/f; ln made/f g", flags=["--lock", "g"])
        store.run("sh", "-c", "rm g; exit 3", status=3)
        store.run("sh", "-c", "echo two >> g", flags=["--locking"])
        self.assertEqual(store.run("rm", "g", flags=["--dry-run"]).stdout, "D g\n")
        self.assertEqual(store.run("cat", "made/f", flags=["--read-only"]).stdout, "one\ntwo\n")
        store.sync()
        store.checkpoint()
        store.lapsefs("wait", store.dir, store.status()["durable_commit"])
        store.lapsefs("status", store.dir)
        self.assertEqual((store / "g").read_text(), "one\ntwo\n")

    def use_clients(self, clients, daemon):
        store = self.new_store(mkfs=FORMAT_1)
        store.bin = daemon / "bin"
        store.mount().bin = clients / "bin"
        self.run_program(clients, store)
        self.use_commands(store)
        store.umount()

    def test_its_command_and_library_work_on_this_daemon(self):
        self.use_clients(self.old, daemon=BUILD)

    def test_this_command_and_library_work_on_its_daemon(self):
        self.use_clients(BUILD, daemon=self.old)

    def test_it_opens_a_store_that_this_build_wrote_and_unmounted_or_was_killed_on(self):
        harness.require_root()
        store = self.new_store(mkfs=FORMAT_1)
        for stop in store.umount, store.kill:
            store.bin = BIN
            write_every_kind(store.mount() / stop.__name__)
            store.run("cp", "-a", stop.__name__, f"{stop.__name__} copied")
            files = describe(store.dir)
            stop()
            store.bin = self.old / "bin"
            store.fsck()
            tree.assert_same(files, describe(store.mount().dir), f"after {stop.__name__}")
            store.umount()

    def test_it_refuses_a_store_that_has_been_upgraded_and_changes_no_byte(self):
        store = self.new_store(mkfs=FORMAT_1)
        store.bin = self.old / "bin"
        self.assertIn("older lapsefs",
                      run(BIN / "lapsefs", "upgrade", store.mount().dir, status=1).stderr)
        store.umount()
        store.bin = BIN
        store.mount().lapsefs("upgrade", store.dir)
        store.kill()
        image = store.device.read_bytes()
        for command in ("mount.lapsefs", store.device, store.dir), ("fsck.lapsefs", "-y", store.device):
            refused = run(self.old / "bin" / command[0], *command[1:], status=None)
            self.assertIn("newer lapsefs", refused.stderr)
        self.assertTrue(store.device.read_bytes() == image)


def _add(tests, folder):
    name = class_name(tests.__name__, folder)
    globals()[name] = type(name, (tests, harness.TestCase), {"folder": folder})


for _folder in store_folders():
    _add(CleanStores if (_folder / "clean.img.xz").exists() else Stores, _folder)
for _folder in releases():
    _add(Release, _folder)
    if (_folder / "commit").exists():
        _add(Programs, _folder)
