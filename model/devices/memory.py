"""A device's memory: how tensors lie in it, getting batches into it, and running out of it."""

import ctypes
import platform
import re
from collections.abc import Iterable, Iterator, Sequence

import cv2
import torch
from torch import Tensor


def layout(device: torch.device) -> torch.memory_format:
    """Channels-last is faster, but on MPS batch normalisation's backward pass fails or is wrong with it."""
    return torch.contiguous_format if device.type == "mps" else torch.channels_last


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


def is_out_of_memory(error: BaseException) -> bool:
    """CUDA has a class for it. MPS, cuDNN, OpenCV and the CPU's allocator have only their words."""
    if isinstance(error, torch.OutOfMemoryError | MemoryError):
        return True
    words = "out of memory|can't allocate memory|not enough memory|ALLOC_FAILED|Insufficient memory"
    return isinstance(error, RuntimeError | cv2.error) and bool(re.search(words, str(error)))


def on_device(batches: Iterable[Sequence[Tensor]], device: torch.device) -> Iterator[list[Tensor]]:
    """On CUDA, copies run on their own stream, beside the previous step's still-queued work."""
    if device.type != "cuda":
        yield from ([tensor.to(device) for tensor in batch] for batch in batches)
        return
    copying = torch.cuda.Stream(device)
    for batch in batches:
        with torch.cuda.stream(copying):
            moved = [tensor.to(device, non_blocking=True) for tensor in batch]
        computing = torch.cuda.current_stream(device)
        computing.wait_stream(copying)
        for tensor in moved:
            tensor.record_stream(computing)
        yield moved
