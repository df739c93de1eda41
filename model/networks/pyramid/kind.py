"""The pyramid network behind the shared interface: what each --quality does, and strips for large frames."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from adaconv.model.data.loader import Batches, Sharding
from adaconv.model.devices.precision import autocast
from adaconv.model.motion.planes import halve, pad
from adaconv.model.motion.warping import grid_at, read
from adaconv.model.networks.kind import Effort, Kind, Points, in_planes
from adaconv.model.networks.pyramid.batches import PyramidBatches
from adaconv.model.networks.pyramid.kernels import Kernels
from adaconv.model.networks.pyramid.loss import score_batch
from adaconv.model.networks.pyramid.network import MULTIPLE, PyramidNetwork
from adaconv.model.networks.recipe import GRID_BLOCK, Recipe

STRIP_PIXELS = 1920 * 1088  # larger frames get their kernels in strips; the coarse motion is always found whole
STRIP_MARGIN = 128  # rows around a strip; a kernel's place that lies further off counts as outside the frame
STRIP_MULTIPLE = 16  # rows; a strip begins at a multiple of this
LEAST_KERNEL_RADIUS = 20  # pixels, in the kernel figure; that of the paper's kernels


def batches(recipe: Recipe, sharding: Sharding) -> Batches:
    return PyramidBatches(sharding, size=recipe.batch_size, crop=GRID_BLOCK * recipe.grid, synthetic=recipe.synthetic)


def between(network: PyramidNetwork, frames: Tensor, effort: Effort) -> Callable[[float], Tensor]:
    def at(t: float) -> Tensor:
        made = _frame(network, frames, t, effort)
        if effort.quality == "best":  # upside down and backwards, the network makes other mistakes
            made = (made + _frame(network, frames.flip(0, 2, 3), 1 - t, effort).flip(1, 2)) / 2
        return made

    return at


@torch.no_grad()
def _frame(network: PyramidNetwork, frames: Tensor, t: float, effort: Effort) -> Tensor:
    """The (channels, h, w) frame at time `t`. Quality `fast` finds the coarse motion in frames of half the size."""
    fast = effort.quality == "fast"
    scale = 2 * MULTIPLE if fast else MULTIPLE  # pixels of the frame to one of the coarse level
    height, width = frames.shape[2:]
    time = frames.new_full((1,), t)
    frames = _padded(frames, scale)

    strip_pixels = max(1, int(STRIP_PIXELS * effort.tile_share))
    strip_count = math.ceil(height * width / strip_pixels)
    rows = STRIP_MULTIPLE * math.ceil(frames.shape[3] / (strip_count * STRIP_MULTIPLE))
    strips = []
    with autocast(frames.device, effort.dtype):
        coarse = network.find_motion(halve(frames) if fast else frames, time)[0]
        for top in range(0, height, rows):
            start, end = max(0, top - STRIP_MARGIN), top + rows + STRIP_MARGIN
            part = frames[..., start:end, :]
            kernels, warped = network.make_kernels(part, coarse.rows(start // scale, end // scale), time)
            above = top - start  # rows of margin
            strips.append(kernels.apply(part, warped)[0, :, above : above + rows])
            del kernels, warped
    whole = torch.cat(strips, 1) if len(strips) > 1 else strips[0]
    return whole[:, :height, :width]


def _padded(frames: Tensor, multiple: int) -> Tensor:
    """As a batch of one, with sides that are multiples of `multiple`."""
    below, beside = (-side % multiple for side in frames.shape[2:])
    if below or beside:
        frames = pad(frames, 0, beside, 0, below)
    return frames[None]


def kernels(network: PyramidNetwork, frames: Tensor, points: Points, effort: Effort) -> list[np.ndarray]:
    """Given its kernel, a pixel is linear in the frames. So its gradient is that kernel, on the pixel grid."""
    frames = _padded(frames, MULTIPLE)
    time = frames.new_full((1,), 0.5)
    with torch.no_grad():
        coarse = network.find_motion(frames, time)[0]
        found = network.make_kernels(frames, coarse, time)[0]
    found = Kernels(*(part.cpu() for part in found))

    probe = torch.zeros(1, 2, 1, *frames.shape[3:], requires_grad=True)  # stands in for the two frames
    results = []
    with torch.enable_grad():
        warped = read(probe, grid_at(found.offsets[:, :, :, None]), "bicubic")[:, :, :, 0]
        made = found.apply(probe, warped)
        for x, y in points:
            (gradient,) = torch.autograd.grad(made[0, 0, y, x], probe, retain_graph=True)
            results.append(_around(gradient[0, :, 0].numpy(), x, y))
    return results


def _around(weights: np.ndarray, x: int, y: int) -> np.ndarray:
    """Of (2, h, w) weights, a square with this pixel at its centre that holds all those which are not zero."""
    used = np.argwhere(weights.any(0))  # (n, 2): y and x
    radius = max(LEAST_KERNEL_RADIUS, int(np.abs(used - (y, x)).max()))
    padded = np.pad(weights, [(0, 0), (radius, radius), (radius, radius)])
    return padded[:, y : y + 2 * radius + 1, x : x + 2 * radius + 1]


KIND = Kind(
    any_time=True,
    build=PyramidNetwork,
    batches=batches,
    loss=score_batch,
    between=in_planes(between),
    kernels=kernels,
    pixels_at_once=2 * STRIP_PIXELS,
)
