"""Working on a device: its precision and memory layout, and getting batches onto it."""

import ctypes
import platform
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch
from torch import Tensor


def autocast_dtype(device: torch.device, precision: str) -> torch.dtype:
    """The type for convolutions. Emulated bfloat16 is far slower than float32, so it must be native."""
    if precision == "auto" and device.type == "cuda":
        return torch.bfloat16 if torch.cuda.get_device_capability(device)[0] >= 8 else torch.float16
    if precision == "auto" and device.type == "cpu" and cpu_has_bfloat16():
        return torch.bfloat16
    return torch.float32


def cpu_has_bfloat16() -> bool:
    checks = (getattr(torch.cpu, name, bool) for name in ("_is_avx512_bf16_supported", "_is_amx_tile_supported"))
    return torch.backends.mkldnn.is_available() and any(check() for check in checks)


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


def autocast(device: torch.device, dtype: torch.dtype) -> AbstractContextManager:
    """Run convolutions and matrix products in `dtype`. float32 also undoes an enclosing autocast."""
    mixed = dtype != torch.float32
    if not torch.amp.is_autocast_available(device.type) or not (mixed or torch.is_autocast_enabled(device.type)):
        return nullcontext()
    return torch.autocast(device.type, dtype if mixed else None, enabled=mixed)


@contextmanager
def float32_mode(device: torch.device, precision: str) -> Iterator[None]:
    """Under --precision float32, turn off TF32, which CUDA uses by default and which keeps only 10 bits."""
    if device.type != "cuda" or precision != "float32":
        yield
        return
    before = torch.backends.cudnn.allow_tf32, torch.backends.cuda.matmul.allow_tf32
    torch.backends.cudnn.allow_tf32 = torch.backends.cuda.matmul.allow_tf32 = False
    try:
        yield
    finally:
        torch.backends.cudnn.allow_tf32, torch.backends.cuda.matmul.allow_tf32 = before


def layout(device: torch.device) -> torch.memory_format:
    """Channels-last is faster, but on MPS batch normalisation's backward pass fails or is wrong with it."""
    return torch.contiguous_format if device.type == "mps" else torch.channels_last


def is_out_of_memory(error: BaseException) -> bool:
    """CUDA has a class for it. MPS, cuDNN and the CPU's allocator have only their words."""
    words = re.search("out of memory|can't allocate memory|not enough memory|ALLOC_FAILED", str(error))
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or (isinstance(error, RuntimeError) and bool(words))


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
