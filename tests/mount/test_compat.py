"""What each release left in tests/compat still works. Its README says how to add one."""

import json
import lzma
import re
import shutil
import sys

import harness
import tree
from harness import BUILD, SOURCE, run

sys.path.append(str(SOURCE / "tests" / "compat"))

from releases import describe, exported_symbols, releases, status_types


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


class Release:
    """The tests of the release in `folder`."""

    def manifest(self, section):
        return json.loads((self.folder / "manifest.json").read_text())[section]

    def old_store(self):
        harness.require_root()
        store = self.new_store()
        with lzma.open(self.folder / "store.img.xz") as old, open(store.device, "wb") as new:
            shutil.copyfileobj(old, new)
        return store

    def assert_whole(self, store, when):
        tree.assert_same(self.manifest("files"), describe(store.dir), when)

    def compile(self, source, *flags):
        harness.require_programs("cc")
        run("cc", "-o", self.tmp / "program", source, *flags)
        return self.tmp / "program"

    def test_fsck_finds_its_killed_store_sound(self):
        self.old_store().fsck()

    def test_its_store_has_every_file_under_each_kind_of_recovery(self):
        for options in ("ro", "recovery=lazy", "recovery=background", "recovery=eager"):
            self.assert_whole(self.old_store().mount(options), f"with {options}")

    def test_its_store_has_every_file_after_a_checkpoint(self):
        store = self.old_store().mount()
        store.checkpoint()
        self.assert_whole(store.crash(), "after a checkpoint")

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

    def test_its_program_runs_on_this_library_and_daemon(self):
        program = self.compile(self.folder / "program.c", f"-L{BUILD}/lib", "-llapsefs",
                               f"-Wl,-rpath,{BUILD}/lib")
        run(program, self.new_store("64M").mount().dir)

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


for _folder in releases():
    _name = "Release_" + _folder.name.replace(".", "_")
    globals()[_name] = type(_name, (Release, harness.TestCase), {"folder": _folder})
