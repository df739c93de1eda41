"""The costs of costs.py on a CPU. One cell at a time fits in the fastest cache."""

import numpy as np
import torch
from torch import Tensor

from adaconv.model.jit import compiled, in_threads, inner
from adaconv.model.networks.kernel.architecture import STRIDE
from adaconv.model.networks.kernel.cells import CELL_SPAN, LEAST_CURVATURE, LEAST_SHARE, NOISE, SAMPLES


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
    starts = np.array([(sample.channel, sample.y * side + sample.x) for sample in SAMPLES])
    weights = np.array([sample.weight for sample in SAMPLES], np.float32)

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
        cost[:] = NOISE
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
