"""What the kernel can say about the machine, a process or a file."""

import contextlib
import mmap
import os
import platform
import time
from pathlib import Path

from bench.harness.context import GIB, KIB, Context
from bench.harness.process import BenchError


def proc_field(path: str, name: str) -> str:
    """The value on a `name: value` line, or "" if there is none."""
    for line in Path(path).read_text().splitlines():
        key, _, value = line.partition(":")
        if key.strip() == name:
            return value.strip()
    return ""


def _proc_number(path: str, name: str) -> int:
    value = proc_field(path, name)
    if not value:
        raise BenchError(f"{path} has no {name}; has the process died?")
    return int(value.split()[0])


def resident_bytes(pid: int) -> int:
    return _proc_number(f"/proc/{pid}/status", "VmRSS") * KIB


def peak_resident_bytes(pid: int) -> int:
    return _proc_number(f"/proc/{pid}/status", "VmHWM") * KIB


def written_bytes(pid: int) -> int:
    """What the process has sent towards a block device, directly or through the page cache."""
    return _proc_number(f"/proc/{pid}/io", "write_bytes")


def cpu_ns(pid: int) -> int:
    """The CPU time of all the process's threads, by the clock that clock_getcpuclockid names."""
    return time.clock_gettime_ns((~pid << 3) | 2)


def drop_cache(path: Path) -> None:
    """Drops this one file from the page cache."""
    with path.open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def warm_memory(size: int) -> None:
    """Touches this much free memory, and frees it again.

    A hypervisor may take back free memory within seconds, and the first touch of a page then costs
    more than all that a contender does with it.
    """
    with mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE) as memory:
        with contextlib.suppress(OSError):  # a kernel without huge pages
            memory.madvise(mmap.MADV_HUGEPAGE)
        for offset in range(0, size, mmap.PAGESIZE):
            memory[offset] = 1


def sync_file_system(context: Context, path: Path) -> None:
    context.shell.run("sync", "--file-system", path)


def file_system_type(context: Context) -> str:
    words = ("findmnt", "--noheadings", "--output", "FSTYPE", "--target")
    return context.shell.run(*words, context.settings.scratch).split()[-1]


def describe(context: Context) -> str:
    model = proc_field("/proc/cpuinfo", "model name") or platform.machine()
    memory_gib = _proc_number("/proc/meminfo", "MemTotal") * KIB / GIB
    return (
        f"{len(os.sched_getaffinity(0))} cores ({model}), {memory_gib:.0f} GiB of memory, "
        f"Linux {platform.release()}, {file_system_type(context)} on the disk"
    )
