"""Whole frames from the paper's network, in tiles of bounded memory."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import torch
from torch import Tensor
from torch.nn import functional as F

from adaconv.model import jit
from adaconv.model.devices.memory import layout
from adaconv.model.devices.precision import autocast
from adaconv.model.networks.kernel.architecture import STRIDE, KernelArchitecture
from adaconv.model.networks.kernel.convolution import blend_blocks, blocks_by_fft, each_pixel, sparse_blocks
from adaconv.model.networks.kernel.dilated import DilatedNetwork
from adaconv.model.networks.kernel.halves import CANDIDATES, REACH, moments, pieces_of
from adaconv.model.networks.kernel.mixing import CONTEXT, colours_of
from adaconv.model.networks.kernel.network import KernelNetwork
from adaconv.model.networks.kernel.safeguards import nothing_to_follow, unsharpened_where_still
from adaconv.model.networks.losses import CENTRE

TILE, MATCHING_TILE = 256, 384  # pixels a side, at most
MIXED_TILES = 1.7  # a side, that the mixer takes at once, since it needs their surroundings too
MATCHING_CHUNK = 512  # kernels in memory at once
NEAR_CELLS = 2  # to each side of a pixel's own: one that its sharpening may read, and one for that cell's outer kernels


def usual_tile(architecture: KernelArchitecture) -> int:
    return MATCHING_TILE if architecture.matching else TILE


def border_mode(architecture: KernelArchitecture) -> str:
    """The paper pads with zeros. With matching, the black would be taken for a thing that stands still."""
    return "replicate" if architecture.matching else "constant"


@dataclass(frozen=True)
class _Tile:
    """Some rows and columns of kernels, `stride` apart, on (2, channels, h, w) frames."""

    frames: Tensor
    border: str
    top: int
    left: int
    rows: int
    columns: int
    stride: int

    def window(self, margin: int) -> Tensor:
        """The pixels from the first kernel to the last, and a margin around them."""
        height, width = self.frames.shape[2:]
        top, bottom = self.top - margin, self.top + (self.rows - 1) * self.stride + 1 + margin
        left, right = self.left - margin, self.left + (self.columns - 1) * self.stride + 1 + margin
        padding = (max(0, -left), max(0, right - width), max(0, -top), max(0, bottom - height))
        return F.pad(self.frames[..., max(0, top) : bottom, max(0, left) : right], padding, self.border)

    def pair(self, receptive_field: int) -> Tensor:
        """The network's (1, 6, h, w) input."""
        return self.window(receptive_field // 2)[:, :3].flatten(0, 1)[None]


@torch.no_grad()
def synthesise_frame(
    network: KernelNetwork, frames: Tensor, dtype: torch.dtype, stride: int = 1, tile: int | None = None
) -> Tensor:
    """The (channels, h, w) frame midway between (2, channels, h, w) frames.

    With a `stride` above 1, kernels are estimated that far apart and interpolated bilinearly. A mixer fixes it.
    Channels after RGB get the same kernels, or a blend from a network that has none.
    """
    architecture = network.architecture
    if network.mixer:
        return _mixed_frame(network, frames, dtype, tile or usual_tile(architecture))
    if architecture.synthesis == "direct":  # there are no kernels to interpolate
        stride = 1
    dilated = None if architecture.matching else DilatedNetwork(network, dtype, stride)
    spans = (_spans(side, tile or usual_tile(architecture)) for side in frames.shape[2:])
    result = frames.mean(0)
    for down, across in product(*spans):
        # Interpolation needs a kernel at or beyond the tile's last pixel.
        rows, columns = (math.ceil((len(span) - 1) / stride) + 1 for span in (down, across))
        part = _Tile(frames, border_mode(architecture), down.start, across.start, rows, columns, stride)
        pixels = _plain_tile(dilated, architecture, part) if dilated else _matched_tile(network, dtype, part)
        pixels = pixels[:, : len(down), : len(across)]
        result[: len(pixels), down.start : down.stop, across.start : across.stop] = pixels
    return result


def _spans(length: int, longest: int, multiple: int = STRIDE) -> list[range]:
    """Nearly equal parts that begin at multiples of a number."""
    count = math.ceil(length / longest)
    step = multiple * math.ceil(length / (count * multiple))
    return [range(start, min(start + step, length)) for start in range(0, length, step)]


def _plain_tile(network: DilatedNetwork, architecture: KernelArchitecture, tile: _Tile) -> Tensor:
    chunks = network(tile.pair(architecture.receptive_field))
    if architecture.synthesis == "direct":
        return torch.cat(list(chunks))[..., CENTRE].permute(2, 0, 1)
    stride = tile.stride
    margin = architecture.kernel_size // 2 + stride - 1
    frames = tile.window(margin)
    rows_of_kernels = (kernels for chunk in chunks for kernels in chunk.split(1))
    made = []
    for row, kernels in enumerate(rows_of_kernels):
        strip = frames[:, :, row * stride : row * stride + 2 * margin + 1]
        if stride == 1:
            made.append(each_pixel(kernels, strip))
        else:
            made.append(blocks_by_fft(kernels, strip, stride, stride))
    if stride == 1:
        return torch.cat(made, 1)
    return blend_blocks(torch.cat(made, 1), stride)


def _matched_tile(network: KernelNetwork, dtype: torch.dtype, tile: _Tile) -> Tensor:
    """By the paper's shift-and-stitch, since a comparison of cells serves only kernels that are `STRIDE` apart."""
    stride = tile.stride
    phases = STRIDE // stride  # shifts across, and as many down
    pair = tile.pair(network.architecture.receptive_field)
    frames = tile.window(network.architecture.kernel_size // 2 + stride - 1)
    blocks = frames.new_empty(frames.shape[1], tile.rows, tile.columns, 2 * stride - 1, 2 * stride - 1)
    for row, column in product(range(min(phases, tile.rows)), range(min(phases, tile.columns))):
        shifted = (..., slice(row * stride, None), slice(column * stride, None))
        blocks[:, row::phases, column::phases] = _matched_blocks(network, dtype, pair[shifted], frames[shifted], stride)
    return blend_blocks(blocks, stride)


def _matched_blocks(network: KernelNetwork, dtype: torch.dtype, pair: Tensor, frames: Tensor, stride: int) -> Tensor:
    """The blocks around every eighth pixel."""
    size = network.architecture.kernel_size
    frames = frames.contiguous(memory_format=layout(frames.device))
    blocks = []
    for rows, (logits,) in _logits_by_rows(network, dtype, pair):
        strip = frames[:, :, STRIDE * rows.start : STRIDE * (rows.stop - 1) + size + 2 * (stride - 1)]
        if jit.suits(strip.device):
            blocks.append(sparse_blocks(logits, strip, stride, STRIDE))
        else:
            kernels = logits.flatten(2).softmax(2).view_as(logits)
            blocks.append(blocks_by_fft(kernels, strip, stride, STRIDE))
    return torch.cat(blocks, 1)


def _logits_by_rows(network: KernelNetwork, dtype: torch.dtype, pair: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Of every eighth pixel. With matching, a few rows at a time, since a whole tile's would take hundreds of MB."""
    if not network.matching:
        with autocast(pair.device, dtype):
            logits = network.logits(pair)
        yield slice(0, logits.shape[1]), logits
        return
    with autocast(pair.device, dtype):
        hidden, evidence = network.look(pair)
    rows, columns = hidden.shape[2:]
    rows_at_once = max(1, MATCHING_CHUNK // columns)
    for start in range(0, rows, rows_at_once):
        stop = min(start + rows_at_once, rows)
        with autocast(pair.device, dtype):
            logits = network.matched_logits(hidden[:, :, start:stop], evidence.rows(start, stop))
        yield slice(start, stop), logits


def _mixed_frame(network: KernelNetwork, frames: Tensor, dtype: torch.dtype, tile: int) -> Tensor:
    assert network.mixer
    result = torch.empty_like(frames[0])
    for down, across in product(*(_spans(side, int(MIXED_TILES * tile)) for side in frames.shape[2:])):
        part = _with_context(network, frames, down, across)
        colours, kernel_moments = _halves(network, dtype, part, tile // STRIDE)
        with autocast(frames.device, dtype):
            mixture = network.mixer(colours, kernel_moments)
        mixture = unsharpened_where_still(mixture, part.window(0))
        pixels = mixture.apply(colours)[0, :, down.start - part.top :, across.start - part.left :]
        result[:, down.start : down.stop, across.start : across.stop] = pixels[:, : len(down), : len(across)]
    return torch.where(nothing_to_follow(frames, network.architecture.kernel_size), frames.mean(0), result)


def _with_context(network: KernelNetwork, frames: Tensor, down: range, across: range) -> _Tile:
    """The kernels that the mixtures of these pixels depend on."""
    top, left = (max(0, span.start - CONTEXT) // STRIDE * STRIDE for span in (down, across))
    bottom, right = (
        min(span.stop + CONTEXT, side) for span, side in zip((down, across), frames.shape[2:], strict=True)
    )
    rows, columns = math.ceil((bottom - top) / STRIDE) + 1, math.ceil((right - left) / STRIDE) + 1
    return _Tile(frames, border_mode(network.architecture), top, left, rows, columns, STRIDE)


def _halves(network: KernelNetwork, dtype: torch.dtype, whole: _Tile, most: int) -> tuple[Tensor, Tensor]:
    """The colours and the moments of a tile's kernels, which are estimated at most so many a side at once."""
    architecture = network.architecture
    channels = whole.frames.shape[1]
    pieces = whole.frames.new_empty(1, whole.rows, whole.columns, len(CANDIDATES), 2, channels, STRIDE, STRIDE)
    kernel_moments = whole.frames.new_empty(1, whole.rows, whole.columns, 4)
    for down, across in product(_spans(whole.rows, most, 1), _spans(whole.columns, most, 1)):
        top, left = whole.top + STRIDE * down.start, whole.left + STRIDE * across.start
        part = replace(whole, top=top, left=left, rows=len(down), columns=len(across))
        frames = part.window(architecture.kernel_size // 2 + REACH)[None]
        for rows, logits in _logits_by_rows(network, dtype, part.pair(architecture.receptive_field)):
            place = (0, slice(down.start + rows.start, down.start + rows.stop), slice(across.start, across.stop))
            strip = frames[..., STRIDE * rows.start :, :]
            pieces[place], kernel_moments[place] = pieces_of(logits, strip)[0], moments(logits)[0]
    return colours_of(pieces), kernel_moments


def mixed_kernel(network: KernelNetwork, frames: Tensor, x: int, y: int) -> Tensor:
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
    mixture = unsharpened_where_still(mixture, part.window(0))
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
    return weights[0, :, 0, y + REACH - 1 :, x + REACH - 1 :][
        :, : architecture.kernel_size + 2, : architecture.kernel_size + 2
    ]
