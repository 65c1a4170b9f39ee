"""Listings by a real 32-bit program that was built without large file support."""

import ctypes
import itertools
import os
import struct
import subprocess

import cluster
import harness
from client import PUT, UNLINK, Client, Op
from harness import ALICE, run

NAME_SEED_AT = 304  # in the superblock: see docs/format.md

LISTER = r"""
#include <dirent.h>
#include <errno.h>
#include <stdio.h>

_Static_assert(sizeof(((struct dirent *)0)->d_off) == 4, "it must have short offsets");

/* For each "OFFSET COUNT" that it reads, it seeks there, and prints the names that follow. */
int main(int argc, char **argv)
{
    DIR *dir = argc == 2 ? opendir(argv[1]) : NULL;
    for (long offset, count; dir && scanf("%ld %ld", &offset, &count) == 2; fflush(stdout)) {
        seekdir(dir, offset);
        errno = 0;
        for (struct dirent *entry; count-- != 0 && (entry = readdir(dir)); errno = 0)
            printf("%s:%ld ", entry->d_name, telldir(dir));
        printf("%d\n", errno);
    }
    return !dir;
}
"""


class Lister:
    """The program, with a directory open."""

    def __init__(self, process):
        self._process = process

    def read(self, offset=0, count=-1):
        """Pairs of a name and the offset after it."""
        print(offset, count, file=self._process.stdin, flush=True)
        *entries, error = self._process.stdout.readline().split()
        assert error == "0", f"readdir failed after {len(entries)}: {os.strerror(int(error))}"
        return [(name, int(after)) for name, after in (entry.split(":") for entry in entries)]

    def names(self, offset=0):
        return [name for name, _ in self.read(offset)]


def build_lister(program):
    built = run("cc", "-m32", "-xc", "-", "-o", program, input=LISTER, status=None)
    harness.require(built.returncode == 0, "a compiler for 32-bit programs (gcc-multilib)")
    try:
        run(program, status=1)
    except OSError:
        harness.require(False, "a kernel that runs 32-bit programs")
    return program


class InCluster(cluster.TestCase):
    def test_it_lists_what_successive_primaries_have_made(self):
        program = build_lister(self.tmp / "lister")
        first, *others = self.form()
        first.put("early", b"")
        first.umount()
        second = self.await_primary(*others)
        commit = second.put("late", b"")
        for member in others:
            member.wait_for(commit)
            lister = Lister(self.spawn(program, member.dir, stdin=subprocess.PIPE,
                                       stdout=subprocess.PIPE, text=True))
            self.assertEqual(sorted(lister.names()), [".", "..", "early", "late"])


class LargeStore(harness.TestCase):
    def test_its_count_of_files_fits_in_32_bits(self):
        device, _ = self.loop_device(2 << 40)
        store = self.new_store(mkfs=("--log-size", "4M"), device=device).mount()
        self.assertLess(os.statvfs(store.dir).f_files, 1 << 32)


class Listings(harness.MountedTestCase):
    def setUp(self):
        super().setUp()
        # On the store itself, where the daemon could not read it to see what kind it is.
        self.program = build_lister(self.store / "lister")
        self.dir = self.store / "dir"
        self.dir.mkdir()
        self.lapsefs = self.enter(Client(self.dir))

    def lister(self, *prefix, **options):
        return Lister(self.spawn(*prefix, self.program, self.dir, stdin=subprocess.PIPE,
                                 stdout=subprocess.PIPE, text=True, **options))

    def make(self, names):
        self.lapsefs.apply(*(Op(PUT, name) for name in names))
        return sorted([".", "..", *names])

    def twins(self, count):
        """Pairs of names whose hashes have the same top 30 bits, and so the same short offset."""
        with open(self.store.device, "rb") as device:
            (seed,) = struct.unpack_from("<Q", device.read(4096), NAME_SEED_AT)
        xxh3 = ctypes.CDLL("libxxhash.so.0").XXH3_64bits_withSeed
        xxh3.argtypes = ctypes.c_char_p, ctypes.c_size_t, ctypes.c_uint64
        xxh3.restype = ctypes.c_uint64
        seen, pairs = {}, []
        for name in (f"t{number}" for number in itertools.count()):
            if (other := seen.setdefault(xxh3(name.encode(), len(name), seed) >> 34, name)) != name:
                pairs.append((other, name))
            if len(pairs) == count:
                return pairs

    def test_it_lists_everything_whoever_has_filled_the_kernels_cache(self):
        expected = self.make([f"file{number}" for number in range(3000)])
        first = self.lister().names()
        self.assertEqual(sorted(first), expected)
        for _ in range(2):
            self.assertEqual([".", "..", *os.listdir(self.dir)], first)
            self.assertEqual(self.lister().names(), first)
        with os.scandir(fd := self.open(self.dir)) as entries:
            next(entries)
            self.assertGreater(os.lseek(fd, 0, os.SEEK_CUR), 1 << 32)

    def test_it_does_in_a_run_and_as_another_user(self):
        expected = self.make([f"file{number}" for number in range(300)])
        in_run = self.lister("lapsefs", "run", "--", cwd=self.dir)
        self.assertEqual(sorted(in_run.names()), expected)
        self.assertEqual(sorted(self.lister(user=ALICE).names()), expected)

    def test_every_offset_leads_to_the_next_name_even_between_twins(self):
        twins = self.twins(3)
        self.make([*itertools.chain(*twins), *(f"file{number}" for number in range(100))])
        lister = self.lister()
        entries = lister.read()
        names = [name for name, _ in entries]
        for one, other in twins:
            self.assertEqual(abs(names.index(one) - names.index(other)), 1)
        for index, (_, offset) in reversed(list(enumerate(entries))):
            self.assertEqual(lister.read(offset), entries[index + 1:])
        self.assertEqual(lister.names((1 << 31) - 1), [])

    def test_names_that_stay_are_listed_once_while_others_come_and_go(self):
        expected = self.make([*itertools.chain(*self.twins(3)), *(f"f{n}" for n in range(100))])
        lister, listed, offset = self.lister(), [], 0
        while entries := lister.read(offset, 1):
            ((name, offset),) = entries
            listed.append(name)
            if name[0] in "ft":
                self.lapsefs.apply(Op(UNLINK, name), Op(PUT, f"new-{name}"))
        self.assertEqual(len(listed), len(set(listed)))
        self.assertEqual(sorted(name for name in listed if not name.startswith("new-")), expected)
