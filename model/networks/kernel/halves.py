"""Applying each half of a grid of kernels by itself, for the mixer.

A half is the sub-kernel of one frame, under a softmax of its own. It is applied to the `BLOCK` pixels a side that lie
around its centre, from `STRIDE` before it. So every pixel gets a colour from both halves of four kernels.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adaconv.model import jit
from adaconv.model.jit import compiled, in_threads
from adaconv.model.networks.kernel.architecture import LOGIT_RANGE, STRIDE
from adaconv.model.networks.kernel.convolution import add_heavy_taps

BLOCK = 2 * STRIDE


def half_blocks(logits: Tensor, frames: Tensor) -> Tensor:
    """(batch, rows, columns, 2, channels, BLOCK, BLOCK) colours, from (batch, rows, columns, 2, size, size) logits.

    `frames` are (batch, 2, channels, h, w), and begin `size // 2 + STRIDE` pixels before the first kernel's centre.
    """
    if jit.suits(logits.device) and not frames.requires_grad:
        return _HeavyTaps.apply(logits, frames)
    span = logits.shape[-1] + BLOCK - 1
    patches = frames.unfold(3, span, STRIDE).unfold(4, span, STRIDE)[:, :, :, : logits.shape[1], : logits.shape[2]]
    weights = logits.flatten(4).softmax(4).view_as(logits)[:, :, :, :, None]
    spectrum = torch.fft.rfft2(patches.permute(0, 3, 4, 1, 2, 5, 6)) * torch.fft.rfft2(weights, (span, span)).conj()
    return torch.fft.irfft2(spectrum, (span, span))[..., :BLOCK, :BLOCK]


@torch.no_grad()
def moments(logits: Tensor) -> Tensor:
    """(batch, rows, columns, 4): the x and y of each kernel's motion from the first frame to the last, and its blur.

    The blur is the variance of its taps across, and down, as a mean over its halves.
    """
    size = logits.shape[-1]
    offsets = torch.arange(size, dtype=logits.dtype, device=logits.device) - size // 2
    y, x = torch.cartesian_prod(offsets, offsets).T
    taps = logits.flatten(4)
    weights = (taps - taps.amax(4, keepdim=True)).clamp_(min=-LOGIT_RANGE).exp_()
    sums = weights @ torch.stack([torch.ones_like(x), x, y, x * x, y * y], 1)
    centres, squares = (sums[..., 1:] / sums[..., :1]).chunk(2, 4)
    return torch.cat([centres[:, :, :, 1] - centres[:, :, :, 0], (squares - centres**2).clamp(min=0).mean(3)], 3)


class _HeavyTaps(torch.autograd.Function):
    """It leaves out the taps that are too light to move a pixel by one level of 255, even all together."""

    @staticmethod
    def forward(context: Any, logits: Tensor, frames: Tensor) -> Tensor:
        # Each frame of each pair is a job of its own.
        halves = logits.permute(0, 3, 1, 2, 4, 5).flatten(0, 1)[:, :, :, None].contiguous()
        pixels = frames.permute(0, 1, 3, 4, 2).flatten(0, 1)[:, None].contiguous()
        least = halves.flatten(3).amax(3) - math.log(255 * logits.shape[4:].numel())
        blocks = torch.zeros(*halves.shape[:3], BLOCK, BLOCK, frames.shape[2])
        context.arrays = [tensor.detach().numpy() for tensor in (halves, least, pixels, blocks)]
        in_threads(lambda job: _forward(*(array[job] for array in context.arrays)), len(halves))
        return blocks.unflatten(0, (-1, 2)).permute(0, 2, 3, 1, 6, 4, 5)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        of_blocks = gradients[0].permute(0, 3, 1, 2, 5, 6, 4).flatten(0, 1).contiguous().numpy()
        of_logits = np.zeros_like(context.arrays[0])
        arrays = [*context.arrays, of_blocks, of_logits]
        in_threads(lambda job: _heavy_taps_gradient(*(array[job] for array in arrays)), len(of_logits))
        return torch.from_numpy(of_logits)[:, :, :, 0].unflatten(0, (-1, 2)).permute(0, 2, 3, 1, 4, 5), None


def _forward(logits: np.ndarray, least: np.ndarray, frame: np.ndarray, blocks: np.ndarray) -> None:
    add_heavy_taps(logits, least, frame, STRIDE, blocks)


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
    length = BLOCK * channels  # of one line of a block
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
            for line in range(BLOCK):
                start = ((STRIDE * row + tap // size + line) * width + STRIDE * column + tap % size) * channels
                for i in range(length):
                    place = np.uint64(line * length + i)
                    sums[i] += slope[place] * (values[np.uint64(start + i)] - block[place])
            weight = np.exp(kernel[tap] - threshold)
            total += weight
            result[tap] = weight * sums.sum()
        result /= total
