"""What this process may use of the machine."""

import math
import os
import shutil
from contextlib import suppress
from pathlib import Path

import psutil

from adaconv.files import nearest_existing

CPU_QUOTA = Path("/sys/fs/cgroup/cpu.max")
MEMORY_LIMIT = Path("/sys/fs/cgroup/memory.max")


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
