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

from adaconv.model.jit import compiled


def blocks_by_fft(kernels: Tensor, frames: Tensor, stride: int, spacing: int) -> Tensor:
    """For kernels `spacing` apart."""
    side = 2 * stride - 1
    span = kernels.shape[-1] + side - 1
    shape = (span + 1, span + 1)  # `span` is odd, and an even length is faster to transform
    patches = frames.unfold(2, span, spacing).unfold(3, span, spacing)  # (frame, channel, row, column, y, x)
    weights = torch.fft.rfft2(kernels.permute(2, 0, 1, 3, 4)[:, None], shape)
    spectrum = (torch.fft.rfft2(patches, shape) * weights.conj()).sum(0)
    return torch.fft.irfft2(spectrum, shape)[..., :side, :side]


def sparse_blocks(logits: Tensor, frames: Tensor, stride: int, spacing: int) -> Tensor:
    """`blocks_by_fft` from the kernels' logits. On a CPU it is far faster, since few taps matter.

    It leaves out the taps that are too light to move a pixel by one level of 255, even all together.
    """
    logits = logits.contiguous()
    side = 2 * stride - 1
    taps = logits.shape[2:].numel()
    least = logits.flatten(2).amax(2) - math.log(255 * taps)  # (rows, columns): lower logits are left out
    blocks = torch.zeros(*logits.shape[:2], side, side, frames.shape[1])
    pixels = frames.permute(0, 2, 3, 1).contiguous()
    add_heavy_taps(logits.numpy(), least.numpy(), pixels.numpy(), spacing, blocks.numpy())
    return blocks.permute(4, 0, 1, 2, 3)


@compiled
def add_heavy_taps(logits: np.ndarray, least: np.ndarray, frames: np.ndarray, spacing: int, blocks: np.ndarray) -> None:
    """Indices are unsigned, which spares the innermost loop a check for negative ones."""
    size, side = logits.shape[3], blocks.shape[2]
    _, height, width, channels = frames.shape
    values = frames.ravel()
    length = side * channels  # of one line of a block
    for row, column in np.ndindex(least.shape):
        kernel, block = logits[row, column].ravel(), blocks[row, column].ravel()
        threshold = least[row, column]
        total = np.float32(0)
        for tap in range(len(kernel)):
            if kernel[tap] <= threshold:
                continue
            frame = tap // size**2
            y = spacing * row + tap // size % size
            x = spacing * column + tap % size
            weight = np.exp(kernel[tap] - threshold)
            total += weight
            for line in range(side):
                start = ((frame * height + y + line) * width + x) * channels
                for i in range(length):
                    block[np.uint64(line * length + i)] += weight * values[np.uint64(start + i)]
        block /= total


def blend_blocks(blocks: Tensor, stride: int) -> Tensor:
    """(channels, h, w) pixels, from the first kernel's centre on."""
    _, rows, columns, side, _ = blocks.shape
    tent = 1 - (torch.arange(side, device=blocks.device) - (stride - 1)).abs() / stride
    weighted = (blocks * tent[:, None] * tent).flatten(1, 2).flatten(2).mT  # (channel, pixel in block, block)
    height, width = (rows - 1) * stride + side, (columns - 1) * stride + side
    summed = F.fold(weighted, (height, width), side, stride=stride)
    return summed[:, 0, stride - 1 :, stride - 1 :]


def each_pixel(kernels: Tensor, strip: Tensor) -> Tensor:
    """(channels, 1, columns) pixels from one row of kernels. Fastest if they lie in memory as (x, y, frame)."""
    size = kernels.shape[-1]
    row = kernels[0].permute(0, 3, 2, 1).flatten(1)  # (x, tap)
    # In this order a pixel's two patches are one run of memory, so the windows need no copy.
    values = strip.permute(1, 3, 2, 0).flatten(1)
    patches = values.unfold(1, 2 * size * size, 2 * size).permute(1, 2, 0)  # (x, tap, channel)
    return (row[:, None] @ patches).permute(2, 1, 0)
