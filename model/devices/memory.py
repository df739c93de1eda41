"""A device's memory: how tensors lie in it, and getting batches into it."""

from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor


def layout(device: torch.device) -> torch.memory_format:
    """Channels-last is faster, but on MPS batch normalisation's backward pass fails or is wrong with it."""
    return torch.contiguous_format if device.type == "mps" else torch.channels_last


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
