"""The arithmetic that a device uses: float32, or 16 bits mixed in."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch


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
