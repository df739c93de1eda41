"""Applying each half of a grid of kernels by itself, for the mixer.

A half is the sub-kernel of one frame, under a softmax of its own. A cell is the 8x8 pixels between four kernels. Its
candidates are those four, and the next one outwards along each diagonal: near an outline, often only those have the
motion of the background. So each kernel is applied to eight cells, and what it makes of one is a piece.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from adaconv.model.ops import jit
from adaconv.model.ops.jit import compiled, in_threads
from adaconv.model.paper import STRIDE

# Rows and columns of kernels from a cell's top left corner: its corners, and then the outer ones in the same order.
CANDIDATES = ((0, 0), (0, 1), (1, 0), (1, 1), (-1, -1), (-1, 2), (2, -1), (2, 2))
CORNERS = 4  # of a cell; they come first in `CANDIDATES`
LIGHTEST = 1e-3  # share of a half's heaviest tap; lighter ones get no weight, which leaves about twenty
REACH = 2 * STRIDE  # pixels from a kernel to the far side of its cells


def pieces_of(logits: Tensor, frames: Tensor) -> Tensor:
    """(batch, rows, columns, candidate, 2, channels, 8, 8) colours, from (batch, rows, columns, 2, size, size) logits.

    `frames` are (batch, 2, channels, h, w), and reach `size // 2 + REACH` pixels beyond the kernels' centres.
    """
    if not jit.suits(logits.device) or frames.requires_grad:
        return _by_fft(logits, frames)
    height, width = (STRIDE * count + logits.shape[-1] - 1 for count in logits.shape[1:3])
    # With a shifted copy for each candidate as further channels, all of a kernel's cells lie in one place.
    shifted = [frames[..., REACH - STRIDE * y :, REACH - STRIDE * x :][..., :height, :width] for y, x in CANDIDATES]
    pixels = torch.cat(shifted, 2)
    return _HeavyTaps.apply(logits, pixels).unflatten(6, (len(CANDIDATES), -1)).permute(0, 2, 3, 6, 1, 7, 4, 5)


def by_candidate(pieces: Tensor) -> Tensor:
    """(batch, rows, columns, candidate, ..., side, side) pieces as (batch, candidate, ..., h, w) images of the cells.

    At the grid's edge, a cell's corner stands in for the outer kernel that it lacks.
    """
    batch, rows, columns, _, *rest, side, _ = pieces.shape
    images: list[Tensor] = []
    for (y, x), of_kernels in zip(CANDIDATES, pieces.unbind(3), strict=True):
        kernels = of_kernels.movedim((1, 2), (-4, -2))  # (batch, ..., rows, side, columns, side)
        if len(images) < CORNERS:
            images.append(kernels[..., y : rows - 1 + y, :, x : columns - 1 + x, :])
            continue
        (cells_down, kernels_down), (cells_across, kernels_across) = _served(y), _served(x)
        image = images[-CORNERS].clone(memory_format=torch.contiguous_format)
        image[..., cells_down, :, cells_across, :] = kernels[..., kernels_down, :, kernels_across, :]
        images.append(image)
    return torch.stack(images, 1).view(batch, len(CANDIDATES), *rest, side * (rows - 1), side * (columns - 1))


def _served(offset: int) -> tuple[slice, slice]:
    """Along one axis, the cells that have an outer kernel at this offset, and those kernels."""
    return (slice(1, None), slice(-2)) if offset < 0 else (slice(-1), slice(2, None))


def _by_fft(logits: Tensor, frames: Tensor) -> Tensor:
    """Each kernel makes the whole square that its cells lie in, and the pieces are cut from that."""
    rows, columns = logits.shape[1:3]
    span = logits.shape[-1] + 2 * REACH - 1
    patches = frames.unfold(3, span, STRIDE).unfold(4, span, STRIDE)[:, :, :, :rows, :columns].movedim((3, 4), (1, 2))
    weights = _weights(logits).view_as(logits)[:, :, :, :, None]
    spectrum = torch.fft.rfft2(patches) * torch.fft.rfft2(weights, (span, span)).conj()
    squares = torch.fft.irfft2(spectrum, (span, span))[..., : 2 * REACH, : 2 * REACH]
    cells = squares.unflatten(-1, (-1, STRIDE)).unflatten(-3, (-1, STRIDE))  # (..., cell's row, y, cell's column, x)
    own = REACH // STRIDE  # the row and column of the cell whose top left corner the kernel is
    return torch.stack([cells[..., own - y, :, own - x, :] for y, x in CANDIDATES], 3)


def _weights(logits: Tensor) -> Tensor:
    """(batch, rows, columns, 2, taps)."""
    taps = logits.flatten(4)
    return F.threshold(taps - taps.detach().amax(4, keepdim=True), math.log(LIGHTEST), -math.inf).softmax(4)


@torch.no_grad()
def moments(logits: Tensor) -> Tensor:
    """(batch, rows, columns, 4): the x and y of each kernel's motion from the first frame to the last, and its blur.

    The blur is the variance of its taps across, and down, as a mean over its halves.
    """
    size = logits.shape[-1]
    offsets = torch.arange(size, dtype=logits.dtype, device=logits.device) - size // 2
    y, x = torch.cartesian_prod(offsets, offsets).T
    centres, squares = (_weights(logits) @ torch.stack([x, y, x * x, y * y], 1)).chunk(2, 4)
    return torch.cat([centres[:, :, :, 1] - centres[:, :, :, 0], (squares - centres**2).clamp(min=0).mean(3)], 3)


class _HeavyTaps(torch.autograd.Function):
    """For a CPU, tap by tap: (batch, 2, rows, columns, 8, 8, channels) from (batch, 2, channels, h, w) pixels."""

    @staticmethod
    def forward(context: Any, logits: Tensor, pixels: Tensor) -> Tensor:
        # Each frame of each pair is a job of its own.
        halves = logits.permute(0, 3, 1, 2, 4, 5).flatten(0, 1)[:, :, :, None].contiguous()
        pixels = pixels.flatten(0, 1).contiguous(memory_format=torch.channels_last).permute(0, 2, 3, 1)[:, None]
        least = halves.flatten(3).amax(3) + math.log(LIGHTEST)
        blocks = torch.zeros(*halves.shape[:3], STRIDE, STRIDE, pixels.shape[4])
        context.arrays = [tensor.detach().numpy() for tensor in (halves, least, pixels, blocks)]
        *inputs, result = context.arrays
        in_threads(lambda job: add_heavy_taps(*(array[job] for array in inputs), STRIDE, result[job]), len(halves))
        return blocks.unflatten(0, (-1, 2))

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        of_blocks = gradients[0].flatten(0, 1).contiguous().numpy()
        of_logits = np.zeros_like(context.arrays[0])
        arrays = [*context.arrays, of_blocks, of_logits]
        in_threads(lambda job: _heavy_taps_gradient(*(array[job] for array in arrays)), len(of_logits))
        return torch.from_numpy(of_logits)[:, :, :, 0].unflatten(0, (-1, 2)).permute(0, 2, 3, 1, 4, 5), None


@compiled
def _heavy_taps_gradient(
    logits: np.ndarray,
    least: np.ndarray,
    frame: np.ndarray,
    blocks: np.ndarray,
    of_blocks: np.ndarray,
    of_logits: np.ndarray,
) -> None:
    """A tap's logit gains by its weight, times how much better its own pixels would be than the block is."""
    size = logits.shape[3]
    _, _, width, channels = frame.shape
    values = frame.ravel()
    length = STRIDE * channels  # of one line of a block
    sums = np.empty(length, np.float32)  # down each column, so that the innermost loop needs no reduction
    for row, column in np.ndindex(least.shape):
        kernel, result = logits[row, column].ravel(), of_logits[row, column].ravel()
        block, slope = blocks[row, column].ravel(), of_blocks[row, column].ravel()
        threshold = least[row, column]
        total = np.float32(0)
        for tap in range(len(kernel)):
            if kernel[tap] <= threshold:
                continue
            sums[:] = 0
            for line in range(STRIDE):
                start = ((STRIDE * row + tap // size + line) * width + STRIDE * column + tap % size) * channels
                for i in range(length):
                    place = np.uint64(line * length + i)
                    sums[i] += slope[place] * (values[np.uint64(start + i)] - block[place])
            weight = np.exp(kernel[tap] - threshold)
            total += weight
            result[tap] = weight * sums.sum()
        result /= total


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
