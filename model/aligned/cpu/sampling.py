"""Reading images between their pixels, as `ops.tensors.sample` does. A pixel's four channels are one vector."""

from typing import Any, NamedTuple

import cv2
import numpy as np
import torch
from torch import Tensor

from adaconv.model.ops.frames import half_size, round_up
from adaconv.model.ops.jit import compiled, in_parts, inner, require_shape
from adaconv.model.ops.simd import fold, load4, load16, maximum, minimum, store

BORDER = 3  # repeated pixels around an image, so that no read needs a test
ONE = np.float32(1)
# Keys' cubic with a = -0.75. A column is one of the four taps, and a row a power of the fraction, from the third down.
CUBIC = np.array([[-0.75, 1.25, -1.25, 0.75], [1.5, -2.25, 1.5, -0.75], [-0.75, 0, 0.75, 0], [0, 1, 0, 0]], np.float32)
WIDE_CUBIC = CUBIC.repeat(4, 1)  # for four pixels of four channels


def as_tensor(image: np.ndarray) -> Tensor:
    return torch.from_numpy(image)[None].permute(0, 3, 1, 2)


def as_array(planes: Tensor) -> np.ndarray:
    return planes[0].permute(1, 2, 0).float().numpy()


def bordered(image: np.ndarray) -> np.ndarray:
    return cv2.copyMakeBorder(image, BORDER, BORDER, BORDER, BORDER, cv2.BORDER_REPLICATE)


def enlarge(image: np.ndarray, factor: int) -> np.ndarray:
    return cv2.resize(image, None, fx=factor, fy=factor, interpolation=cv2.INTER_LINEAR)


def double(image: np.ndarray, gain: float = 1) -> np.ndarray:
    """`gain` times `enlarge(image, 2)`, for channels in fours, of which OpenCV takes more than four slowly."""
    require_shape(image, *image.shape[:2], round_up(image.shape[2], 4))
    result = np.empty((2 * image.shape[0], 2 * image.shape[1], image.shape[2]), np.float32)
    in_parts(_double, len(result), image, np.float32(gain), result)
    return result


def four_channels(frame: np.ndarray) -> np.ndarray:
    return frame if frame.shape[2] == 4 else cv2.cvtColor(frame, cv2.COLOR_RGB2RGBA)


class Levels(NamedTuple):
    """One frame at the sizes that the network reads, each `bordered`."""

    full: np.ndarray  # (height, width, 4)
    half_grey: np.ndarray
    quarter: np.ndarray

    @classmethod
    def of(cls, frame: np.ndarray) -> "Levels":
        """The frame's sides are multiples of 4."""
        full = four_channels(frame)
        half = half_size(full)
        grey = cv2.transform(half, np.array([[1, 1, 1, 0]]) / 3)
        return cls(bordered(full), bordered(grey), bordered(half_size(half)))


@inner
def _locate(position: Any, bordered_side: int) -> tuple[np.uint32, np.float32]:
    """The pixel before a position, in a bordered image, and the fraction from there. A NaN reads the first pixel."""
    last = np.float32(bordered_side - 2 * BORDER)
    position = position if position > -ONE else -ONE
    position = position if position < last else last
    before = np.floor(position)
    return np.uint32(np.int32(before) + BORDER), np.float32(position - before)


@inner
def bicubic(image: np.ndarray, x: float, y: float) -> Any:
    column, right = _locate(x, image.shape[1])
    row, down = _locate(y, image.shape[0])
    across, along = load16(WIDE_CUBIC, (0, 0)), load4(CUBIC, (0, 0))
    for power in range(1, 4):
        across = across * right + load16(WIDE_CUBIC, (power, 0))
        along = along * down + load4(CUBIC, (power, 0))
    total = along[0] * load16(image, (row - 1, column - 1, 0))
    for tap in range(1, 4):
        total += along[tap] * load16(image, (row - 1 + tap, column - 1, 0))
    return fold(total * across)


@inner
def _between(first: Any, second: Any, share: float) -> Any:
    return first + share * (second - first)


@compiled
def _double(start: int, stop: int, image: np.ndarray, gain: float, result: np.ndarray) -> None:
    height, width, channels = image.shape
    line = np.empty((width, channels), np.float32)  # between two rows
    for y in range(start, stop):
        near = y // 2
        far = min(near + 1, height - 1) if y % 2 else max(near - 1, 0)
        for x in range(width):
            for at in range(0, channels, 4):
                store(line, (x, at), gain * _between(load4(image, (near, x, at)), load4(image, (far, x, at)), 0.25))
        for x in range(width):
            left, right = max(x - 1, 0), min(x + 1, width - 1)
            for at in range(0, channels, 4):
                here = load4(line, (x, at))
                store(result, (y, 2 * x, at), _between(here, load4(line, (left, at)), 0.25))
                store(result, (y, 2 * x + 1, at), _between(here, load4(line, (right, at)), 0.25))


@inner
def bilinear(image: np.ndarray, x: float, y: float) -> Any:
    column, right = _locate(x, image.shape[1])
    row, down = _locate(y, image.shape[0])
    upper = _between(load4(image, (row, column, 0)), load4(image, (row, column + 1, 0)), right)
    lower = _between(load4(image, (row + 1, column, 0)), load4(image, (row + 1, column + 1, 0)), right)
    return _between(upper, lower, down)


@inner
def bilinear_grey(image: np.ndarray, x: float, y: float) -> float:
    column, right = _locate(x, image.shape[1])
    row, down = _locate(y, image.shape[0])
    next_column, next_row = np.uint32(column + 1), np.uint32(row + 1)
    upper = _between(image[row, column], image[row, next_column], right)
    lower = _between(image[next_row, column], image[next_row, next_column], right)
    return _between(upper, lower, down)


@inner
def outside(image: np.ndarray, x: Any, y: Any) -> Any:
    """For vectors of positions: from 0 inside a bordered image to 1 a pixel outside it."""
    height, width = image.shape[0] - 2 * BORDER, image.shape[1] - 2 * BORDER
    beyond = maximum(abs(x - (width - 1) / 2) - width / 2, abs(y - (height - 1) / 2) - height / 2)
    return minimum(maximum(beyond, 0), 1)
