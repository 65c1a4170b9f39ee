"""`lapsefs grow` on a mounted store."""

import errno
import os
import time

import harness
from harness import MIB
from surviving import noise


def capacity(store):
    info = os.statvfs(store.dir)
    return info.f_blocks * info.f_frsize


def grow(store, *size, **options):
    return store.lapsefs("grow", store.dir, *size, **options)


class Grow(harness.TestCase):
    def assertRoomAfterKill(self, store):
        """A store that was 16 MiB, killed straight after growing, must hold 32 MiB."""
        store.crash()
        (store / "large").write_bytes(noise(32 * MIB))
        store.remount()
        self.assertTrue((store / "large").read_bytes() == noise(32 * MIB))

    def test_a_full_image_is_extended_to_the_size_given(self):
        store = self.new_store("16M").mount()
        with self.assertErrno(errno.ENOSPC):
            (store / "filler").write_bytes(bytes(16 * MIB))
        grow(store, "64M")
        self.assertEqual(store.device.stat().st_size, 64 * MIB)
        (store / "more").write_bytes(bytes(MIB))
        self.assertRoomAfterKill(store)

    def test_an_image_extended_by_hand_is_taken_up(self):
        store = self.new_store("16M").mount()
        os.truncate(store.device, 64 * MIB)
        grow(store)
        self.assertRoomAfterKill(store)

    def test_a_block_device_is_taken_up_to_its_end_and_no_further(self):
        device, backing = self.loop_device(16 * MIB)
        store = self.new_store(device=device).mount()
        self.assertNotEqual(grow(store, "64M", status=None).returncode, 0)
        os.truncate(backing, 64 * MIB)
        harness.run("losetup", "--set-capacity", device)
        grow(store)
        self.assertRoomAfterKill(store)

    def test_shrinking_and_other_users_are_refused(self):
        store = self.new_store("16M").mount()
        before = capacity(store)
        for refused in (grow(store, "8M", status=None),
                        grow(store, "64M", status=None, user=harness.ALICE)):
            self.assertNotEqual(refused.returncode, 0)
            self.assertIn(str(store.dir), refused.stderr)
        self.assertEqual((capacity(store), store.device.stat().st_size), (before, 16 * MIB))

    def test_a_kill_while_growing_leaves_the_old_size_or_the_new(self):
        store = self.new_store("16M").mount()
        (store / "file").write_bytes(noise(MIB))
        store.sync()
        for lap in range(8):
            old = store.status()["device_bytes"]
            new = store.device.stat().st_size + 8 * MIB
            grower = self.child(lambda: grow(store, new, status=None).returncode)
            while store.device.stat().st_size < new:  # no pause: the rest takes a millisecond
                pass
            time.sleep(lap * 0.0005)
            store.kill()
            acknowledged = grower.result() == 0
            store.fsck()
            store.mount()
            self.assertIn(store.status()["device_bytes"], [new] if acknowledged else [old, new])
        self.assertTrue((store / "file").read_bytes() == noise(MIB))
