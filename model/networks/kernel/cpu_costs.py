"""The costs of costs.py on a CPU. One cell at a time fits in the fastest cache."""

import numpy as np
import torch
from torch import Tensor

from adaconv.model.jit import compiled, in_threads, inner
from adaconv.model.networks.kernel.architecture import STRIDE
from adaconv.model.networks.kernel.cells import CELL_SPAN, LEAST_SHARE, NOISE, SAMPLES


def costs_on_cpu(planes: Tensor, radius: int) -> tuple[Tensor, Tensor]:
    """From (batch, 2, 3, h, w) planes, the (batch, rows, columns, size, size) costs, and those costs forgiven."""
    size, side = 2 * radius + 1, 2 * radius + CELL_SPAN
    rows, columns = ((length - side) // STRIDE + 1 for length in planes.shape[3:])
    costs, forgiven = np.empty((2, len(planes), rows, columns, size, size), np.float32)
    turned_firsts, lasts = planes[:, 0].flip(2, 3).contiguous().numpy(), planes[:, 1].contiguous().numpy()
    # In a flattened patch, each sample of a cell is a fixed distance from its tap.
    starts = np.array([(channel, y * side + x) for channel, y, x, _ in SAMPLES])
    weights = np.array([weight for *_, weight in SAMPLES], np.float32)

    def fill(index: int) -> None:
        sample, row = divmod(index, rows)
        results = costs[sample, row], forgiven[sample, row]
        _row_of_cells(turned_firsts[sample], lasts[sample], STRIDE * row, side, starts, weights, *results)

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
    length, furthest = (size - 1) * side + size, (side - size) * (side + 1)
    # One by one: Numba does not know that arrays unpacked from a larger one are contiguous, and would not vectorise.
    first_patch, last_patch = np.empty((3, side**2), np.float32), np.empty((3, side**2), np.float32)
    cost, across, down = np.empty(length, np.float32), np.zeros(length, np.float32), np.zeros(length, np.float32)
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
    before, here, after, result = cost, cost[step:], cost[2 * step :], falls[step:]
    half, two, tiny = np.float32(0.5), np.float32(2), np.float32(1e-12)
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
