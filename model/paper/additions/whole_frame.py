"""Whole frames from a network with matching or a mixer, whose kernels cannot come from dilated layers."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product

import torch
from torch import Tensor
from torch.nn import functional as F

from adaconv.model.ops import jit
from adaconv.model.ops.devices import autocast, layout
from adaconv.model.paper import STRIDE
from adaconv.model.paper.additions.halves import CANDIDATES, REACH, moments, pieces_of, sparse_blocks
from adaconv.model.paper.additions.mixer import CONTEXT, MixingWeights, colours_of
from adaconv.model.paper.additions.network import ExtendedNetwork
from adaconv.model.paper.shift_and_stitch import Tile, blend_blocks, blocks_by_fft, in_tiles, tiles_of
from adaconv.model.rules.stillness import may_sharpen, nothing_to_follow

MIXED_TILES = 1.7  # the side of the mixer's tile over that of the network's; it is larger, since it has a wide margin
MATCHING_TILE = 384  # pixels a side, at most, on a CPU
MATCHING_CHUNK = 512  # kernels in memory at once, for such a tile
# Cells to each side of a pixel's own that its kernel depends on: one that its sharpening may read, and one more for
# that cell's outer kernels.
NEAR_CELLS = 2


def matched_frame(network: ExtendedNetwork, frames: Tensor, dtype: torch.dtype, stride: int, side: int) -> Tensor:
    """`plain_frame` for a network with matching and no mixer."""
    return in_tiles(partial(_matched_tile, network, dtype, side), frames, network.architecture.border, stride, side)


def _matched_tile(network: ExtendedNetwork, dtype: torch.dtype, side: int, tile: Tile) -> Tensor:
    """By the paper's shift-and-stitch, since a comparison of cells serves only kernels that are `STRIDE` apart."""
    stride = tile.stride
    phases = STRIDE // stride  # shifts across, and as many down
    pair = tile.pair(network.architecture.receptive_field)
    frames = tile.window(network.architecture.kernel_size // 2 + stride - 1)
    blocks = frames.new_empty(frames.shape[1], tile.rows, tile.columns, 2 * stride - 1, 2 * stride - 1)
    for row, column in product(range(min(phases, tile.rows)), range(min(phases, tile.columns))):
        shifted = (..., slice(row * stride, None), slice(column * stride, None))
        logits = _logits_by_rows(network, dtype, pair[shifted], side)
        blocks[:, row::phases, column::phases] = _matched_blocks(logits, frames[shifted], stride)
    return blend_blocks(blocks, stride)


def _matched_blocks(logits_by_rows: Iterator[tuple[slice, Tensor]], frames: Tensor, stride: int) -> Tensor:
    """The blocks around every eighth pixel."""
    frames = frames.contiguous(memory_format=layout(frames.device))
    blocks = []
    for rows, (logits,) in logits_by_rows:
        size = logits.shape[-1]
        strip = frames[:, :, STRIDE * rows.start : STRIDE * (rows.stop - 1) + size + 2 * (stride - 1)]
        if jit.suits(strip.device):
            blocks.append(sparse_blocks(logits, strip, stride, STRIDE))
        else:
            kernels = logits.flatten(2).softmax(2).view_as(logits)
            blocks.append(blocks_by_fft(kernels, strip, stride, STRIDE))
    return torch.cat(blocks, 1)


def _logits_by_rows(
    network: ExtendedNetwork, dtype: torch.dtype, pair: Tensor, side: int
) -> Iterator[tuple[slice, Tensor]]:
    """Of every eighth pixel. With matching, a few rows at a time, as suits tiles of this `side`."""
    if not network.matching:
        with autocast(pair.device, dtype):
            logits = network.logits(pair)
        yield slice(0, logits.shape[1]), logits
        return
    with autocast(pair.device, dtype):
        hidden, evidence = network.look(pair)
    rows, columns = hidden.shape[2:]
    chunk = max(MATCHING_CHUNK, MATCHING_CHUNK * side**2 // MATCHING_TILE**2)
    rows_at_once = max(1, chunk // columns)
    for start in range(0, rows, rows_at_once):
        stop = min(start + rows_at_once, rows)
        with autocast(pair.device, dtype):
            logits = network.matched_logits(hidden[:, :, start:stop], evidence.rows(start, stop))
        yield slice(start, stop), logits


def mixed_frame(network: ExtendedNetwork, frames: Tensor, dtype: torch.dtype, side: int) -> Tensor:
    """`plain_frame` for a network with a mixer, whose kernels are always `STRIDE` apart."""
    assert network.mixer
    result = torch.empty_like(frames[0])
    height, width = frames.shape[2:]
    for down, across in tiles_of(height, width, int(MIXED_TILES * side), STRIDE):
        part = _with_context(network, frames, down, across)
        colours, kernel_moments = _halves(network, dtype, part, side)
        with autocast(frames.device, dtype):
            mixture = network.mixer(colours, kernel_moments)
        mixture = _unsharpened_where_still(mixture, part)
        pixels = mixture.apply(colours)[0, :, down.start - part.top :, across.start - part.left :]
        result[:, down.start : down.stop, across.start : across.stop] = pixels[:, : len(down), : len(across)]
    return torch.where(nothing_to_follow(frames, network.architecture.kernel_size), frames.mean(0), result)


def _unsharpened_where_still(mixture: MixingWeights, tile: Tile) -> MixingWeights:
    height, width = mixture.sharpening.shape[2:]
    return mixture._replace(sharpening=mixture.sharpening * may_sharpen(tile.window(0))[:, :height, :width])


def _with_context(network: ExtendedNetwork, frames: Tensor, down: range, across: range) -> Tile:
    """The kernels that the mixtures of these pixels depend on."""
    top, left = (max(0, span.start - CONTEXT) // STRIDE * STRIDE for span in (down, across))
    bottom, right = (
        min(span.stop + CONTEXT, side) for span, side in zip((down, across), frames.shape[2:], strict=True)
    )
    rows, columns = math.ceil((bottom - top) / STRIDE) + 1, math.ceil((right - left) / STRIDE) + 1
    return Tile(frames, network.architecture.border, top, left, rows, columns, STRIDE)


def _halves(network: ExtendedNetwork, dtype: torch.dtype, whole: Tile, side: int) -> tuple[Tensor, Tensor]:
    """The colours and the moments of a tile's kernels, which are estimated in smaller tiles of this `side`."""
    architecture = network.architecture
    channels = whole.frames.shape[1]
    pieces = whole.frames.new_empty(1, whole.rows, whole.columns, len(CANDIDATES), 2, channels, STRIDE, STRIDE)
    kernel_moments = whole.frames.new_empty(1, whole.rows, whole.columns, 4)
    for down, across in tiles_of(whole.rows, whole.columns, side // STRIDE, multiple=1):
        top, left = whole.top + STRIDE * down.start, whole.left + STRIDE * across.start
        part = replace(whole, top=top, left=left, rows=len(down), columns=len(across))
        frames = part.window(architecture.kernel_size // 2 + REACH)[None]
        for rows, logits in _logits_by_rows(network, dtype, part.pair(architecture.receptive_field), side):
            place = (0, slice(down.start + rows.start, down.start + rows.stop), slice(across.start, across.stop))
            strip = frames[..., STRIDE * rows.start :, :]
            pieces[place], kernel_moments[place] = pieces_of(logits, strip)[0], moments(logits)[0]
    return colours_of(pieces), kernel_moments


def mixed_kernel(network: ExtendedNetwork, frames: Tensor, x: int, y: int) -> Tensor:
    """A pixel's (2, size + 2, size + 2) weights; the sharpening adds the rim.

    With the grid's kernels and the mixture held, the pixel is linear in the frames, so its gradient is its kernel.
    """
    assert network.mixer
    architecture = network.architecture
    if nothing_to_follow(frames, architecture.kernel_size)[y, x]:
        return F.pad(frames.new_full((2, 1, 1), 0.5), 4 * [architecture.kernel_size // 2 + 1])
    part = _with_context(network, frames, range(y, y + 1), range(x, x + 1))
    logits = network.logits(part.pair(architecture.receptive_field))
    sources = part.window(architecture.kernel_size // 2 + REACH)[None]
    mixture = network.mixer(colours_of(pieces_of(logits, sources)), moments(logits))
    mixture = _unsharpened_where_still(mixture, part)
    # The gradient is dear, so it is taken only over the cells around the pixel.
    x, y = x - part.left, y - part.top
    row, column = (max(0, place // STRIDE - NEAR_CELLS) for place in (y, x))
    logits = logits[:, row : y // STRIDE + NEAR_CELLS + 2, column : x // STRIDE + NEAR_CELLS + 2]
    height, width = (STRIDE * (count - 1) for count in logits.shape[1:3])
    mixture = mixture.cropped(STRIDE * row, STRIDE * column, height, width)
    x, y = x - STRIDE * column, y - STRIDE * row
    margin = architecture.kernel_size + 2 * REACH
    with torch.enable_grad():
        plane = sources.new_zeros(1, 2, 1, height + margin, width + margin, requires_grad=True)
        (weights,) = torch.autograd.grad(mixture.apply(colours_of(pieces_of(logits, plane)))[0, 0, y, x], plane)
    top, left, size = y + REACH - 1, x + REACH - 1, architecture.kernel_size + 2
    return weights[0, :, 0, top : top + size, left : left + size]
