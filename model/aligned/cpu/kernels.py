"""The network's last layer, and its kernels. Their arrays are channels last, so that one pass can apply them."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import nn

from adaconv.model.aligned.cpu.sampling import bicubic, bilinear, bordered, double, outside
from adaconv.model.aligned.kernels import (
    ACROSS_TAP,
    DOWN_TAP,
    OUTSIDE_PENALTY,
    PLACES,
    STREAK,
    STREAK_TAP,
    AlignedKernels,
)
from adaconv.model.aligned.network import LEAST_SHARE
from adaconv.model.ops.frames import half_size
from adaconv.model.ops.jit import compiled, in_parts, require_shape
from adaconv.model.ops.simd import exp, load4, load16, store, total

FIRST_TAP = PLACES  # where the taps begin among a pixel's 16 weights, after one share for each place
ACROSS, DOWN, STREAKED = FIRST_TAP + ACROSS_TAP, FIRST_TAP + DOWN_TAP, FIRST_TAP + STREAK_TAP
HALF_SIZE_STREAK = np.array(STREAK, np.float32) / 2


@dataclass(frozen=True)
class CpuKernels:
    """The four places are in the order frame, hypothesis."""

    offsets: np.ndarray  # (h, w, 8): x of each place, then y of each
    samples: np.ndarray  # (h, w, 16): four channels at each place
    weights: np.ndarray  # (h, w, 16): the places' shares, then the taps

    def as_tensors(self, channels: int) -> AlignedKernels:
        """Views, so that a change to them changes these. They have no sweep."""
        parts = (self.offsets, self.samples, self.weights)
        offsets, samples, weights = (torch.from_numpy(part).permute(2, 0, 1)[None] for part in parts)
        return AlignedKernels(
            offsets=offsets.unflatten(1, (2, 2, 2)).permute(0, 2, 3, 1, 4, 5),
            samples=samples.unflatten(1, (2, 2, 4))[:, :, :, :channels],
            shares=weights[:, :FIRST_TAP].unflatten(1, (2, 2)),
            taps=weights[:, FIRST_TAP:],
            sweep=torch.empty(0),
        )

    def doubled(self, first: np.ndarray, last: np.ndarray, left: int, top: int) -> "CpuKernels":
        """The same kernels on `bordered` frames of twice the size. `left` and `top` are in the small ones."""
        offsets = double(self.offsets, gain=2)
        samples, _ = sample_places(first, last, offsets, 2 * left, 2 * top)
        return CpuKernels(offsets, samples, double(self.weights))


class Canvas:
    """A frame that strips of kernels paint. The streak may reach into any strip, so it is added last."""

    def __init__(self, height: int, width: int, channels: int) -> None:
        self._frame = np.empty((height, width, channels), np.float32)
        self._streak_weights = np.empty((height, width), np.float32)
        self._half = np.empty((height // 2, width // 2, 4), np.float32)  # of the places' mixture

    def paint(self, kernels: CpuKernels, start: int, top: int, bottom: int) -> None:
        """The rows from `top` to `bottom`, by kernels whose first row is `start`."""
        rows, width = len(kernels.weights), self._frame.shape[1]
        require_shape(kernels.weights[top - start : bottom - start], bottom - top, width, 16)
        require_shape(kernels.samples, rows, width, 16)
        require_shape(self._streak_weights[top:bottom], bottom - top, width)
        mixed = np.empty((rows, width, 4), np.float32)
        in_parts(_mix, len(mixed), kernels.samples, kernels.weights, mixed)
        self._half[top // 2 : bottom // 2] = half_size(mixed[top - start : bottom - start])
        results = self._frame[top:bottom], self._streak_weights[top:bottom]
        in_parts(_filter, bottom - top, mixed, kernels.weights, top - start, *results)

    def with_streak(self, sweep: np.ndarray) -> np.ndarray:
        """The finished frame. The streak follows this (h / 2, w / 2, 2) motion."""
        require_shape(sweep, *self._half.shape[:2], 2)
        streak = np.empty_like(self._half)
        in_parts(_smear, len(streak), bordered(self._half), sweep, streak)
        in_parts(_add_streak, len(self._frame), double(streak), self._streak_weights, self._frame)
        return self._frame


def sample_places(
    first: np.ndarray, last: np.ndarray, offsets: np.ndarray, left: int, top: int
) -> tuple[np.ndarray, np.ndarray]:
    """`bordered` frames at offsets from a window's pixels, and (h, w, 4) how far outside them each place is."""
    height, width = offsets.shape[:2]
    require_shape(offsets, height, width, 8)
    require_shape(first, *last.shape[:2], 4)
    require_shape(last, *first.shape)
    samples, gone = np.empty((height, width, 16), np.float32), np.empty((height, width, 4), np.float32)
    in_parts(_sample, height, first, last, offsets, left, top, samples, gone)
    return samples, gone


@compiled
def _sample(
    start: int,
    stop: int,
    first: np.ndarray,
    last: np.ndarray,
    offsets: np.ndarray,
    left: int,
    top: int,
    samples: np.ndarray,
    gone: np.ndarray,
) -> None:
    for y in range(start, stop):
        for x in range(offsets.shape[1]):
            xs, ys = load4(offsets, (y, x, 0)) + (left + x), load4(offsets, (y, x, 4)) + (top + y)
            store(gone, (y, x, 0), outside(first, xs, ys))
            for which in range(2):
                store(samples, (y, x, 4 * which), bicubic(first, xs[which], ys[which]))
                store(samples, (y, x, 8 + 4 * which), bicubic(last, xs[2 + which], ys[2 + which]))


@compiled
def _mix(start: int, stop: int, samples: np.ndarray, weights: np.ndarray, mixed: np.ndarray) -> None:
    for y in range(start, stop):
        for x in range(mixed.shape[1]):
            total = weights[y, x, 0] * load4(samples, (y, x, 0))
            for place in range(1, 4):
                total += weights[y, x, place] * load4(samples, (y, x, 4 * place))
            store(mixed, (y, x, 0), total)


@compiled
def _smear(start: int, stop: int, image: np.ndarray, sweep: np.ndarray, streak: np.ndarray) -> None:
    for y in range(start, stop):
        for x in range(streak.shape[1]):
            shares = load4(HALF_SIZE_STREAK, (0,))
            xs, ys = x + shares * sweep[y, x, 0], y + shares * sweep[y, x, 1]
            total = bilinear(image, xs[0], ys[0])
            for step in range(1, 4):
                total += bilinear(image, xs[step], ys[step])
            store(streak, (y, x, 0), total * 0.25)


@compiled
def _filter(
    start: int,
    stop: int,
    mixed: np.ndarray,
    weights: np.ndarray,
    skipped: int,
    frame: np.ndarray,
    streak_weights: np.ndarray,
) -> None:
    """All the taps but the streak. The first rows of `mixed` and `weights` are `skipped`."""
    height, width = mixed.shape[:2]
    for row in range(start, stop):
        y = row + skipped
        rows = max(y - 1, 0), y, min(y + 1, height - 1)
        for x in range(width):
            columns = max(x - 1, 0), x, min(x + 1, width - 1)
            centre = 3 * load4(mixed, (y, x, 0))
            beside = load4(mixed, (y, columns[0], 0)) + load4(mixed, (y, columns[2], 0))
            above_and_below = load4(mixed, (rows[0], x, 0)) + load4(mixed, (rows[2], x, 0))
            total = weights[y, x, ACROSS] * (centre - beside) + weights[y, x, DOWN] * (centre - above_and_below)
            for tap in range(9):
                total += weights[y, x, FIRST_TAP + tap] * load4(mixed, (rows[tap // 3], columns[tap % 3], 0))
            for channel in range(3):
                frame[row, x, channel] = total[channel]
            if frame.shape[2] == 4:
                frame[row, x, 3] = total[3]
            streak_weights[row, x] = weights[y, x, STREAKED]


@compiled
def _add_streak(start: int, stop: int, streak: np.ndarray, weights: np.ndarray, frame: np.ndarray) -> None:
    for y in range(start, stop):
        for x in range(frame.shape[1]):
            for channel in range(3):
                frame[y, x, channel] += weights[y, x] * streak[y, x, channel]
            if frame.shape[2] == 4:
                frame[y, x, 3] += weights[y, x] * streak[y, x, 3]


def kernel_weights(head: nn.Conv2d, hidden: np.ndarray, gone: np.ndarray, t: float) -> np.ndarray:
    """The last layer and its two softmaxes, in one pass.

    Returns (h, w, 16) at full size. Each pixel of the hidden layer makes those of 2x2 pixels.
    """
    # The head's outputs are in the order weight, pixel. Here each pixel's weights lie side by side.
    matrix = head.weight.detach().flatten(1).unflatten(0, (-1, 4)).permute(2, 1, 0).contiguous().numpy()
    bias = head.get_parameter("bias").detach().view(-1, 4).T.clone(memory_format=torch.contiguous_format).numpy()
    bias[:, :FIRST_TAP] += np.log(np.maximum([1 - t, 1 - t, t, t], LEAST_SHARE))  # the nearer frame counts for more
    height, width, channels = hidden.shape
    require_shape(matrix, channels, 4, 16)
    require_shape(gone, 2 * height, 2 * width, 4)
    weights = np.empty((*gone.shape[:2], 16), np.float32)
    in_parts(_weigh, len(hidden), np.ascontiguousarray(hidden), matrix, bias, gone, weights)
    return weights


@compiled
def _weigh(
    start: int,
    stop: int,
    hidden: np.ndarray,
    matrix: np.ndarray,
    bias: np.ndarray,
    gone: np.ndarray,
    weights: np.ndarray,
) -> None:
    """A place outside its frame counts for next to nothing."""
    for y in range(start, stop):
        for x in range(hidden.shape[1]):
            a, b, c, d = load16(bias, (0, 0)), load16(bias, (1, 0)), load16(bias, (2, 0)), load16(bias, (3, 0))
            for channel in range(hidden.shape[2]):
                value = hidden[y, x, channel]
                a += value * load16(matrix, (channel, 0, 0))
                b += value * load16(matrix, (channel, 1, 0))
                c += value * load16(matrix, (channel, 2, 0))
                d += value * load16(matrix, (channel, 3, 0))
            store(weights, (2 * y, 2 * x, 0), exp(a))
            store(weights, (2 * y, 2 * x + 1, 0), exp(b))
            store(weights, (2 * y + 1, 2 * x, 0), exp(c))
            store(weights, (2 * y + 1, 2 * x + 1, 0), exp(d))
        for row in range(2 * y, 2 * y + 2):
            for x in range(weights.shape[1]):
                places, beyond = load4(weights, (row, x, 0)), load4(gone, (row, x, 0))
                if total(beyond) > 0:
                    places = places * exp(-OUTSIDE_PENALTY * beyond)
                store(weights, (row, x, 0), places / total(places))
                taps = load4(weights, (row, x, 4)), load4(weights, (row, x, 8)), load4(weights, (row, x, 12))
                scale = np.float32(1) / total(taps[0] + taps[1] + taps[2])
                for part in range(3):
                    store(weights, (row, x, FIRST_TAP + 4 * part), scale * taps[part])
