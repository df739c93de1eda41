"""How badly two frames match along each tap of a kernel. Nothing here is learnt.

If a pixel moves by 2d from the first frame to the last, the middle frame's pixel at x is first(x - d) and also
last(x + d). So the cost of tap d is the mean square of first(x - d) - last(x + d), over a cell of 8x8 pixels, which is
sampled at a few places. On a CPU, a compiled loop takes one cell at a time, which fits in the fastest cache.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adaconv.model.ops import jit
from adaconv.model.ops.jit import compiled, in_threads, inner
from adaconv.model.ops.tensors import box_blur
from adaconv.model.paper import STRIDE

CELL_SPAN = 7  # pixels from a cell's first sample to its last
CELL_REACH = CELL_SPAN // 2 + 1  # pixels from a cell's centre that its cost depends on, with the smoothing
COST_FLOOR = (0.75 / 255) ** 2  # added to each cost, so that a perfect match in a flat area proves nothing
LEAST_SHARE = 0.1  # share of a cost that is left, at least, when an odd motion is forgiven
LEAST_CURVATURE = 1e-12  # of a parabola through three costs, so that dividing by it is safe


class CellSample(NamedTuple):
    channel: int
    y: int
    x: int
    weight: float  # those of each channel sum to one


_OFFSETS = ((0, 2, 4, 6), (1, 5), (1, 5))  # across and down, for brightness and for the two colour differences
CELL_SAMPLES = tuple(
    CellSample(channel, y, x, 1 / len(offsets) ** 2)
    for channel, offsets in enumerate(_OFFSETS)
    for y, x in product(offsets, repeat=2)
)


def cell_costs(frames: Tensor, radius: int) -> tuple[Tensor, Tensor]:
    """The cost of every tap up to `radius` from the centre, and the log of that cost with odd motions forgiven.

    `frames` are (batch, 2, 3, h, w). The first cell's centre is `radius + CELL_REACH` pixels from their corner, and
    the others follow `STRIDE` apart. Both results are (batch, rows, columns, taps), with taps in reading order.
    """
    # Without the blur, fine patterns would fall between the samples. Its rim is made from padding, and is left out.
    planes = box_blur(_opponent_colours(frames))[..., 1:-1, 1:-1]
    if jit.suits(planes.device):
        costs, forgiven = costs_on_cpu(planes, radius)
    else:
        costs = _square_differences(planes, radius)
        forgiven = forgive_odd_motions(costs)
    return costs.flatten(3), forgiven.log_().flatten(3)


def _opponent_colours(frames: Tensor) -> Tensor:
    """Brightness and two colour differences, whose squares sum to the mean square of red, green and blue."""
    red, green, blue = frames.unbind(2)
    return torch.stack([(red + green + blue) / 3, (red - blue) / 6**0.5, (2 * green - red - blue) / 18**0.5], 2)


def _square_differences(planes: Tensor, radius: int) -> Tensor:
    """(batch, rows, columns, tap y, tap x) costs."""
    size = 2 * radius + 1  # taps
    side = 2 * radius + CELL_SPAN  # pixels of the patch that a cell's taps read
    # Each is (batch, channel, rows, columns, side, side).
    firsts, lasts = planes.unfold(3, side, STRIDE).unfold(4, side, STRIDE).unbind(1)
    firsts = firsts.flip(4, 5)  # so that in both frames a step along the taps is a step forwards
    costs = planes.new_full((len(planes), *lasts.shape[2:4], size, size), COST_FLOOR)
    for channel, y, x, weight in CELL_SAMPLES:
        flipped_y, flipped_x = CELL_SPAN - 1 - y, CELL_SPAN - 1 - x
        first = firsts[:, channel, ..., flipped_y : flipped_y + size, flipped_x : flipped_x + size]
        difference = first - lasts[:, channel, ..., y : y + size, x : x + size]
        costs.addcmul_(difference, difference, value=weight)
    return costs


def forgive_odd_motions(costs: Tensor) -> Tensor:
    """Each of (..., tap y, tap x) costs, lowered to the least within half a tap of it.

    Taps are two pixels of motion apart, so an odd motion fits none of them and could lose to a false match.
    Across and down, the costs in between are taken from a parabola through each tap and its two neighbours.
    """
    forgiven = costs.clone()
    inner = costs.shape[-1] - 2  # taps with a neighbour on both sides
    for axis in (-2, -1):
        before, here, after = (costs.narrow(axis, start, inner) for start in range(3))
        slope = (after - before).abs() / 2
        curvature = (after + before - 2 * here).clamp(min=LEAST_CURVATURE)
        distance = (slope / curvature).clamp(max=0.5)  # in taps, to the least value
        forgiven.narrow(axis, 1, inner).sub_((slope - curvature * distance / 2) * distance)
    return torch.maximum(forgiven, LEAST_SHARE * costs)


def costs_on_cpu(planes: Tensor, radius: int) -> tuple[Tensor, Tensor]:
    """From (batch, 2, 3, h, w) planes, the (batch, rows, columns, size, size) costs, and those costs forgiven."""
    size = 2 * radius + 1  # taps
    side = 2 * radius + CELL_SPAN  # pixels of the patch that a cell's taps read
    rows, columns = ((length - side) // STRIDE + 1 for length in planes.shape[3:])
    costs, forgiven = np.empty((2, len(planes), rows, columns, size, size), np.float32)
    # Turned half round, the first frames are read forwards along the taps, as the last ones are.
    turned_firsts = planes[:, 0].flip(2, 3).contiguous().numpy()
    lasts = planes[:, 1].contiguous().numpy()
    # In a flattened patch, each sample of a cell is a fixed distance from its tap.
    starts = np.array([(sample.channel, sample.y * side + sample.x) for sample in CELL_SAMPLES])
    weights = np.array([sample.weight for sample in CELL_SAMPLES], np.float32)

    def fill(index: int) -> None:
        pair, row = divmod(index, rows)
        results = costs[pair, row], forgiven[pair, row]
        _row_of_cells(turned_firsts[pair], lasts[pair], STRIDE * row, side, starts, weights, *results)

    in_threads(fill, len(planes) * rows)
    return torch.from_numpy(costs), torch.from_numpy(forgiven)


@compiled
def _row_of_cells(
    turned_first: np.ndarray,
    last: np.ndarray,
    top: int,
    side: int,
    starts: np.ndarray,
    weights: np.ndarray,
    costs: np.ndarray,
    forgiven: np.ndarray,
) -> None:
    """Taps are laid out `side` to a line, as the patches are, so that every loop is one long run."""
    columns, size, _ = costs.shape
    _, height, width = last.shape
    length = (size - 1) * side + size  # from the first tap to the last
    furthest = (side - size) * (side + 1)  # the start of a sample in a cell's far corner
    # One by one: Numba does not know that arrays unpacked from a larger one are contiguous, and would not vectorise.
    first_patch, last_patch = np.empty((3, side**2), np.float32), np.empty((3, side**2), np.float32)
    cost = np.empty(length, np.float32)
    across, down = np.zeros(length, np.float32), np.zeros(length, np.float32)  # how far it falls between the taps
    for column in range(columns):
        left = STRIDE * column
        _cut(turned_first, height - side - top, width - side - left, side, first_patch)
        _cut(last, top, left, side, last_patch)
        cost[:] = COST_FLOOR
        for sample in range(len(weights)):
            channel, start = starts[sample]
            _add_squares(first_patch[channel, furthest - start :], last_patch[channel, start:], weights[sample], cost)
        _falls(cost, 1, across)
        _falls(cost, side, down)
        for y in range(size):
            line = slice(y * side, y * side + size)
            across[line.start] = across[line.stop - 1] = 0  # these have a neighbour on one side only
            _store(cost[line], across[line], down[line], costs[column, y], forgiven[column, y])


@inner
def _cut(planes: np.ndarray, top: int, left: int, side: int, patch: np.ndarray) -> None:
    for channel in range(3):
        for y in range(side):
            source, target = planes[channel, top + y, left:], patch[channel, y * side :]
            for x in range(side):
                target[x] = source[x]


@inner
def _add_squares(first: np.ndarray, last: np.ndarray, weight: np.float32, cost: np.ndarray) -> None:
    for i in range(len(cost)):
        difference = first[i] - last[i]
        cost[i] += weight * difference * difference


@inner
def _falls(cost: np.ndarray, step: int, falls: np.ndarray) -> None:
    """How far the parabola through each cost and those `step` before and after it falls within half a tap."""
    before, here, after = cost, cost[step:], cost[2 * step :]
    result = falls[step:]
    half, two, tiny = np.float32(0.5), np.float32(2), np.float32(LEAST_CURVATURE)
    for i in range(len(after)):
        slope = abs(after[i] - before[i]) * half
        curvature = max(after[i] + before[i] - two * here[i], tiny)
        distance = min(slope / curvature, half)
        result[i] = (slope - half * curvature * distance) * distance


@inner
def _store(cost: np.ndarray, across: np.ndarray, down: np.ndarray, costs: np.ndarray, forgiven: np.ndarray) -> None:
    for i in range(len(cost)):
        costs[i] = cost[i]
        forgiven[i] = max(cost[i] - across[i] - down[i], np.float32(LEAST_SHARE) * cost[i])
