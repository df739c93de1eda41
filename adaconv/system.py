"""What this process may use of the machine."""

import ctypes
import math
import os
import platform
import shutil
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import psutil

from adaconv.console import size_text
from adaconv.errors import require
from adaconv.files import nearest_existing

CPU_QUOTA = Path("/sys/fs/cgroup/cpu.max")
MEMORY_LIMIT = Path("/sys/fs/cgroup/memory.max")

T = TypeVar("T")


def usable_cores() -> int:
    """A batch job or a container may have far fewer than the machine."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):  # no such file, or a quota of "max"
        quota, period = map(int, CPU_QUOTA.read_text().split())
        cores = min(cores, math.ceil(quota / period))
    return cores


def usable_memory() -> int:
    """In bytes. A container may have far less than the machine."""
    memory = psutil.virtual_memory().total
    with suppress(OSError, ValueError):  # no such file, or a limit of "max"
        memory = min(memory, int(MEMORY_LIMIT.read_text()))
    return memory


def free_bytes(path: Path) -> int:
    """On the disk where `path` is, or will be."""
    return shutil.disk_usage(nearest_existing(path)).free


def keep_freed_memory() -> None:
    """Stop glibc from unmapping each large tensor's memory, only to fault it in for the next one.

    It saves about a sixth of a training step on a CPU. It affects the whole process, so only the
    command line and the benchmarks call it.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_max, arena_max = -1, -4, -8  # from malloc.h
        ctypes.CDLL(None).mallopt(trim_threshold, 1 << 30)
        ctypes.CDLL(None).mallopt(mmap_max, 0)
        ctypes.CDLL(None).mallopt(arena_max, 1)  # so that one thread reuses what another has freed


def prefetch(items: Iterable[T], count: int) -> Iterator[T]:
    """The same items, each drawn `count` turns early, so that the jobs which they start overlap."""
    waiting: deque[T] = deque()
    for item in items:
        waiting.append(item)
        if len(waiting) > count:
            yield waiting.popleft()
    yield from waiting


def require_room(folder: Path, size: int, freed: int = 0) -> None:
    """For shards of so many bytes, when others will be `freed` meanwhile."""
    room = free_bytes(folder) + freed
    require(
        size <= room,
        f"{folder} has room for {size_text(room)} and the shards need {size_text(size)}; "
        "free some space, then run the same command to continue",
    )
