"""Whole frames from the paper's network, in tiles of bounded memory."""

import math
from dataclasses import dataclass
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
from adaconv.model.networks.kernel.network import KernelNetwork
from adaconv.model.networks.losses import CENTRE

TILE, MATCHING_TILE = 256, 384  # pixels a side, at most
MATCHING_CHUNK = 512  # kernels in memory at once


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

    With a `stride` above 1, kernels are estimated that far apart and interpolated bilinearly.
    Channels after RGB get the same kernels, or a blend from a network that has none.
    """
    architecture = network.architecture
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


def _spans(length: int, longest: int) -> list[range]:
    """Nearly equal parts that begin at multiples of `STRIDE`."""
    count = math.ceil(length / longest)
    step = STRIDE * math.ceil(length / (count * STRIDE))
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
    """The blocks around every eighth pixel. A few rows at a time, since a whole tile's kernels take hundreds of MB."""
    size = network.architecture.kernel_size
    frames = frames.contiguous(memory_format=layout(frames.device))
    with autocast(pair.device, dtype):
        hidden, evidence = network.look(pair)
    rows, columns = hidden.shape[2:]
    rows_at_once = max(1, MATCHING_CHUNK // columns)
    blocks = []
    for start in range(0, rows, rows_at_once):
        stop = min(start + rows_at_once, rows)
        with autocast(pair.device, dtype):
            logits = network.matched_logits(hidden[:, :, start:stop], evidence.rows(start, stop))[0]
        strip = frames[:, :, STRIDE * start : STRIDE * (stop - 1) + size + 2 * (stride - 1)]
        if jit.suits(strip.device):
            blocks.append(sparse_blocks(logits, strip, stride, STRIDE))
        else:
            kernels = logits.flatten(2).softmax(2).view_as(logits)
            blocks.append(blocks_by_fft(kernels, strip, stride, STRIDE))
    return torch.cat(blocks, 1)
