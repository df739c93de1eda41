"""The arithmetic that a device uses: float32, or 16 bits mixed in."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch

AMPERE = 8  # CUDA's major compute capability from which cards have bfloat16
# Private functions of `torch.cpu`. The public `get_capabilities` is newer than the oldest torch that we support.
CPU_BFLOAT16_CHECKS = ("_is_avx512_bf16_supported", "_is_amx_tile_supported")


def autocast_dtype(device: torch.device, precision: str) -> torch.dtype:
    """The type for convolutions. Emulated bfloat16 is far slower than float32, so it must be native."""
    if precision == "auto" and device.type == "cuda":
        major, _ = torch.cuda.get_device_capability(device)
        return torch.bfloat16 if major >= AMPERE else torch.float16
    if precision == "auto" and device.type == "cpu" and cpu_has_bfloat16():
        return torch.bfloat16
    return torch.float32


def cpu_has_bfloat16() -> bool:
    if not torch.backends.mkldnn.is_available():
        return False
    checks = [getattr(torch.cpu, name) for name in CPU_BFLOAT16_CHECKS if hasattr(torch.cpu, name)]
    return any(check() for check in checks)


def autocast(device: torch.device, dtype: torch.dtype) -> AbstractContextManager:
    """Run convolutions and matrix products in `dtype`. float32 also undoes an enclosing autocast."""
    if not torch.amp.is_autocast_available(device.type):
        return nullcontext()
    if dtype != torch.float32:
        return torch.autocast(device.type, dtype)
    if torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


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
