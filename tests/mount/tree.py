"""Describes a directory tree, so that two trees, or one tree at two times, can be compared."""

import errno
import hashlib
import os
import stat

BLOCK = 4096

# From the least to the most demanding: what any copy keeps, what a careful copy keeps, and what
# only the file system itself can keep.
CONTENT = ("type", "content")
COPIED = CONTENT + ("mode", "owner", "mtime", "xattrs", "links")
EVERYTHING = COPIED + ("inode", "nlink", "size", "blocks", "atime", "ctime")


def data_ranges(fd):
    """The (start, end) of each stretch that is not a hole."""
    ranges, end = [], 0
    while True:
        try:
            start = os.lseek(fd, end, os.SEEK_DATA)
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
            return ranges
        end = os.lseek(fd, start, os.SEEK_HOLE)
        ranges.append((start, end))


def _digest(path):
    """The same for equal bytes however they are stored, and quick for a huge sparse file."""
    digest = hashlib.sha1()
    with open(path, "rb") as file:
        for start, end in data_ranges(file.fileno()):
            file.raw.seek(start - start % BLOCK)
            for offset in range(start - start % BLOCK, end, BLOCK):
                if block := file.read(BLOCK).rstrip(b"\0"):
                    digest.update(b"%d %d %s" % (offset, len(block), block))
    return digest.hexdigest()


def _content(path, info):
    if stat.S_ISREG(info.st_mode):
        return info.st_size, _digest(path)
    return os.readlink(path) if stat.S_ISLNK(info.st_mode) else info.st_rdev


def _xattrs(path):
    return {name: os.getxattr(path, name, follow_symlinks=False)
            for name in os.listxattr(path, follow_symlinks=False)}


def describe(root, fields=EVERYTHING):
    """Maps each path under `root`, and ".", to a dictionary of its `fields`."""
    tree, first_names = {}, {}

    def visit(path, name):
        info = os.lstat(path)
        known = {
            "type": stat.S_IFMT(info.st_mode), "mode": oct(stat.S_IMODE(info.st_mode)),
            "owner": (info.st_uid, info.st_gid), "links": first_names.setdefault(info.st_ino, name),
            "inode": info.st_ino, "nlink": info.st_nlink, "size": info.st_size,
            "blocks": info.st_blocks, "atime": info.st_atime_ns, "mtime": info.st_mtime_ns,
            "ctime": info.st_ctime_ns, "content": _content(path, info),
            "xattrs": "xattrs" in fields and _xattrs(path),
        }
        tree[name] = {field: known[field] for field in fields}
        if stat.S_ISDIR(info.st_mode):
            for child in sorted(os.listdir(path)):
                visit(f"{path}/{child}", f"{name}/{child}")

    visit(os.fspath(root), ".")
    return tree


def assert_committed(inside, actual, began_ns):
    """As assert_same, but a commit may have put forward the times taken since `began_ns`."""
    expected = {name: dict(fields) for name, fields in inside.items()}
    for name in expected.keys() & actual.keys():
        for field in ("mtime", "ctime"):
            if began_ns <= expected[name][field] < actual[name][field]:
                expected[name][field] = actual[name][field]
    assert_same(expected, actual, "after the commit")


def assert_same(expected, actual, when):
    """Fails with the first few differences between two descriptions."""
    differences = [f"{name!r} is missing" for name in expected.keys() - actual.keys()]
    differences += [f"{name!r} is unexpected" for name in actual.keys() - expected.keys()]
    differences += [f"{name!r} has {field} {actual[name][field]!r:.200}, not {value!r:.200}"
                    for name in expected.keys() & actual.keys()
                    for field, value in expected[name].items() if actual[name][field] != value]
    assert not differences, (f"{len(differences)} differences {when}:\n  "
                             + "\n  ".join(sorted(differences)[:10]))
