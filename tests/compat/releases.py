"""What freeze.py records of a release, and test_compat.py compares with it."""

import json
import os
from pathlib import Path

import tree
from client import Client
from harness import BUILD, SOURCE, libc, require, run

COMPAT = SOURCE / "tests" / "compat"
HEADERS = ("lapsefs.h", "lapsefs_ioctl.h")
# A member's address and key are in its store.
MEMBERS = {"founder.img.xz": "127.0.0.1:7401", "joiner.img.xz": "127.0.0.1:7402"}
KEY = "0123456789abcdef" * 4
CLONE_NEWNET = 1 << 30


def releases():
    """Their folders, oldest first."""
    return sorted(COMPAT.glob("[0-9]*"), key=lambda path: [int(n) for n in path.name.split(".")])


def store_folders():
    """Each release's, and its subfolders that hold the stores of one commit."""
    return [path.parent for release in releases()
            for path in sorted(release.glob("**/store.img.xz"))]


def class_name(kind, folder):
    return "_".join([kind, *folder.relative_to(COMPAT).parts]).replace(".", "_")


def build_of(release):
    """The folder with its bin/ and lib/."""
    build = Path(os.environ.get("LAPSEFS_RELEASES", BUILD / "releases")) / release.name / "build"
    require((build / "bin/mount.lapsefs").exists(),
            f"the programs of {release.name}, from make release-programs")
    return build


def isolate_network():
    """Gives this thread a loopback of its own, where the members' ports are free."""
    libc("unshare", CLONE_NEWNET)
    run("ip", "link", "set", "lo", "up")


def describe(root):
    """tree.describe, in the form that JSON gives back."""
    return json.loads(json.dumps(tree.describe(root), default=bytes.hex))


def status_types(store):
    with Client(store.dir) as lapsefs:
        return {key: type(value).__name__ for key, value in lapsefs.status().items()}


def exported_symbols():
    """Maps each versioned symbol to the name by which a program asks for the library."""
    library = BUILD / "lib" / "liblapsefs.so"
    soname = run("objdump", "-p", library).stdout.partition("SONAME")[2].split()[0]
    names = run("nm", "--dynamic", "--defined-only", library).stdout.split()
    return {name.replace("@@", "@"): soname for name in names if "@" in name}
