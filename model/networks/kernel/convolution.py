"""Applying a grid of kernels to frames.

Kernels that lie `stride` apart are interpolated bilinearly. Applying each to the block of pixels within a stride
of it, and blending the blocks, gives the same result for far less work.

Kernels are (rows, columns, 2, size, size). Frames are (2, channels, h, w), and begin `size // 2 + stride - 1` pixels
before the first kernel's centre. Blocks are (channels, rows, columns, side, side), with side = 2 * stride - 1.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F


def blocks_by_fft(kernels: Tensor, frames: Tensor, stride: int, spacing: int) -> Tensor:
    """For kernels `spacing` apart."""
    side = 2 * stride - 1
    span = kernels.shape[-1] + side - 1
    shape = 2 * [span + 1]  # odd lengths have larger prime factors
    patches = frames.unfold(2, span, spacing).unfold(3, span, spacing)  # (frame, channel, row, column, y, x)
    weights = torch.fft.rfft2(kernels.permute(2, 0, 1, 3, 4)[:, None], shape)
    spectrum = (torch.fft.rfft2(patches, shape) * weights.conj()).sum(0)
    return torch.fft.irfft2(spectrum, shape)[..., :side, :side]


class SparseConvolution:
    """Several times as fast as FFTs on a CPU, for kernels with few taps that matter.

    It leaves out the taps that are too light to move a pixel by one level of 255, even all together.
    """

    def __init__(self, frames: Tensor, size: int, stride: int, spacing: int) -> None:
        self._side, self._spacing = 2 * stride - 1, spacing
        _, self._channels, height, _ = frames.shape
        # A table of every line that a block can have: (frame, y, x) -> the `side` pixels from there on.
        lines = (
            frames.permute(0, 2, 3, 1).contiguous().flatten(2).unfold(2, self._side * self._channels, self._channels)
        )
        self._width, self._lines = lines.shape[2], lines.flatten(0, 2).contiguous()
        frame, y, x = np.indices((2, size, size))
        self._tap_starts = ((frame * height + y) * self._width + x).flatten()

    def row_of_blocks(self, logits: Tensor, row: int) -> Tensor:
        """For one row of the grid, from its kernels' (1, columns, 2, size, size) logits."""
        values = logits[0].flatten(1).numpy()  # NumPy finds few values among many several times as fast
        count, taps = values.shape
        least = values.max(1, keepdims=True) - math.log(255 * taps)
        column, tap = np.divmod(np.flatnonzero(values > least), taps)
        weights = np.exp(values[column, tap] - least[column, 0])
        weights /= np.bincount(column, weights, count)[column]
        starts = self._tap_starts[tap] + self._spacing * (row * self._width + column)
        indices, bags, scales = map(torch.from_numpy, (starts, np.searchsorted(column, range(count)), weights))
        lines = [
            F.embedding_bag(indices, self._lines[line * self._width :], bags, mode="sum", per_sample_weights=scales)
            for line in range(self._side)
        ]
        return torch.stack(lines, 1).unflatten(2, (self._side, self._channels)).permute(3, 0, 1, 2)[:, None]


def blend_blocks(blocks: Tensor, stride: int) -> Tensor:
    """(channels, h, w) pixels, from the first kernel's centre on."""
    _, rows, columns, side, _ = blocks.shape
    tent = 1 - (torch.arange(side, device=blocks.device) - (stride - 1)).abs() / stride
    weighted = (blocks * tent[:, None] * tent).flatten(1, 2).flatten(2).mT  # (channel, pixel in block, block)
    summed = F.fold(weighted, ((rows - 1) * stride + side, (columns - 1) * stride + side), side, stride=stride)
    return summed[:, 0, stride - 1 :, stride - 1 :]


def each_pixel(kernels: Tensor, frames: Tensor) -> Tensor:
    """(channels, rows, columns) pixels, each from its own kernel. Fastest if kernels lie in memory as (x, y, frame)."""
    size, lines = kernels.shape[-1], []
    for y, row in enumerate(kernels.permute(0, 1, 4, 3, 2).flatten(2)):
        # In this order a pixel's two patches are one run of memory, so the windows need no copy.
        strip = frames[:, :, y : y + size].permute(1, 3, 2, 0).flatten(1)
        patches = strip.unfold(1, 2 * size * size, 2 * size).permute(1, 2, 0)  # (x, tap, channel)
        lines.append((row[:, None] @ patches)[:, 0])
    return torch.stack(lines).permute(2, 0, 1)
