"""lapsefs run by an ordinary user who is in several groups."""

import fcntl
import os
from pathlib import Path

import harness
import test_cli_run as base
from harness import ALICE, BOB, User, run

MAP_GROUPS = 0xB6 << 8 | 132  # PRIVATE_IOC_MAP_GROUPS
CLONE_NEWUSER = 0x10000000


def listing(folder):
    return {str(path.relative_to(folder)): (status.st_uid, status.st_gid, status.st_mode)
            for path in folder.rglob("*") if (status := path.lstat())}


class GroupsTestCase(base.RunTestCase):
    def fill(self, folder):
        self.folder(folder)
        for name, uid, gid, mode in (("ours", ALICE.uid, 77, 0o640), ("too", ALICE.uid, 78, 0o640),
                                     ("bobs", BOB.uid, 77, 0o660), ("roots", 0, 0, 0o644),
                                     ("shared/", BOB.uid, 77, 0o2770),
                                     ("shared/f", BOB.uid, 77, 0o660)):
            (folder / name).mkdir() if name.endswith("/") else (folder / name).write_text("1\n")
            os.chown(folder / name, uid, gid)
            os.chmod(folder / name, mode)
        return folder

    def assertAsOutside(self, *scripts):
        """Each script has the same effect in a run as on the host's file system."""
        for number, script in enumerate(scripts):
            with self.subTest(script):
                control, tested = (self.fill(top / str(number))
                                   for top in (self.outside, self.store))
                expected = self.shell(script, cwd=control, status=None)
                result = self.sh(script, cwd=tested, status=expected.returncode)
                self.assertEqual((result.stdout, listing(tested)),
                                 (expected.stdout, listing(control)))

    def check_everyday_programs(self):
        self.assertAsOutside(
            "sed -i s/1/2/ ours too bobs roots shared/f;"
            "for f in ours bobs roots; do cp -p $f $f.2; done",
            "touch a b c; ln -s $PWD/c l; chgrp 77 a; chgrp 78 $PWD/b l;"
            "chgrp -h 77 l; chmod g+s a",
            "touch a; chgrp 79 a || chown 0:77 a || chgrp 78 bobs || echo refused",
            "echo 2 >> bobs; mv bobs shared; rm roots shared/f; mkdir shared/d; touch shared/d/new")


class Mapped(GroupsTestCase):
    """The groups are as a login sets them, so the daemon maps them."""

    user = User(ALICE.uid, ALICE.gid, (77, 78, ALICE.gid))

    def test_groups_are_kept_and_changed_as_outside(self):
        self.check_everyday_programs()

    def test_groups_show_as_outside(self):
        self.assertAsOutside("id -G; stat -c %g ours bobs; cp -a shared copy",
                             "mkdir d; tar -cf - ours too | tar -C d -xpf -")

    def test_the_daemon_maps_only_what_cannot_let_the_caller_in(self):
        def ask():
            fd = os.open(self.store.dir, os.O_RDONLY)
            harness.libc("unshare", CLONE_NEWUSER)
            fcntl.ioctl(fd, MAP_GROUPS)
            return [Path("/proc/self", name).read_text().split()
                    for name in ("gid_map", "setgroups")]
        own = [word for gid in self.user.groups for word in (str(gid), str(gid), "1")]
        self.assertEqual(harness.as_user(self.user, ask), [own, ["deny"]])
        with self.assertRaises(PermissionError):  # it could drop its primary group
            harness.as_user(Unmapped.user, ask)


class Unmapped(GroupsTestCase):
    user = User(ALICE.uid, ALICE.gid, (77, 78))

    def test_groups_are_kept_and_changed_as_outside(self):
        self.check_everyday_programs()

    def test_a_chgrp_stays_inside_the_transaction(self):
        script = "ln -s $PWD/n l; chgrp 77 l; chgrp 78 ../mnt/n"
        self.assertEqual(self.sh(script, "--dry-run").stdout, "A l\nM n\n")
        self.assertEqual((self.store / "n").stat().st_gid, ALICE.gid)

    def test_a_group_that_cannot_be_told_fails_the_run(self):
        before = listing(self.fill(self.store / "d"))
        refused = self.sh("cp -a d/shared d/copy", status=125)
        self.assertIn("tried to copy a file's group, which may be your group 77", refused.stderr)
        self.assertEqual(listing(self.store / "d"), before)

    def test_a_strangers_tree_can_still_be_copied(self):
        run("sh", "-c", "mkdir tree; touch tree/f", cwd=self.tmp)
        self.sh(f"cp -a {self.tmp}/tree .")
        self.assertEqual({gid for _, gid, _ in listing(self.store.dir).values()}, {ALICE.gid})
