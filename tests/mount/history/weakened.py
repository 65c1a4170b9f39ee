"""A daemon with a planted fault: its validation overlooks conflicts on the blocks of files.

Names and inodes are still validated, so the store stays well formed and only a history shows it.
"""

import re
import shutil
from unittest import mock

import harness

FILE = "store/history.c"
FUNCTION = re.compile(r"^\w[^\n;]*\bhistory_conflict\([^;{]*\{\n", re.M)
FAULT = "    if (key_kind(range.first) == KEY_DATA)\n        return false;\n"


def build(folder):
    """Builds in `folder`, from links to the sources and copies of the objects. Returns its bin."""
    for source in [*harness.SOURCE.iterdir(), *(harness.SOURCE / FILE).parent.iterdir()]:
        link = folder / source.relative_to(harness.SOURCE)
        if link not in (folder / FILE, (folder / FILE).parent):
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(source)
    shutil.copytree(harness.BUILD / "obj", folder / "weak" / "obj")

    text, count = FUNCTION.subn(lambda head: head[0] + FAULT, (harness.SOURCE / FILE).read_text())
    assert count == 1, f"{FILE} no longer defines history_conflict; plant the fault elsewhere"
    (folder / FILE).write_text(text)
    harness.run("make", "-C", folder, "BUILD=weak", "weak/bin/mount.lapsefs")
    return folder / "weak" / "bin"


def mount(store, folder):
    with mock.patch.object(store, "bin", build(folder)):
        store.mount()
