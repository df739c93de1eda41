"""The aligned network behind the shared interface."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adaconv.model.data.loader import Batches, Sharding
from adaconv.model.motion.balls import find_balls
from adaconv.model.motion.bars import picture_and_bars
from adaconv.model.motion.changes import changed_part
from adaconv.model.motion.frames import cross_fade
from adaconv.model.motion.pairs import Between, Pair
from adaconv.model.motion.tensors import to_array
from adaconv.model.networks.aligned.batches import AlignedBatches
from adaconv.model.networks.aligned.kernels import STREAK
from adaconv.model.networks.aligned.loss import score_batch
from adaconv.model.networks.aligned.network import AlignedNetwork
from adaconv.model.networks.aligned.passes import PASSES
from adaconv.model.networks.aligned.whole_frame import TILE_PIXELS, AlignedPair
from adaconv.model.networks.kind import Effort, Kind, Points
from adaconv.model.networks.recipe import GRID_BLOCK, Recipe

LEAST_RADIUS = 20  # pixels, of a kernel that is spread on the pixel grid: that of the paper's


class _Sample(NamedTuple):
    """A place that a pixel reads, relative to the pixel."""

    frame: int
    dx: float
    dy: float
    weight: float


def batches(recipe: Recipe, sharding: Sharding) -> Batches:
    return AlignedBatches(sharding, size=recipe.batch_size, crop=GRID_BLOCK * recipe.grid, synthetic=recipe.synthetic)


def between(network: AlignedNetwork, pair: Pair, effort: Effort) -> Between:
    """Nothing crosses the edge of a bar, so the picture is made by itself, and so is each bar that changes."""
    picture, bars = picture_and_bars(pair)
    if not bars:
        return _in_passes(network, pair, effort)
    boxes = [picture, *(bar for bar in bars if changed_part(pair.part(bar)))]
    parts = [_in_passes(network, pair.part(box), effort) for box in boxes]

    def at(t: float) -> np.ndarray:
        frame = cross_fade(*pair.pixels, t)
        for box, part in zip(boxes, parts, strict=True):
            frame[box] = part(t)
        return frame

    return at


def _in_passes(network: AlignedNetwork, pair: Pair, effort: Effort) -> Between:
    """The mean of the quality's passes. Each estimates its flow once, for all times."""
    device = next(network.parameters()).device
    passes = [AlignedPair(pair, plan, device) for plan in PASSES[effort.quality]]
    balls = find_balls(pair)

    def at(t: float) -> np.ndarray:
        results = [one.frame(network, t, effort.dtype, effort.tile_share) for one in passes]
        frame = np.mean(results, 0) if len(results) > 1 else results[0]
        for ball in balls:
            ball.draw(frame, pair, t)
        return frame

    return at


@torch.no_grad()
def kernels(network: AlignedNetwork, frames: Tensor, points: Points, effort: Effort) -> list[np.ndarray]:
    pair = AlignedPair(Pair.of(to_array(frames[0]), to_array(frames[1])), PASSES[effort.quality][0], frames.device)
    found = pair.kernels(network, 0.5)
    parts = (found.offsets, found.shares, torch.cat(found.stencil(), 1), found.sweep)
    offsets, shares, stencil, sweep = (part[0].cpu().numpy() for part in parts)
    return [_on_grid(_samples(offsets, shares, stencil, sweep, x=x, y=y)) for x, y in points]


def _samples(
    offsets: np.ndarray, shares: np.ndarray, stencil: np.ndarray, sweep: np.ndarray, *, x: int, y: int
) -> list[_Sample]:
    """Each tap of the pixel reads a neighbour, and that neighbour reads its own four places."""
    *square, streak = stencil[:, y, x]
    taps = [(tap % 3 - 1, tap // 3 - 1, weight) for tap, weight in enumerate(square)]
    for share in STREAK:
        across, down = np.rint(share * sweep[:, y // 2, x // 2]).astype(int)
        taps.append((across, down, streak / len(STREAK)))

    height, width = stencil.shape[1:]
    samples = []
    for across, down, weight in taps:
        column, row = np.clip(x + across, 0, width - 1), np.clip(y + down, 0, height - 1)
        for frame, hypothesis in product(range(2), repeat=2):
            dx, dy = offsets[frame, hypothesis, :, row, column] + (column - x, row - y)
            samples.append(_Sample(frame, dx, dy, weight * shares[frame, hypothesis, row, column]))
    return samples


def _on_grid(samples: list[_Sample]) -> np.ndarray:
    """(frame, side, side) weights, with each sample's shared among the four pixels around it."""
    furthest = max(max(abs(sample.dx), abs(sample.dy)) for sample in samples)
    radius = max(LEAST_RADIUS, math.ceil(furthest) + 1)
    grid = np.arange(-radius, radius + 1)
    weights = np.zeros((2, len(grid), len(grid)))
    for frame, dx, dy, weight in samples:
        down, across = (1 - abs(grid - dy)).clip(0), (1 - abs(grid - dx)).clip(0)
        weights[frame] += weight * np.outer(down, across)
    return weights


KIND = Kind(
    any_time=True,
    build=AlignedNetwork,
    batches=batches,
    loss=score_batch,
    between=between,
    kernels=kernels,
    pixels_at_once=2 * TILE_PIXELS,
    prepares_on_cpu=True,
)
