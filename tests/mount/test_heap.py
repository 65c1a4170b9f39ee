"""The daemon's resident memory follows the data that it holds."""

import os
import re
import shutil

import harness
from harness import KIB, MIB, wait_until
from transacting import process_status

DATA_BYTES = 96 * MIB
FILE_BYTES = 32 * KIB


class Deleting(harness.TestCase):
    def test_memory_of_deleted_files_goes_back_to_the_system_each_time(self):
        if re.search(rb"__[at]san_init", (harness.BIN / "mount.lapsefs").read_bytes()):
            return  # a sanitizer has a heap of its own, and keeps what is freed
        store = self.new_store("256M").mount("memory=512M")

        def resident_bytes():
            return int(process_status(store.pid, "RssAnon")) * KIB

        content = os.urandom(FILE_BYTES)
        for attempt in range(2):
            (store / "tree").mkdir()
            for number in range(DATA_BYTES // FILE_BYTES):
                (store / "tree" / str(number)).write_bytes(content)
            (store / f"kept{attempt}").write_bytes(content)  # so that the heap's top is in use
            full = resident_bytes()
            self.assertGreater(full, DATA_BYTES)
            shutil.rmtree(store / "tree")
            wait_until(lambda: resident_bytes() < full - DATA_BYTES // 2, "the memory to go back")
            self.assertEqual((store / f"kept{attempt}").read_bytes(), content)
