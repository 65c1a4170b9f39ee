"""The kernel caches a write before the daemon sees it. Nobody may read one that is refused."""

import errno
import os

import client
import cluster
import transacting
from surviving import noise
from transacting import BLOCK, opened

SHAPES = [(0, 5), (BLOCK - 2, 4), (0, 3 * BLOCK), (7, 2 * BLOCK)]  # offset and length


class Refusals:
    def assertLeavesNoTrace(self, path, error):
        with opened(path, os.O_RDWR) as fd:
            content = os.pread(fd, 4 * BLOCK, 0)
            for is_cached in True, False:
                for offset, length in SHAPES:
                    if not is_cached:
                        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
                    with self.assertErrno(error):
                        os.pwrite(fd, b"x" * length, offset)
                    self.assertTrue(os.pread(fd, 4 * BLOCK, 0) == content, (offset, length))


class Alone(Refusals, transacting.TestCase):
    size = "16M"
    files = {"file": noise(4 * BLOCK)}

    def test_in_a_read_only_transaction(self):
        self.assertLeavesNoTrace(self.begin(client.READ_ONLY) / "file", errno.EROFS)

    def test_into_a_hole_of_a_full_store(self):
        with opened(self.root / "sparse", os.O_CREAT | os.O_RDWR) as fd:
            os.truncate(fd, 256 * BLOCK)
            with opened(self.root / "filler", os.O_CREAT | os.O_WRONLY) as filler:
                for piece in 64 * BLOCK, BLOCK:
                    with self.assertErrno(errno.ENOSPC):
                        while True:
                            os.write(filler, b"f" * piece)
            with self.assertErrno(errno.ENOSPC):
                os.pwrite(fd, b"x" * 256 * BLOCK, 0)
            self.assertEqual(os.pread(fd, 256 * BLOCK, 0).count(b"x"), 0)


class OnReplica(Refusals, cluster.TestCase):
    def test_an_overwrite_and_an_append(self):
        primary, replica = self.form(2)
        replica.wait_for(primary.put("file", noise(4 * BLOCK + 9)))
        self.assertLeavesNoTrace(replica / "file", errno.EROFS)
        (replica / "file").read_bytes()
        with self.assertErrno(errno.EROFS):
            transacting.append(replica / "file", b"x" * 3 * BLOCK)
        transacting.append(primary / "file", noise(2 * BLOCK, 1))
        replica.wait_for(primary.put("mark", b""))
        self.assertTrue((replica / "file").read_bytes() == (primary / "file").read_bytes())
