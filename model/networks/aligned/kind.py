"""The aligned network behind the shared interface."""

import math
from itertools import product

import numpy as np
import torch
from torch import Tensor

from adaconv.model.data.loader import Batches, Sharding
from adaconv.model.motion.bars import picture_and_bars
from adaconv.model.motion.changes import changed_part
from adaconv.model.motion.frames import cross_fade, part_of, to_array
from adaconv.model.networks.aligned.batches import AlignedBatches
from adaconv.model.networks.aligned.kernels import STREAK
from adaconv.model.networks.aligned.loss import score_batch
from adaconv.model.networks.aligned.network import AlignedNetwork
from adaconv.model.networks.aligned.passes import PASSES
from adaconv.model.networks.aligned.whole_frame import TILE_PIXELS, AlignedPair
from adaconv.model.networks.kind import Between, Effort, Kind, Points
from adaconv.model.networks.recipe import GRID_BLOCK, Recipe


def batches(recipe: Recipe, sharding: Sharding) -> Batches:
    return AlignedBatches(sharding, size=recipe.batch_size, crop=GRID_BLOCK * recipe.grid)


def between(network: AlignedNetwork, first: np.ndarray, last: np.ndarray, effort: Effort) -> Between:
    """Nothing crosses the edge of a bar, so the picture is made by itself, and so is each bar that changes."""
    picture, bars = picture_and_bars(first, last)
    if not bars:
        return _in_passes(network, first, last, effort)
    boxes = [picture, *(bar for bar in bars if changed_part(part_of(first, bar), part_of(last, bar)))]
    parts = [_in_passes(network, part_of(first, box), part_of(last, box), effort) for box in boxes]

    def at(t: float) -> np.ndarray:
        frame = cross_fade(first, last, t)
        for box, part in zip(boxes, parts, strict=True):
            frame[box] = part(t)
        return frame

    return at


def _in_passes(network: AlignedNetwork, first: np.ndarray, last: np.ndarray, effort: Effort) -> Between:
    """The mean of the quality's passes. Each estimates its flow once, for all times."""
    device = next(network.parameters()).device
    pairs = [AlignedPair(first, last, plan, device) for plan in PASSES[effort.quality]]

    def at(t: float) -> np.ndarray:
        results = [pair.frame(network, t, effort.dtype, effort.tile_share) for pair in pairs]
        return np.mean(results, 0) if len(results) > 1 else results[0]

    return at


@torch.no_grad()
def kernels(network: AlignedNetwork, frames: Tensor, points: Points, effort: Effort) -> list[np.ndarray]:
    pair = AlignedPair(to_array(frames[0]), to_array(frames[1]), PASSES[effort.quality][0], frames.device)
    found = pair.kernels(network, 0.5)
    parts = (found.offsets, found.shares, torch.cat(found.stencil(), 1), found.sweep)
    return [_spread(*(part[0].cpu().numpy() for part in parts), x=x, y=y) for x, y in points]


def _spread(
    offsets: np.ndarray, shares: np.ndarray, stencil: np.ndarray, sweep: np.ndarray, *, x: int, y: int
) -> np.ndarray:
    """An aligned kernel on the pixel grid, each sample's weight shared among the four pixels around it."""
    taps = [((tap % 3 - 1, tap // 3 - 1), stencil[tap, y, x]) for tap in range(9)]
    taps += [(np.rint(share * sweep[:, y // 2, x // 2]), stencil[9, y, x] / len(STREAK)) for share in STREAK]
    samples = []
    for (step, weight), frame, hypothesis in product(taps, range(2), range(2)):
        u, v = np.add((x, y), step).astype(int).clip(0, np.subtract(stencil.shape[:0:-1], 1))
        dx, dy = offsets[frame, hypothesis, :, v, u] + (u - x, v - y)
        samples.append((frame, dx, dy, weight * shares[frame, hypothesis, v, u]))
    radius = max(20, *(math.ceil(max(abs(dx), abs(dy))) + 1 for _, dx, dy, _ in samples))
    grid, weights = np.arange(-radius, radius + 1), np.zeros((2, 2 * radius + 1, 2 * radius + 1))
    for frame, dx, dy, weight in samples:
        weights[frame] += weight * np.outer((1 - abs(grid - dy)).clip(0), (1 - abs(grid - dx)).clip(0))
    return weights


KIND = Kind(
    build=AlignedNetwork,
    batches=batches,
    loss=score_batch,
    between=between,
    kernels=kernels,
    pixels_at_once=2 * TILE_PIXELS,
)
