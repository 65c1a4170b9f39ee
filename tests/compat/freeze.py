"""Keeps this build's store, headers and names in tests/compat/VERSION. README.md says when."""

import argparse
import json
import lzma
import os
import shutil
import stat
import sys
import tempfile
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "mount"))

from client import CREATE, PUT, WRITE, Client, Op
from cluster import Member
from harness import BIN, IS_ROOT, KIB, MIB, SOURCE, Store, run, wait_until
from releases import (COMPAT, HEADERS, KEY, MEMBERS, describe, exported_symbols, isolate_network,
                      releases, status_types)

# With this log, a commit of over 1 MiB spills, and a tail of 2 MiB is indexed.
SIZE, LOG_SIZE = "64M", "16M"
SPILL_BLOCKS = 320


def content(tag, size):
    """Compresses well, yet no two sectors are alike."""
    sectors = (f"{tag} {n} ".encode().ljust(512, b".") for n in range(size // 512 + 1))
    return b"".join(sectors)[:size]


def write_at(path, offset, data):
    fd = os.open(path, os.O_WRONLY | os.O_CREAT, 0o644)
    os.pwrite(fd, data, offset)
    os.close(fd)


def write_data(folder):
    for size in (0, 1, 4095, 4096, 4097, 64 * KIB):
        (folder / f"size-{size}").write_bytes(content(f"{folder.name} {size}", size))
    write_at(folder / "size-4095", 2000, b"a patch")
    write_at(folder / "size-65536", 9000, b"over an extent")
    for offset in (0, MIB + 7, 1 << 40):
        write_at(folder / "sparse", offset, content(offset, 100))
    with open(folder / "reserved", "wb") as file:
        os.posix_fallocate(file.fileno(), 0, 64 * KIB)
    write_at(folder / "reserved", 8 * KIB, b"in a reserved block")
    for name in ("punched", "cut", "deleted"):
        (folder / name).write_bytes(content(name, 64 * KIB))
    (folder / "emptied").write_bytes(content("a first generation", 280 * KIB))
    run("fallocate", "--punch-hole", "--offset", "6000", "--length", "20000", folder / "punched")
    os.truncate(folder / "cut", 5000)
    (folder / "emptied").write_bytes(b"a second generation")
    (folder / "deleted").unlink()


def write_names(folder):
    (folder / "a/b/empty").mkdir(parents=True)
    for name in (b"\xff\xfe", b"new\nline", b" ", b"-", "é日本".encode(), b"n" * 255):
        (folder / os.fsdecode(name)).write_bytes(name)
    os.link(folder / "size-1", folder / "a/hard link")
    os.symlink("../size-1", folder / "a/symlink")
    os.symlink("t" * 1000, folder / "long symlink")
    for name, kind in [("fifo", stat.S_IFIFO), ("socket", stat.S_IFSOCK),
                       ("character", stat.S_IFCHR), ("block", stat.S_IFBLK)]:
        os.mknod(folder / name, kind | 0o600, os.makedev(300, 70000))
    os.rename(folder / "a/b", folder / "moved")


def write_attributes(folder):
    path = folder / "attributes"
    path.touch()
    for name, value in [("user.empty", b""), ("user.removed", b"x"), ("trusted.binary", b"\0\xff"),
                        ("user.long", content("xattr", 4200)), ("security.label", b"label")]:
        os.setxattr(path, name, value)
    os.removexattr(path, "user.removed")
    os.setxattr(folder / "a", "user.directory", b"yes")
    os.chown(path, 4_000_000_000, 1234)
    os.chmod(path, 0o6751)
    os.chmod(folder / "a", 0o1777)
    os.utime(path, ns=(-1_000_000_001, (1 << 33) * 10**9 + 123_456_789))


def write_every_kind(folder):
    folder.mkdir()
    write_data(folder)
    write_names(folder)
    write_attributes(folder)


def write_spill(store, name, tag):
    """One commit too large for the ring, of short values, with a file of extents."""
    short = [Op(WRITE, name, content(tag, 4000), offset=n * 4 * KIB, flags=CREATE)
             for n in range(SPILL_BLOCKS)]
    with Client(store.dir) as lapsefs:
        lapsefs.apply(*short, Op(PUT, f"{name}.extents", content(tag, 128 * KIB)))


def fill(store):
    """Puts every kind in each place that a mount reads: images, the indexed log and the tail.

    Later spills overwrite earlier ones, since a segment that grew would be checkpointed at once.
    """
    write_every_kind(store / "imaged")
    for name in ("indexed-spill", "tail-spill"):
        write_spill(store, name, "first")
    for offset in range(0, 128 * KIB, 4 * KIB):
        write_at(store / "padding", offset, content("padding", 4000))
    store.checkpoint()

    (store / "padding").unlink()  # which leaves room in the last segment
    write_every_kind(store / "indexed")
    write_spill(store, "indexed-spill", "second")
    write_at(store / "imaged/size-4097", 4000, content("over an image", 200))
    with Client(store.dir) as lapsefs:
        rounds, count = lapsefs.status()["checkpoint_rounds"], 0
        while lapsefs.status()["checkpoint_rounds"] == rounds:
            count += 1
            lapsefs.apply(Op(WRITE, "indexed-spill", b"%d" % count,
                             offset=count % SPILL_BLOCKS * 4 * KIB))

    write_every_kind(store / "tail")
    write_spill(store, "tail-spill", "second")
    write_at(store / "indexed/size-4097", 4000, content("over the log", 200))
    (store / "imaged/size-4095").unlink()


def freeze_store(folder):
    """Returns the manifest."""
    with tempfile.TemporaryDirectory() as scratch:
        store = Store(Path(scratch) / "store", SIZE, ["-l", LOG_SIZE, "-L", folder.name]).mount()
        try:
            fill(store)
            orphan = os.open(store / "orphan", os.O_WRONLY | os.O_CREAT)
            os.write(orphan, content("orphan", 128 * KIB))
            os.unlink(store / "orphan")
            store.sync()
            manifest = {"symbols": exported_symbols(), "status": status_types(store),
                        "files": describe(store.dir)}
        finally:
            store.kill()
        (folder / "store.img.xz").write_bytes(lzma.compress(store.device.read_bytes()))
        store.mount().umount()
        (folder / "clean.img.xz").write_bytes(lzma.compress(store.device.read_bytes()))
    return manifest


def fill_cluster(key, founder, joiner):
    """Leaves fetched segments, rosters, votes, a void and a tail. Returns the primary."""
    write_every_kind(founder.mount() / "standalone")
    founder.umount()
    founder.found(key).mount()
    joiner.join(key, founder).mount()
    wait_until(lambda: len(joiner.voters()) == 2, "the joiner to vote")
    joiner.wait_for(founder.put("replicated", content("replicated", 128 * KIB)))
    joiner.kill()
    (founder / "taken back").touch()
    wait_until(lambda: founder.status()["commits_taken_back"], "a void")
    joiner.mount()
    primary = wait_until(lambda: next((member for member in (founder, joiner)
                                       if member.status()["role"] == "primary"), None), "a primary")
    write_every_kind(primary / "tail")
    write_spill(primary, "spill", "first")
    return primary


def freeze_cluster(folder):
    isolate_network()
    with tempfile.TemporaryDirectory() as scratch:
        key = Path(scratch) / "key"
        key.write_text(KEY)
        members = [Member(Path(scratch) / name, SIZE, ["-l", LOG_SIZE], address)
                   for name, address in MEMBERS.items()]
        try:
            files = describe(fill_cluster(key, *members).dir)
        finally:
            for member in members:
                if member.daemon:
                    member.kill()
        for name, member in zip(MEMBERS, members):
            (folder / name).write_bytes(lzma.compress(member.device.read_bytes()))
    (folder / "cluster.json").write_text(format_manifest({"files": files}))


def format_manifest(manifest):
    """An entry to a line."""
    def section(entries):
        return ",\n".join(f"{json.dumps(key)}: {json.dumps(entries[key])}" for key in entries)
    return "{" + ",\n".join(f'"{name}": {{\n{section(entries)}\n}}'
                            for name, entries in manifest.items()) + "}\n"


def freeze_stores(folder):
    (folder / "manifest.json").write_text(format_manifest(freeze_store(folder)))
    freeze_cluster(folder)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replace", action="store_true", help="for a release that is not yet out")
    parser.add_argument("--stores", metavar="NAME", help="only add stores, in this new subfolder")
    arguments = parser.parse_args()
    if not IS_ROOT:
        parser.error("the store holds devices and other users' files; run this as root")
    folder = COMPAT / run(BIN / "lapsefs", "--version").stdout.split()[-1]
    if arguments.stores:
        (folder / arguments.stores).mkdir()
        freeze_stores(folder / arguments.stores)
        return
    if not folder.exists():
        last = releases()[-1]
        folder.mkdir()
        for name in ("program.c", ".clang-format"):
            shutil.copy(last / name, folder)
    elif not arguments.replace:
        parser.error(f"{folder} exists; raise the version, or use --replace if it is not yet out")
    for header in HEADERS:
        shutil.copy(SOURCE / "include" / header, folder)
    freeze_stores(folder)


if __name__ == "__main__":
    main()
