"""The paper's network at every pixel, or every 2nd, 4th or 8th, in one pass.

Shift-and-stitch runs the network 64 times, once for each phase of its three down-convolutions. Here a
down-convolution keeps every phase instead, and the layers after it are dilated to match. That gives
the same numbers. The last two layers, 96% of the work, become plain matrix products.
"""

from collections.abc import Iterator

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from adaconv.model.devices.memory import layout
from adaconv.model.devices.precision import autocast
from adaconv.model.networks.kernel.architecture import STRIDE
from adaconv.model.networks.kernel.network import KernelNetwork

CHUNK = 1024  # kernels in memory at once
MOST_INPUTS = 2048  # of one 1x1 convolution; with 4,096, Zen 3 runs it at a third of the speed


class DilatedNetwork:
    """For a network without matching."""

    def __init__(self, network: KernelNetwork, dtype: torch.dtype, stride: int) -> None:
        self._network = network
        self._dtype = dtype
        self._stride = stride
        self._head = _Head(network, dtype)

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

    def __init__(self, network: KernelNetwork, dtype: torch.dtype) -> None:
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
        for part in windows.split(max(1, CHUNK // columns)):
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
