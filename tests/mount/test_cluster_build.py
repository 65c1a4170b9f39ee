"""Getting a libraft that is new enough, on a make-believe Debian 12 that has an old one."""

import harness
from harness import SOURCE, run

MIRROR = "file:/srv/debian/"
OLD, NEW = "0.15.0-1", "0.22.1-1~bpo12+1"


class OldLibraft(harness.TestCase):
    def setUp(self):
        super().setUp()
        harness.require_programs("dpkg")
        self.log = self.tmp / "log"
        self.sources = self.tmp / "lapsefs-backports.sources"
        self.backports = self.tmp / "backports"
        self.backports.write_text(f"libraft-dev | {NEW} | {MIRROR} Packages\n")
        self.fake("sudo", 'exec "$@"')
        self.fake("apt-config", f"echo folder={self.tmp}/")
        self.fake("apt-get", f'[ "$1" = indextargets ] && echo {MIRROR} || echo "$*" >> {self.log}')
        self.fake("apt-cache", f"[ -e {self.sources} ] && cat {self.backports}\n"
                               f"echo 'libraft-dev | {OLD} | {MIRROR} Packages'")
        self.fake("pkg-config", f"""case $* in
            '--exists raft >='*) grep -qs 'install.*libraft-dev={NEW}' {self.log} ;;
            '--modversion raft') echo 0.15.0 ;;
            esac""")

    def fake(self, name, body):
        (self.tmp / name).write_text(f"#!/bin/sh\n{body}\n")
        (self.tmp / name).chmod(0o755)

    def make(self, *arguments, status=0):
        return run("env", "-i", f"PATH={self.tmp}:/usr/bin:/bin", "make", "-C", SOURCE,
                   f"BUILD={self.tmp}/build", *arguments, status=status)

    def test_the_build_refuses_it_unless_clusters_are_left_out(self):
        self.assertRegex(self.make("check-packages", status=2).stderr,
                         r"(?s)libraft 0.15.0 is too old.*CLUSTER=no")
        self.make("check-packages", "packages-cluster", "CLUSTER=no")
        self.assertFalse(self.log.exists())

    def test_it_is_upgraded_from_backports_on_the_mirror_in_use(self):
        self.make("packages-cluster", "CLUSTER=yes")
        self.assertIn(f"URIs: {MIRROR}\nSuites: bookworm-backports\n", self.sources.read_text())
        self.make("check-packages")

    def test_a_mirror_without_backports_is_left_as_it_was(self):
        self.backports.write_text("")
        self.assertIn("offers no libraft", self.make("packages-cluster", "CLUSTER=yes",
                                                     status=2).stderr)
        self.assertIn("Going on without", self.make("packages-cluster").stderr)
        self.assertFalse(self.sources.exists())
        self.assertNotIn("install", self.log.read_text())

    def test_leaving_the_cluster_tests_out_is_loud_and_fails_in_ci(self):
        self.assertIn("SKIPPED", self.make("check-cluster-tests", "CLUSTER=no").stderr)
        self.make("check-cluster-tests", "CLUSTER=no", "CI=true", status=2)
