"""A script from a seed.

Each seed draws a few topics and a few files, and keeps to them. Calls then meet on one file far
more often than if every script drew on everything.
"""

import random
from collections.abc import Collection

from .script import INNER, OUTER, SURVEYOR, Step
from .sides import ALICE, BOB, KINDS, STAFF

DIRECTORIES = ("/a", "/a/b", "/b", "/b/a", "/c")
FILES = tuple(f"{folder}/{name}" for folder in ("", "/a", "/a/b", "/b") for name in "fg")
RELATIVE = ("f", "g", "h", "a", "b", "../f", "../b", "b/f")
ODD = ("/h", "/a/h", "/c/f", "/f/g", "/f/", "/a/b/", "/" + "n" * 255, "/" + "n" * 256)
MODES = ("777", "666", "666", "755", "770", "660", "600", "4777", "2777", "6777", "2666", "1777")
XATTRS = ("user.a", "user.a", "user.b", "trusted.a", "security.capability", "unknown.a")
LOCKS = ("flock", "posix", "ofd")
SIZES = (0, 1, 100, 4095, 4096, 4097, 5000, 8192, 12288, 65536, 70000, 300000)
HUGE = 1 << 62
SLOTS = 2
STEPS = 200

# The calls of each topic; one that is named twice is drawn twice as often.
TOPICS = {
    "data": "open write write read read put get truncate seek copy_range close fsync drop_cache",
    "flags": "open write write write read get set_flags",
    "direct": "open write write read read get set_flags",
    "queues": "open queue_write queue_write queue_read read get",
    "holes": "open fallocate fallocate truncate get_sparsely get_sparsely write",
    "mappings": "open map map store store store load load msync unmap get_sparsely truncate",
    "names": "mkdir rmdir unlink rename rename link symlink readlink listdir lstat stat put",
    "owners": "chmod chmod chown chown access stat stat umask put mkdir utime",
    "xattrs": "setxattr setxattr getxattr listxattr removexattr write",
    "cwd": "chdir chdir getcwd move_directory move_directory mkdir empty_directory put listdir",
    "locks": "open open lock lock lock lock test_lock close",
    "mounts": "mount_tmpfs mount_bind umount move_directory rmdir rename unlink listdir",
    "programs": "install_program start_program start_program stop_programs touch_program",
    "sockets": "listen stop_listening connect connect mkfifo open_fifo find_reader close",
    "batches": "batch batch batch get stat",
}
OUTER_ONLY = {"batch", "mount_tmpfs", "mount_bind", "umount"}
ROOT_ONLY = {"mount_tmpfs", "mount_bind", "umount"}
# These see the kernel's state as it is at the time, and not at the commit, where ext4 makes them.
# So a transaction that has steps beside it makes none, and nor do those steps.
LIVE = ROOT_ONLY | {"lock", "test_lock", "start_program", "stop_programs", "connect", "find_reader",
                    "open_fifo"}


class Generator:
    def __init__(self, seed: int, topics: Collection[str] = TOPICS):
        self.random = random.Random(seed)
        self.pick = self.random.choice
        count = min(self.random.randint(2, 5), len(topics))
        self.topics = self.random.sample(sorted(topics), count)
        self.calls = [call for topic in self.topics for call in TOPICS[topic].split()]
        self.favourites = self.random.sample(FILES, self.random.randint(1, 3))
        self.steps: list[Step] = []
        self.open_slots: dict[str, set[int]] = {name: set() for name in OUTER + INNER}
        self.mapping: set[str] = set()
        self.process = "root"

    def chance(self, probability: float) -> bool:
        return self.random.random() < probability

    def add(self, call: str, *arguments: object) -> None:
        self.steps.append(Step(self.process, call, arguments))

    # Arguments. Those that name a slot first add the step that fills it.

    def file(self) -> str:
        if self.chance(0.4 if "cwd" in self.topics else 0.03):
            return self.pick(RELATIVE)
        return self.pick(self.favourites if self.chance(0.8) else FILES + DIRECTORIES + ODD)

    def directory(self) -> str:
        return self.pick(DIRECTORIES) if self.chance(0.9) else self.file()

    def path(self) -> str:
        return self.pick((self.file, self.file, self.directory, lambda: self.pick(ODD + FILES)))()

    def slot(self) -> int:
        if not self.open_slots[self.process]:
            self.open()
        return self.pick(sorted(self.open_slots[self.process]))

    def target(self) -> str | int:
        return self.slot() if self.chance(0.3) else self.path()

    def mapped(self) -> int:
        if self.process not in self.mapping:
            self.map()
        return 0

    def size(self) -> int:
        return self.pick(SIZES) if self.chance(0.8) else self.random.randrange(20000)

    def length(self) -> int:
        """At times more than the kernel sends in one request."""
        return 4100 << 10 if self.chance(0.03) else max(self.size(), 1)

    def data(self) -> tuple[int, int]:
        return self.random.randint(1, 251), self.length()

    def write_flags(self) -> str:
        if "flags" not in self.topics:
            return ""
        return self.pick(("", "", "RWF_APPEND", "RWF_NOAPPEND", "RWF_DSYNC"))

    def status_flags(self) -> list[str]:
        odds = {"O_APPEND": 0.5 if "flags" in self.topics else 0.15,
                "O_DIRECT": 0.5 if {"direct", "queues"} & {*self.topics} else 0}
        return [flag for flag, probability in odds.items() if self.chance(probability)]

    def lock_arguments(self, kinds: tuple, hows: tuple) -> tuple:
        return (self.slot(), self.pick(kinds), self.pick(hows), self.pick((0, 0, 5, 10)),
                self.pick((0, 5, 10)))

    def operation(self) -> tuple:
        path, other = (self.pick(self.favourites if self.chance(0.7) else FILES + DIRECTORIES)[1:]
                       for _ in range(2))
        return self.pick((
            ("READ", path, self.size(), self.length()), ("WRITE", path, self.size(), *self.data()),
            ("PUT", path, *self.data()), ("APPEND", path, *self.data()),
            ("TRUNCATE", path, self.size()), ("RENAME", other, path),
            (self.pick(("MKDIR", "UNLINK", "RMDIR")), other)))

    # Calls that take more than a line, or are several steps.

    def open(self) -> None:
        slot = self.random.randrange(SLOTS)
        self.open_slots[self.process].add(slot)
        if "locks" in self.topics and self.chance(0.2):
            self.add("open", slot, self.pick(DIRECTORIES[:2]), "O_RDONLY", "0")
            return
        odds = {"O_CREAT": 0.7, "O_TRUNC": 0.08, "O_EXCL": 0.03, "O_NOFOLLOW": 0.05,
                "O_DSYNC": 0.2 if "flags" in self.topics else 0}
        flags = [self.pick(("O_RDWR",) * 8 + ("O_RDONLY", "O_WRONLY")), *self.status_flags(),
                 *(flag for flag, probability in odds.items() if self.chance(probability))]
        self.add("open", slot, self.file(), "|".join(flags), self.pick(MODES[:4]))

    def close(self) -> None:
        self.add("close", slot := self.slot())
        self.open_slots[self.process].discard(slot)

    def map(self) -> None:
        self.mapping.add(self.process)
        self.add("map", 0, self.slot(), self.pick(("MAP_SHARED",) * 3 + ("MAP_PRIVATE",)), 1 << 19)

    def unmap(self) -> None:
        self.add("unmap", self.mapped())
        self.mapping.discard(self.process)

    def lock(self) -> None:
        arguments = self.lock_arguments(LOCKS, ("shared", "exclusive", "unlock"))
        self.add("lock", *arguments)
        if self.chance(0.2):
            self.add("read", arguments[0], 0, 100)
        elif self.chance(0.3):
            self.add("write", arguments[0], 0, *self.data(), "")

    def move_directory(self) -> None:
        old = self.directory()
        self.add("rename", old, self.directory(), self.pick(("", "", "RENAME_EXCHANGE")))
        if self.chance(0.5):
            self.add("mkdir", old, "777")

    def empty_directory(self) -> None:
        path = self.pick(DIRECTORIES)
        self.add("unlink", f"{path}/f")
        self.add("unlink", f"{path}/g")
        self.add("rmdir", path)

    def touch_program(self) -> None:
        self.add(*self.pick((("truncate", "/program", 1 << 17), ("unlink", "/program"),
                             ("install_program", "/program"), ("link", "/program", self.file()),
                             ("rename", "/program", self.file(), ""))))

    def open_fifo(self) -> None:
        self.open_slots[self.process].add(slot := self.random.randrange(SLOTS))
        self.add("open", slot, "/fifo", "O_RDONLY", "0")

    def draw(self, call: str) -> None:
        """Adds a step that makes `call`."""
        pick, size, slot = self.pick, self.size, self.slot
        interfaces, sockets = ("aio", "io_uring"), ("/socket", "/socket", "/a/socket")
        arguments = {
            "access": lambda: (self.path(), pick(("R_OK", "W_OK", "X_OK"))),
            "batch": lambda: [self.operation() for _ in range(pick((1, 1, 2, 4)))],
            "chdir": lambda: (pick((self.directory(), self.directory(), "..", "b")),),
            "chmod": lambda: (self.target(), pick(MODES)),
            "chown": lambda: (self.target(), pick((-1, -1, 0, ALICE.uid, BOB.uid)),
                              pick((-1, ALICE.gid, BOB.gid, STAFF))),
            "connect": lambda: (pick(sockets),),
            "copy_range": lambda: (slot(), slot(), size(), size(), self.length()),
            "drop_cache": lambda: (slot(),),
            "fallocate": lambda: (slot(), pick(("", "", "KEEP_SIZE", "PUNCH_HOLE|KEEP_SIZE",
                                                "ZERO_RANGE", "ZERO_RANGE|KEEP_SIZE")),
                                  size(), size()),
            "find_reader": lambda: ("/fifo",),
            "fsync": lambda: (slot(),),
            "get": lambda: (self.file(),),
            "get_sparsely": lambda: (self.file(),),
            "getcwd": tuple,
            "getxattr": lambda: (self.target(), pick(XATTRS)),
            "install_program": lambda: (pick(("/program", self.file())),),
            "link": lambda: (self.file(), self.path()),
            "listdir": lambda: (pick((self.directory(), ".", "..", "/")),),
            "listen": lambda: (pick(sockets),),
            "listxattr": lambda: (self.target(),),
            "load": lambda: (self.mapped(), size(), self.length()),
            "lstat": lambda: (self.path(),),
            "mkdir": lambda: (self.directory(), pick(MODES)),
            "mkfifo": lambda: (pick(("/fifo", "/a/fifo")),),
            "mount_bind": lambda: pick(((pick(FILES), pick(FILES)),
                                        (pick(DIRECTORIES), pick(DIRECTORIES)))),
            "mount_tmpfs": lambda: (pick(DIRECTORIES),),
            "msync": lambda: (self.mapped(),),
            "probe_lock": lambda: self.lock_arguments(LOCKS, ("shared", "exclusive")),
            "put": lambda: (self.file(), *self.data()),
            "queue_read": lambda: (pick(interfaces), slot(), size(), self.length()),
            "queue_write": lambda: (pick(interfaces), slot(), size(), *self.data(),
                                    self.write_flags()),
            "read": lambda: (slot(), pick((-1, size(), size())), self.length()),
            "readlink": lambda: (self.path(),),
            "removexattr": lambda: (self.target(), pick(XATTRS)),
            "rename": lambda: (self.path(), self.path(),
                               pick(("", "", "", "RENAME_NOREPLACE", "RENAME_EXCHANGE"))),
            "rmdir": lambda: (self.directory(),),
            "seek": lambda: (slot(), pick((0, -1, size())),
                             pick(("SEEK_SET", "SEEK_CUR", "SEEK_END"))),
            "set_flags": lambda: (slot(), "|".join(self.status_flags())),
            "setxattr": lambda: (self.target(), pick(XATTRS), pick((0, 1, 300)),
                                 pick(("", "", "XATTR_CREATE", "XATTR_REPLACE"))),
            "start_program": lambda: (pick(("/program", "/program", self.file())),),
            "stat": lambda: (self.target(),),
            "stop_listening": tuple,
            "stop_programs": tuple,
            "store": lambda: (self.mapped(), size(), *self.data()),
            "symlink": lambda: (pick(("f", "g", "b", "a/f", "h")), self.path()),
            "test_lock": lambda: self.lock_arguments(("posix", "ofd"), ("shared", "exclusive")),
            "truncate": lambda: (pick((slot, self.file))(), HUGE if self.chance(0.03) else size()),
            "umask": lambda: (pick(("0", "22", "77")),),
            "umount": lambda: (pick(DIRECTORIES + FILES[:3]),),
            "unlink": lambda: (self.path(),),
            "utime": lambda: (self.target(), pick((None, 1000, 2000))),
            "write": lambda: (slot(), pick((-1, size(), size())), *self.data(), self.write_flags()),
        }
        if call in arguments:
            self.add(call, *arguments[call]())
        else:
            getattr(self, call)()

    def step(self, processes: tuple, banned: Collection[str] = ()) -> None:
        call = self.pick([call for call in self.calls if call not in banned] or ["stat"])
        self.process = "root" if call in ROOT_ONLY else self.pick(processes)
        self.draw(call)

    def transaction(self) -> None:
        kind = self.pick(sorted(KINDS))
        overlapped = not KINDS[kind].options and self.chance(0.3)
        if "locks" in self.topics:
            self.process = "root"
            self.slot()
        self.steps.append(Step(KINDS[kind].users[0], "begin", (kind,)))
        for _ in range(self.random.randint(1, 20)):
            if overlapped and self.chance(0.2):
                self.step(OUTER, LIVE | {"chdir"})
                if self.steps[-1].call == "store":  # until then it may count as after the commit
                    self.add("msync", 0)
            elif not overlapped and "locks" in self.topics and self.chance(0.25):
                self.process = "root"
                self.draw("probe_lock")
            else:
                self.step(INNER, OUTER_ONLY | LIVE if overlapped else OUTER_ONLY)
        self.steps.append(Step(KINDS[kind].users[0], "commit" if self.chance(0.85) else "abort"))
        for name in INNER:
            self.open_slots[name].clear()
            self.mapping.discard(name)


def generate(seed: int, topics: Collection[str] = TOPICS) -> list[Step]:
    generator = Generator(seed, topics)
    transactions = generator.pick((0, 0.05, 0.05, 0.1))
    while len(generator.steps) < STEPS:
        if generator.chance(transactions):
            generator.transaction()
        elif generator.chance(0.03):
            generator.steps.append(Step(SURVEYOR, "survey"))
        else:
            generator.step(OUTER)
    return generator.steps
