"""The serial model: a dict from each path to its content, or to DIRECTORY."""

from posixpath import basename, dirname

DIRECTORY = None
EMPTY = {"": DIRECTORY}
READING_OPS = {"read", "size", "exists", "list", "compare"}


class Refused(Exception):
    """A step fails with the errno of this name."""


def refuse_if(condition, error):
    if condition:
        raise Refused(error)


def is_within(path, directory):
    return path == directory or path.startswith(directory + "/")


class Tree:
    """A private copy of a state. Each public method is the step of that name."""

    def __init__(self, state):
        self.state = dict(state)

    def _file(self, path):
        refuse_if(path not in self.state, "ENOENT")
        refuse_if(self.state[path] is DIRECTORY, "EISDIR")
        return self.state[path]

    def _directory(self, path):
        refuse_if(path not in self.state, "ENOENT")
        refuse_if(self.state[path] is not DIRECTORY, "ENOTDIR")

    def read(self, path, offset, length):
        return self._file(path)[offset:offset + length]

    def size(self, path):
        return len(self._file(path))

    def exists(self, path):
        return path in self.state

    def list(self, path):
        self._directory(path)
        return sorted(basename(other) for other in self.state if other and dirname(other) == path)

    def compare(self, path, offset, data):
        refuse_if(self.read(path, offset, len(data)) != data, "ECANCELED")

    def write(self, path, offset, data):
        old = self._file(path)
        self.state[path] = old[:offset].ljust(offset, "\0") + data + old[offset + len(data):]

    def put(self, path, data):
        self._directory(dirname(path))
        refuse_if(self.state.get(path, "") is DIRECTORY, "EISDIR")
        self.state[path] = data

    def append(self, path, data):
        self.write(path, self.size(path), data)

    def add(self, path, offset, amount):
        old = int.from_bytes(self.read(path, offset, 8).encode("latin-1"), "little")
        new = ((old + amount) % 2**64).to_bytes(8, "little")
        self.write(path, offset, new.decode("latin-1"))
        return int.from_bytes(new, "little", signed=True)

    def truncate(self, path, length):
        self.state[path] = self._file(path)[:length].ljust(length, "\0")

    def mkdir(self, path):
        self._directory(dirname(path))
        refuse_if(path in self.state, "EEXIST")
        self.state[path] = DIRECTORY

    def rmdir(self, path):
        refuse_if(self.list(path), "ENOTEMPTY")
        del self.state[path]

    def unlink(self, path):
        self._file(path)
        del self.state[path]

    def rename(self, path, target):
        self._directory(dirname(target))
        refuse_if(path not in self.state, "ENOENT")
        if path == target:
            return
        refuse_if(is_within(target, path), "EINVAL")
        if target in self.state:
            (self.rmdir if self.state[path] is DIRECTORY else self.unlink)(target)
        for old in [other for other in self.state if is_within(other, path)]:
            self.state[target + old[len(path):]] = self.state.pop(old)


def changed_paths(steps):
    changes = [step for step in steps if step["op"] not in READING_OPS and "error" not in step]
    return {step[key] for step in changes for key in ("path", "target") if key in step}


def run(state, steps):
    """Returns the state after `steps` and None, or None and how a step disagrees with the model."""
    tree = Tree(state)
    for step in steps:
        arguments = {key: step[key] for key in step.keys() - {"op", "result", "error"}}
        try:
            expected = getattr(tree, step["op"])(**arguments), None
        except Refused as refusal:
            expected = None, str(refusal)
        if expected != (step.get("result"), step.get("error")):
            return None, f"{step}, where the model gives {expected[1] or repr(expected[0])}"
    return tree.state, None
