"""Whole frames from the paper's network, in tiles of bounded memory.

Shift-and-stitch runs the network 64 times, once for each phase of its three down-convolutions. Here a
down-convolution keeps every phase instead, and the layers after it are dilated to match. That gives
the same numbers. The last two layers, 96% of the work, become plain matrix products.

Kernels may also be estimated `stride` apart, and interpolated bilinearly. Applying each to the block of pixels within a
stride of it, and blending the blocks, gives the same result for far less work. There, kernels are (rows, columns, 2,
size, size). Frames are (2, channels, h, w), and begin `size // 2 + stride - 1` pixels before the first kernel's centre.
Blocks are (channels, rows, columns, side, side), with side = 2 * stride - 1.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from adaconv.model.ops import jit
from adaconv.model.ops.devices import autocast, layout
from adaconv.model.ops.frames import split_evenly
from adaconv.model.paper import STRIDE, KernelArchitecture
from adaconv.model.paper.losses import CENTRE
from adaconv.model.paper.network import KernelNetwork

TILE = 256  # pixels a side, at most, on a CPU
CHUNK = 1024  # kernels in memory at once, for such a tile
MOST_INPUTS = 2048  # channels into one 1x1 convolution; with 4,096, Zen 3 runs it at a third of the speed


class DilatedNetwork:
    """The network at every pixel, or every 2nd, 4th or 8th, in one pass. For a network without matching."""

    def __init__(self, network: KernelNetwork, dtype: torch.dtype, stride: int, chunk: int) -> None:
        self._network = network
        self._dtype = dtype
        self._stride = stride
        self._head = _Head(network, dtype, chunk)

    def __call__(self, pair: Tensor) -> Iterator[Tensor]:
        """A few rows of kernels at a time, for the pixels whose receptive field lies inside a (1, 6, h, w) pair."""
        field = self._network.architecture.receptive_field
        rows, columns = ((side - field) // self._stride + 1 for side in pair.shape[2:])
        features = _features(self._network, pair, self._dtype, self._stride)
        return self._head.run(features, rows, columns, STRIDE // self._stride)


def _features(network: KernelNetwork, pair: Tensor, dtype: torch.dtype, stride: int) -> Tensor:
    """The trunk's output at every `stride`th pixel, as (y, x, channel)."""
    x = pair.contiguous(memory_format=layout(pair.device))
    spacing = 1  # pixels between the values of `x`; down-convolutions run as they are until it reaches `stride`
    dilation = 1
    with autocast(pair.device, dtype):
        for layer in network.trunk:
            if not isinstance(layer, nn.Conv2d) or layer is network.trunk[0]:
                x = layer(x)
            elif layer.stride[0] == 2 and spacing < stride:
                x = layer(x)
                spacing *= 2
            else:
                x = F.conv2d(x, layer.weight, layer.bias, dilation=dilation)
                dilation *= layer.stride[0]
    return x[0].permute(1, 2, 0)


class _Head:
    """The last two layers. Kernels lie in memory as (x, y, frame), as `each_pixel` wants them."""

    def __init__(self, network: KernelNetwork, dtype: torch.dtype, chunk: int) -> None:
        self._chunk = chunk
        self._taps = network.hidden.kernel_size[0]
        self._direct = network.architecture.synthesis == "direct"
        self._size = network.architecture.kernel_size
        order = torch.arange(network.output.out_channels, device=network.output.weight.device)
        if not self._direct:
            order = order.view(2, self._size, self._size).permute(2, 1, 0).flatten()
        hidden_weight = network.hidden.weight.permute(0, 2, 3, 1).flatten(1)
        self._hidden = _Linear(hidden_weight.to(dtype), network.hidden.get_parameter("bias").to(dtype))
        self._output = _Linear(network.output.weight.flatten(1)[order].to(dtype))
        self._output_bias = network.output.get_parameter("bias")[order]

    def run(self, features: Tensor, rows: int, columns: int, dilation: int) -> Iterator[Tensor]:
        """A few rows at a time, in the shape that the network gives them, less its batch."""
        down, across, channel = features.stride()
        shape = (rows, columns, self._taps, self._taps, features.shape[2])
        windows = features.as_strided(shape, (down, across, dilation * down, dilation * across, channel))
        for part in windows.split(max(1, self._chunk // columns)):
            hidden = self._hidden(part.reshape(len(part) * columns, -1)).relu_()
            logits = self._output(hidden).float().add_(self._output_bias).view(len(part), columns, -1)
            if self._direct:
                yield logits.unflatten(2, (3, 9))
            else:
                yield logits.softmax(2).unflatten(2, (self._size, self._size, 2)).permute(0, 1, 4, 3, 2)


class _Linear:
    """`F.linear`. In float32 it goes as 1x1 convolutions, which are nearly twice as fast on AMD processors."""

    def __init__(self, weight: Tensor, bias: Tensor | None = None) -> None:
        self._bias = bias
        self._convolves = weight.dtype == torch.float32
        if self._convolves:
            self._weights = [part.contiguous() for part in weight.split(MOST_INPUTS, dim=1)]
        else:
            self._weights = [weight]

    def __call__(self, rows: Tensor) -> Tensor:
        if not self._convolves:
            return F.linear(rows, self._weights[0], self._bias)
        first, *others = zip(rows.split(MOST_INPUTS, dim=1), self._weights, strict=True)
        result = _as_convolution(*first, self._bias)
        for part, weight in others:
            result.add_(_as_convolution(part, weight))
        return result


def _as_convolution(rows: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    image = rows.contiguous()[None, None].permute(0, 3, 1, 2)  # (1, inputs, 1, rows)
    result = F.conv2d(image, weight[..., None, None], bias)
    return result[0, :, 0].T.contiguous()


@dataclass(frozen=True)
class Tile:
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


def plain_frame(network: KernelNetwork, frames: Tensor, dtype: torch.dtype, stride: int, side: int) -> Tensor:
    """The frame midway between two, from a network without matching or a mixer. Tiles have at most this `side`."""
    architecture = network.architecture
    if architecture.synthesis == "direct":  # there are no kernels to interpolate
        stride = 1
    dilated = DilatedNetwork(network, dtype, stride, chunk=max(CHUNK, CHUNK * side**2 // TILE**2))
    make_tile = partial(_plain_tile, dilated, architecture)
    return in_tiles(make_tile, frames, architecture.border, stride, side)


def _plain_tile(network: DilatedNetwork, architecture: KernelArchitecture, tile: Tile) -> Tensor:
    chunks = network(tile.pair(architecture.receptive_field))
    if architecture.synthesis == "direct":
        return torch.cat(list(chunks))[..., CENTRE].permute(2, 0, 1)
    stride = tile.stride
    margin = architecture.kernel_size // 2 + stride - 1
    frames = tile.window(margin)
    if jit.suits(frames.device):  # a row at a time fits in a CPU's cache
        chunks = (row for chunk in chunks for row in chunk.split(1))
    made = []
    top = 0
    for kernels in chunks:
        strip = frames[:, :, top : top + (len(kernels) - 1) * stride + 2 * margin + 1]
        top += len(kernels) * stride
        if stride == 1:
            made.append(each_pixel(kernels, strip))
        else:
            made.append(blocks_by_fft(kernels, strip, stride, stride))
    if stride == 1:
        return torch.cat(made, 1)
    return blend_blocks(torch.cat(made, 1), stride)


def in_tiles(make_tile: Callable[[Tile], Tensor], frames: Tensor, border: str, stride: int, side: int) -> Tensor:
    """A (channels, h, w) frame. Channels that `make_tile` does not give are a blend of the two frames."""
    result = frames.mean(0)
    height, width = frames.shape[2:]
    for down, across in tiles_of(height, width, side, STRIDE):
        # Interpolation needs a kernel at or beyond the tile's last pixel.
        rows, columns = (math.ceil((len(span) - 1) / stride) + 1 for span in (down, across))
        pixels = make_tile(Tile(frames, border, down.start, across.start, rows, columns, stride))
        pixels = pixels[:, : len(down), : len(across)]
        result[: len(pixels), down.start : down.stop, across.start : across.stop] = pixels
    return result


def tiles_of(height: int, width: int, side: int, multiple: int) -> Iterator[tuple[range, range]]:
    """The rows and the columns of each tile, of about this `side` at most."""
    down, across = (split_evenly(length, math.ceil(length / side), multiple) for length in (height, width))
    return product(down, across)


def blocks_by_fft(kernels: Tensor, frames: Tensor, stride: int, spacing: int) -> Tensor:
    """For kernels `spacing` apart."""
    side = 2 * stride - 1
    span = kernels.shape[-1] + side - 1
    shape = (span + 1, span + 1)  # `span` is odd, and an even length is faster to transform
    patches = frames.unfold(2, span, spacing).unfold(3, span, spacing)  # (frame, channel, row, column, y, x)
    weights = torch.fft.rfft2(kernels.permute(2, 0, 1, 3, 4)[:, None], shape)
    spectrum = (torch.fft.rfft2(patches, shape) * weights.conj()).sum(0)
    return torch.fft.irfft2(spectrum, shape)[..., :side, :side]


def blend_blocks(blocks: Tensor, stride: int) -> Tensor:
    """(channels, h, w) pixels, from the first kernel's centre on."""
    _, rows, columns, side, _ = blocks.shape
    tent = 1 - (torch.arange(side, device=blocks.device) - (stride - 1)).abs() / stride
    weighted = (blocks * tent[:, None] * tent).flatten(1, 2).flatten(2).mT  # (channel, pixel in block, block)
    height, width = (rows - 1) * stride + side, (columns - 1) * stride + side
    summed = F.fold(weighted, (height, width), side, stride=stride)
    return summed[:, 0, stride - 1 :, stride - 1 :]


def each_pixel(kernels: Tensor, strip: Tensor) -> Tensor:
    """(channels, rows, columns) pixels. Fastest if the kernels lie in memory as (x, y, frame)."""
    size = kernels.shape[-1]
    if len(kernels) > 1:  # for a GPU, which is slow at matrix products as thin as those below
        pixels = strip.permute(1, 3, 2, 0).contiguous().permute(0, 2, 1, 3)  # (channel, y, x, frame)
        return (kernels * pixels.unfold(1, size, 1).unfold(2, size, 1)).sum((3, 4, 5))
    row = kernels[0].permute(0, 3, 2, 1).flatten(1)  # (x, tap)
    # In this order a pixel's two patches are one run of memory, so the windows need no copy.
    values = strip.permute(1, 3, 2, 0).flatten(1)
    patches = values.unfold(1, 2 * size * size, 2 * size).permute(1, 2, 0)  # (x, tap, channel)
    return (row[:, None] @ patches).permute(2, 1, 0)
