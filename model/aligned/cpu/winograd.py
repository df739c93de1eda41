"""3x3 convolution by Winograd's F(4x4, 3x3), as in Lavin and Gray (2016): a quarter of the multiplications.

torch's own is already at the CPU's peak, so only doing less is faster. Each 6x6 tile of the input and each filter are
transformed, multiplied point by point, summed over the channels, and transformed back to 4x4 outputs.
"""

import math
from copy import deepcopy
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from adaconv.model.aligned.network import AlignedNetwork
from adaconv.model.ops.jit import compiled, in_parts, inner, require_shape
from adaconv.model.ops.simd import WIDE, load16, maximum, store

TILE = 4  # output pixels a side
PATCH = 6  # input pixels a side, that one tile reads
GROUP = 6  # tiles whose sums are in registers at once
BATCH = 4 * GROUP  # tiles that are transformed at once; they fit in the second-level cache
FILTER_TRANSFORM = [[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]  # in 24ths

_copies: WeakKeyDictionary[AlignedNetwork, tuple[list[Tensor], AlignedNetwork]] = WeakKeyDictionary()


def with_winograd(network: AlignedNetwork) -> AlignedNetwork:
    """A copy with faster convolutions. It is kept until the network's weights change."""
    weights = list(network.state_dict().values())
    known_weights, copy = _copies.get(network, ([], network))
    if known_weights and all(map(torch.equal, weights, known_weights)):
        return copy
    copy = deepcopy(network)
    for block in [module for module in copy.modules() if isinstance(module, nn.Sequential)]:
        for index, (layer, after) in enumerate(pairwise(list(block))):
            if _can_replace(layer) and type(after) is nn.LeakyReLU and after.negative_slope <= 1:
                block[index], block[index + 1] = WinogradConv(layer, after.negative_slope), nn.Identity()
    if _can_replace(copy.motion_head):
        copy.add_module("motion_head", WinogradConv(copy.motion_head))
    _copies[network] = [weight.clone() for weight in weights], copy
    return copy


def _can_replace(layer: nn.Module) -> bool:
    if type(layer) is not nn.Conv2d or layer.bias is None or layer.in_channels % WIDE:
        return False
    is_plain = layer.stride == layer.dilation == layer.padding == (1, 1) and layer.padding_mode == "zeros"
    return is_plain and layer.kernel_size == (3, 3) and layer.groups == 1


class WinogradConv(nn.Module):
    """A zero-padded convolution of one image, and then a leaky ReLU of this slope. It has no gradient."""

    def __init__(self, conv: nn.Module, slope: float = 1) -> None:
        super().__init__()
        weight, bias = conv.get_parameter("weight").detach(), conv.get_parameter("bias").detach()
        self._outputs, self._slope = len(weight), np.float32(slope)
        spare = -len(weight) % WIDE
        transform = torch.tensor(FILTER_TRANSFORM, dtype=torch.float64) / 24
        filters = transform @ F.pad(weight, (0, 0, 0, 0, 0, 0, 0, spare)).double() @ transform.T
        # (6, 6, outputs / 16, inputs, 16), in the order in which `_multiply` reads them
        self._filters = filters.unflatten(0, (-1, WIDE)).permute(3, 4, 0, 2, 1).float().contiguous().numpy()
        self._bias = F.pad(bias, (0, spare)).numpy()

    def forward(self, planes: Tensor) -> Tensor:
        image = planes[0].permute(1, 2, 0).contiguous().numpy()
        height, width = image.shape[:2]
        require_shape(image, height, width, self._filters.shape[3])
        result = torch.empty(height, width, len(self._bias))
        tiles = math.ceil(height / TILE) * math.ceil(width / TILE)
        in_parts(_convolve, tiles, image, self._filters, self._bias, self._slope, result.numpy())
        return result[None, :, :, : self._outputs].permute(0, 3, 1, 2)


@compiled
def _convolve(
    start: int, stop: int, image: np.ndarray, filters: np.ndarray, bias: np.ndarray, slope: float, result: np.ndarray
) -> None:
    """The tiles from `start` to `stop`, in reading order."""
    inputs, outputs = image.shape[2], result.shape[2]
    across = (image.shape[1] + TILE - 1) // TILE
    transformed = np.zeros((BATCH, PATCH, PATCH, inputs), np.float32)
    products = np.empty((BATCH, PATCH, PATCH, outputs), np.float32)
    edge = np.empty((PATCH, PATCH, inputs), np.float32)
    halfway = np.empty((PATCH, PATCH, WIDE), np.float32)  # transformed down, and not yet across
    for first in range(start, stop, BATCH):
        count = min(BATCH, stop - first)
        for tile in range(count):
            row, column = divmod(first + tile, across)
            top, left = TILE * row - 1, TILE * column - 1
            if top >= 0 and left >= 0 and top + PATCH <= image.shape[0] and left + PATCH <= image.shape[1]:
                _transform_input(image, top, left, halfway, transformed, tile)
            else:
                _copy_padded(image, top, left, edge)
                _transform_input(edge, 0 * top, 0 * left, halfway, transformed, tile)
        _multiply(transformed, count, filters, products)
        for tile in range(count):
            row, column = divmod(first + tile, across)
            _transform_output(products, tile, bias, slope, halfway, result, TILE * row, TILE * column)


@inner
def _copy_padded(image: np.ndarray, top: int, left: int, patch: np.ndarray) -> None:
    for y in range(PATCH):
        for x in range(PATCH):
            inside = 0 <= top + y < image.shape[0] and 0 <= left + x < image.shape[1]
            for channel in range(image.shape[2]):
                patch[y, x, channel] = image[top + y, left + x, channel] if inside else 0


@inner
def _six(array: np.ndarray, y: int, x: int, channel: int, down: int, across: int) -> Any:
    """The vectors at six places in a line."""
    return (
        load16(array, (y, x, channel)),
        load16(array, (y + down, x + across, channel)),
        load16(array, (y + 2 * down, x + 2 * across, channel)),
        load16(array, (y + 3 * down, x + 3 * across, channel)),
        load16(array, (y + 4 * down, x + 4 * across, channel)),
        load16(array, (y + 5 * down, x + 5 * across, channel)),
    )


@inner
def _input_line(values: Any) -> Any:
    a, b, c, d, e, f = values
    even, odd = e - 4 * c, d - 4 * b
    far_even, far_odd = e - c, 2 * (d - b)
    return 4 * a - 5 * c + e, even + odd, even - odd, far_even + far_odd, far_even - far_odd, 4 * b - 5 * d + f


@inner
def _output_line(values: Any) -> Any:
    a, b, c, d, e, f = values
    even, odd = b + c, b - c
    far_even, far_odd = d + e, d - e
    return a + even + far_even, odd + 2 * far_odd, even + 4 * far_even, odd + 8 * far_odd + f


@inner
def _transform_input(
    image: np.ndarray, top: int, left: int, halfway: np.ndarray, transformed: np.ndarray, tile: int
) -> None:
    for channel in range(0, image.shape[2], WIDE):
        for x in range(PATCH):
            line = _input_line(_six(image, top, left + x, channel, 1, 0))
            for y in range(PATCH):
                store(halfway, (y, x, 0), line[y])
        for y in range(PATCH):
            line = _input_line(_six(halfway, y, 0, 0, 0, 1))
            for x in range(PATCH):
                store(transformed, (tile, y, x, channel), line[x])


@inner
def _multiply(transformed: np.ndarray, count: int, filters: np.ndarray, products: np.ndarray) -> None:
    """One matrix product at each of the 36 points."""
    for y in range(PATCH):
        for x in range(PATCH):
            for block in range(filters.shape[2]):
                for tile in range(0, count, GROUP):
                    a = b = c = d = e = f = 0 * load16(filters, (y, x, block, 0, 0))
                    for channel in range(transformed.shape[3]):
                        weights = load16(filters, (y, x, block, channel, 0))
                        a += transformed[tile, y, x, channel] * weights
                        b += transformed[tile + 1, y, x, channel] * weights
                        c += transformed[tile + 2, y, x, channel] * weights
                        d += transformed[tile + 3, y, x, channel] * weights
                        e += transformed[tile + 4, y, x, channel] * weights
                        f += transformed[tile + 5, y, x, channel] * weights
                    sums = a, b, c, d, e, f
                    for member in range(GROUP):
                        store(products, (tile + member, y, x, WIDE * block), sums[member])


@inner
def _transform_output(
    products: np.ndarray,
    tile: int,
    bias: np.ndarray,
    slope: float,
    halfway: np.ndarray,
    result: np.ndarray,
    top: int,
    left: int,
) -> None:
    points = products[tile]
    for channel in range(0, result.shape[2], WIDE):
        for x in range(PATCH):
            line = _output_line(_six(points, 0, x, channel, 1, 0))
            for y in range(TILE):
                store(halfway, (y, x, 0), line[y])
        for y in range(min(TILE, result.shape[0] - top)):
            line = _output_line(_six(halfway, y, 0, 0, 0, 1))
            for x in range(TILE):
                if left + x < result.shape[1]:
                    value = line[x] + load16(bias, (channel,))
                    store(result, (top + y, left + x, channel), maximum(value, slope * value))
