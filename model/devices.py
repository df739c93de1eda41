"""Choosing a device and its precision, and getting batches onto it."""

import ctypes
import platform
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from adaconv.errors import AdaconvError, require


def pick_device(name: str, local_rank: int = 0) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
    try:
        device = torch.device(name)
    except RuntimeError:
        raise AdaconvError(f"--device {name} is not a device; use auto, cpu, cuda, cuda:N or mps") from None
    if device.type == "cuda":
        device = torch.device("cuda", local_rank if device.index is None else device.index)
    present = {"cpu": 1, "cuda": torch.cuda.device_count(), "mps": int(torch.backends.mps.is_available())}
    require(
        (device.index or 0) < present.get(device.type, 0),
        f"PyTorch {torch.__version__} finds no device {device} here; use --device auto or cpu",
    )
    return device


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
        trim_threshold, mmap_max = -1, -4  # from malloc.h
        ctypes.CDLL(None).mallopt(trim_threshold, 1 << 30)
        ctypes.CDLL(None).mallopt(mmap_max, 0)


def autocast(device: torch.device, dtype: torch.dtype) -> AbstractContextManager:
    """Run convolutions and matrix products in `dtype`. float32 also undoes an enclosing autocast."""
    if not torch.amp.is_autocast_available(device.type):
        return nullcontext()
    mixed = dtype != torch.float32
    return torch.autocast(device.type, dtype if mixed else None, enabled=mixed)


def on_device(batches: Iterable[Sequence[Tensor]], device: torch.device) -> Iterator[list[Tensor]]:
    """On CUDA, copies run on their own stream, beside the previous step's still-queued work."""
    copying = torch.cuda.Stream(device) if device.type == "cuda" else None
    for batch in batches:
        with torch.cuda.stream(copying):
            moved = [tensor.to(device, non_blocking=copying is not None) for tensor in batch]
        if copying:
            computing = torch.cuda.current_stream(device)
            computing.wait_stream(copying)
            for tensor in moved:
                tensor.record_stream(computing)
        yield moved
