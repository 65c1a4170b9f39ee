"""Unmodified programs, on the mount and inside `lapsefs run`."""

import os
import shutil

import harness
import tree
from harness import ALICE, MIB, SOURCE
from surviving import noise


class Programs(harness.MountedTestCase):
    size = "256M"
    timeout = 120

    def execute(self, *command, **options):
        """Runs a command in the store's root, and makes its work durable."""
        result = harness.run(*command, cwd=self.store.dir, **options)
        self.store.sync()
        return result

    def shell(self, script, **options):
        """Runs a script, then crashes the store. Returns the script's output."""
        output = self.execute("sh", "-ec", script, **options).stdout
        self.store.crash()
        return output

    def awkward_tree(self):
        """A tree on the host with all that a careful copy must keep."""
        root = self.tmp / "source"
        (root / "folder/empty").mkdir(parents=True)
        for number in range(50):
            (root / "folder" / str(number)).write_bytes(noise(number ** 3, number))
        (root / os.fsdecode(b"odd \xff\nname")).write_bytes(b"odd")
        os.link(root / "folder/7", root / "hard-link")
        (root / "symbolic-link").symlink_to("folder/8")
        os.mkfifo(root / "fifo")
        with open(root / "sparse", "wb") as file:
            file.seek(16 * MIB)
            file.write(b"island")
            file.truncate(32 * MIB)
        (root / "folder/9").chmod(0o4511)
        os.setxattr(root / "folder/10", "user.colour", b"\0blue")
        if harness.IS_ROOT:
            os.chown(root / "folder/11", ALICE.uid, ALICE.gid)
        for path in [root, *root.rglob("*")]:
            os.utime(path, ns=(1, 1_500_000_000_123_456_789), follow_symlinks=False)
        return root

    def assertCopies(self, script):
        """`script` must make "copy" a faithful and sparse copy of $SOURCE."""
        source = self.awkward_tree()
        self.shell(script, env={"SOURCE": source})
        tree.assert_same(tree.describe(source, tree.COPIED),
                         tree.describe(self.store / "copy", tree.COPIED), "in the copy")
        self.assertLess((self.store / "copy/sparse").stat().st_blocks * 512, MIB)

    def test_cp_archives_a_tree(self):
        self.assertCopies('cp -a "$SOURCE" first; cp -a first copy; rm -r first')

    def test_rsync_copies_a_tree_and_then_finds_nothing_to_do(self):
        harness.require_programs("rsync")
        self.assertCopies('''rsync -aHXS "$SOURCE/" copy
                             test -z "$(rsync -aHXSci "$SOURCE/" copy)"''')

    def test_tar_unpacks_and_packs_a_sparse_tree(self):
        self.assertCopies('''archive() { tar --sparse --format=posix --xattrs "$@"; }
                             mkdir first copy
                             archive -C "$SOURCE" -c . | archive -C first -xp
                             archive -C first -cf packed.tar .
                             archive -C copy -xpf packed.tar''')
        self.assertLess((self.store / "packed.tar").stat().st_size, 4 * MIB)

    def test_git_works_for_an_ordinary_user(self):
        harness.require_programs("git")
        self.store.dir.chmod(0o777)
        caller = {"user": ALICE if harness.IS_ROOT else None,
                  "env": {"HOME": self.tmp, "XDG_CONFIG_HOME": self.tmp}}
        self.shell('''git init -q -b main repository; cd repository
                      git config user.name test; git config user.email test@example.invalid
                      for n in $(seq 30); do seq "${n}00" > "file$n"; done
                      git add .; git commit -qm first
                      git checkout -qb side; git mv file1 moved; git commit -qm side
                      git checkout -q main; echo more >> file1; git commit -qam second
                      git merge -q -m merge side; git gc -q
                      cd ..; git clone -q repository clone''', **caller)
        self.assertEqual(self.shell('''git -C repository fsck --strict; git -C clone fsck --strict
                                       git -C repository status --porcelain
                                       git -C clone rev-list --count HEAD
                                       tail -n 1 clone/moved''', **caller), "4\nmore\n")

    def test_sqlite_in_wal_mode_serves_several_processes(self):
        harness.require_programs("sqlite3")
        self.shell('''sqlite3 db 'pragma journal_mode=wal; create table t(n integer, filler)'
                      insert='insert into t select count(*), randomblob(3000) from t;'
                      for writer in 1 2 3 4; do
                          yes "$insert" | head -n 50 | sqlite3 -bail -cmd '.timeout 60000' db &
                      done
                      wait''')
        self.assertEqual(self.shell('''sqlite3 db 'pragma journal_mode; pragma integrity_check;
                                       select count(distinct n), max(n) from t' '''),
                         "wal\nok\n200|199\n")

    def test_a_parallel_build_of_the_library_is_complete_and_stays_up_to_date(self):
        harness.require_programs("make", "cc")
        for folder in ("base", "include", "lib", "mk", "scripts"):
            shutil.copytree(SOURCE / folder, self.store / folder)
        shutil.copy(SOURCE / "Makefile", self.store.dir)
        make = "env -i PATH=\"$PATH\" make CFLAGS=-O0 build/lib/liblapsefs.a"
        self.assertIn(" -c ", self.shell(f"{make} -j4"))
        self.assertNotIn(" -c ", self.shell(make))
        self.assertIn(" T lapsefs_commit\n", self.shell("nm build/lib/liblapsefs.a"))

    def test_fio_verifies_its_writes_before_and_after_a_crash(self):
        harness.require_programs("fio")
        fio = ("fio --size=6m --rw=randwrite --verify=crc32c --verify_fatal=1 --end_fsync=1"
               " --verify_state_save=0 {}"
               " --name=buffered --ioengine=psync --bsrange=512-64k"
               " --name=direct --ioengine=posixaio --iodepth=8 --direct=1 --bs=16k"
               " --name=mapped --ioengine=mmap --bs=4k")
        self.shell(fio.format(""))
        self.assertEqual(self.shell(fio.format("--verify_only")).count("err= 0"), 3)


class ProgramsInTransaction(Programs):
    def execute(self, *command, **options):
        return self.store.run(*command, **options)
