"""Whole frames from the paper's network, in tiles of bounded memory.

Shift-and-stitch runs the network 64 times, once for each phase of its three down-convolutions. Here a
down-convolution keeps every phase instead, and the layers after it are dilated to match. That gives
the same numbers in one pass. The last two layers, 96% of the work, become plain matrix products.
"""

from collections.abc import Iterator
from itertools import product

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from adaconv.model.devices import autocast, layout
from adaconv.model.networks.kernel.architecture import STRIDE
from adaconv.model.networks.kernel.network import KernelNetwork
from adaconv.model.networks.losses import CENTRE

TILE = 256  # pixels a side
CHUNK = 1024  # kernels in memory at once


def synthesise_frame(
    network: KernelNetwork, frames: Tensor, dtype: torch.dtype, stride: int = 1, tile: int = TILE
) -> Tensor:
    """The (channels, h, w) frame midway between (2, channels, h, w) frames, which are padded with zeros.

    With a `stride` above 1, kernels are estimated that far apart and interpolated bilinearly.
    Channels after RGB get the same kernels, or a blend from a network that has none.
    """
    architecture = network.architecture
    direct, radius = architecture.synthesis == "direct", architecture.receptive_field // 2
    stride = 1 if direct else stride
    height, width = frames.shape[2:]
    head, result = _Head(network, dtype), frames.mean(0)
    for top, left in product(range(0, height, tile), range(0, width, tile)):
        h, w = min(tile, height - top), min(tile, width - left)
        # Interpolation needs a kernel at or beyond the tile's last pixel.
        rows, columns = (-(-(side - 1) // stride) + 1 for side in (h, w))
        span = ((rows - 1) * stride + 1, (columns - 1) * stride + 1)
        pair = _window(frames[:, :3], top, left, span, radius).flatten(0, 1)[None]
        chunks = head.run(_features(network, pair, dtype, stride), rows, columns, STRIDE // stride)
        if direct:
            colours = torch.cat(list(chunks)).unflatten(2, (3, 9))[..., CENTRE]
            result[:3, top : top + h, left : left + w] = colours.permute(2, 0, 1)
            continue
        size = architecture.kernel_size
        if stride == 1:
            pixels = _apply_each(chunks, _window(frames, top, left, span, size // 2), size)
        else:
            pixels = _apply_spread(chunks, _window(frames, top, left, span, size // 2 + stride), size, stride)
        result[:, top : top + h, left : left + w] = pixels[:, :h, :w]
    return result


def _window(frames: Tensor, top: int, left: int, span: tuple[int, int], margin: int) -> Tensor:
    """A rectangle with a margin around it; zero where it leaves the frames."""
    y0, y1, x0, x1 = top - margin, top + span[0] + margin, left - margin, left + span[1] + margin
    padding = (max(0, -x0), max(0, x1 - frames.shape[3]), max(0, -y0), max(0, y1 - frames.shape[2]))
    return F.pad(frames[..., max(0, y0) : y1, max(0, x0) : x1], padding)


def _features(network: KernelNetwork, pair: Tensor, dtype: torch.dtype, stride: int) -> Tensor:
    """The trunk's output at every `stride`th pixel, as (y, x, channel)."""
    x, taken, dilation = pair.contiguous(memory_format=layout(pair.device)), 1, 1
    with autocast(pair.device, dtype):
        for layer in network.trunk:
            if not isinstance(layer, nn.Conv2d) or layer is network.trunk[0]:
                x = layer(x)
            elif layer.stride[0] == 2 and taken < stride:
                x, taken = layer(x), 2 * taken
            else:
                x = F.conv2d(x, layer.weight, layer.bias, dilation=dilation)
                dilation *= layer.stride[0]
    return x[0].permute(1, 2, 0)


class _Head:
    """The last two layers. Kernels come out ordered (x, y, frame), as `_apply_each` wants them."""

    def __init__(self, network: KernelNetwork, dtype: torch.dtype) -> None:
        self._taps, self._direct = network.hidden.kernel_size[0], network.architecture.synthesis == "direct"
        order = torch.arange(network.output.out_channels, device=network.output.weight.device)
        if not self._direct:
            size = network.architecture.kernel_size
            order = order.view(2, size, size).permute(2, 1, 0).flatten()
        self._hidden = network.hidden.weight.permute(0, 2, 3, 1).flatten(1).to(dtype)
        self._hidden_bias = network.hidden.get_parameter("bias").to(dtype)
        self._output = network.output.weight.flatten(1)[order].to(dtype)
        self._output_bias = network.output.get_parameter("bias")[order]

    def run(self, features: Tensor, rows: int, columns: int, dilation: int) -> Iterator[Tensor]:
        """A few rows at a time, as (rows, columns, outputs)."""
        down, across, _ = features.stride()
        shape = (rows, columns, self._taps, self._taps, features.shape[2])
        windows = features.as_strided(shape, (down, across, dilation * down, dilation * across, features.stride(2)))
        for part in windows.split(max(1, CHUNK // columns)):
            hidden = _product(part.reshape(-1, self._hidden.shape[1]), self._hidden, self._hidden_bias).relu_()
            logits = _product(hidden, self._output).float().add_(self._output_bias).view(len(part), columns, -1)
            yield logits if self._direct else logits.softmax(2)


def _product(rows: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """`F.linear`. In float32 it goes as a 1x1 convolution, which is nearly twice as fast on AMD processors."""
    if rows.dtype != torch.float32:
        return F.linear(rows, weight, bias)
    return F.conv2d(rows[None, None].permute(0, 3, 1, 2), weight[..., None, None], bias)[0, :, 0].T.contiguous()


def _apply_each(chunks: Iterator[Tensor], frames: Tensor, size: int) -> Tensor:
    """Every pixel with its own kernel."""
    columns_first = frames.permute(1, 3, 2, 0).contiguous()  # (channel, x, y, frame)
    lines = []
    for y, kernels in enumerate(row for chunk in chunks for row in chunk):
        # In this order a pixel's two patches are one run of memory, so the windows need no copy.
        strip = columns_first[:, :, y : y + size].flatten(1)
        patches = strip.unfold(1, 2 * size * size, 2 * size).permute(1, 2, 0)  # (x, tap, channel)
        lines.append((kernels[:, None] @ patches)[:, 0])
    return torch.stack(lines).permute(2, 0, 1)


def _apply_spread(chunks: Iterator[Tensor], frames: Tensor, size: int, stride: int) -> Tensor:
    """Each kernel over all pixels within a stride of it, blended: the same as blending the kernels."""
    block, side = 2 * stride, size + 2 * stride - 1
    patches = frames.unfold(2, side, stride).unfold(3, side, stride)  # (frame, channel, row, column, y, x)
    tent = 1 - (torch.arange(block, device=frames.device) - stride).abs() / stride
    blocks = []
    for y, kernels in enumerate(row for chunk in chunks for row in chunk):
        kernels = kernels.view(-1, size, size, 2).permute(3, 0, 2, 1)[:, None]
        spectrum = torch.fft.rfft2(patches[:, :, y]) * torch.fft.rfft2(kernels, (side, side)).conj()
        blocks.append(torch.fft.irfft2(spectrum.sum(0), (side, side))[..., :block, :block] * tent[:, None] * tent)
    rows, columns = len(blocks), blocks[0].shape[1]
    stacked = torch.stack(blocks, 1).flatten(1, 2).flatten(2).mT  # (channel, pixel in block, block)
    summed = F.fold(stacked, ((rows + 1) * stride, (columns + 1) * stride), block, stride=stride)
    return summed[:, 0, stride:, stride:]
