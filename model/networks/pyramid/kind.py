"""The pyramid network behind the shared interface: what each --quality does, and strips for large frames."""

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
from adaconv.model.networks.pyramid.network import MULTIPLE, Level, PyramidNetwork
from adaconv.model.networks.recipe import Recipe

STRIP_PIXELS = 1920 * 1088  # larger frames get their kernels in strips; the coarse motion is always found whole
STRIP_MARGIN = 128  # rows around a strip; a kernel's place that lies further off counts as outside the frame


def batches(recipe: Recipe, sharding: Sharding) -> Batches:
    return PyramidBatches(sharding, size=recipe.batch_size, crop=4 * recipe.grid)


def between(network: PyramidNetwork, frames: Tensor, effort: Effort) -> Callable[[float], Tensor]:
    def at(t: float) -> Tensor:
        made = _frame(network, frames, t, effort)
        if effort.quality == "best":  # upside down and backwards, the network makes other mistakes
            made = (made + _frame(network, frames.flip(0, 2, 3), 1 - t, effort).flip(1, 2)) / 2
        return made

    return at


@torch.no_grad()
def _frame(network: PyramidNetwork, frames: Tensor, t: float, effort: Effort) -> Tensor:
    shrink, (height, width) = 2 if effort.quality == "fast" else 1, frames.shape[2:]
    step, time = shrink * MULTIPLE, frames.new_full((1,), t)
    frames, strips = _padded(frames, step), []
    count = -(-height * width // max(1, int(STRIP_PIXELS * effort.tile_share)))
    rows = -(-frames.shape[3] // (count * 16)) * 16
    with autocast(frames.device, effort.dtype):
        coarse = network.find_motion(halve(frames) if shrink > 1 else frames, time)[0]
        for top in range(0, height, rows):
            start, end = max(0, top - STRIP_MARGIN), top + rows + STRIP_MARGIN
            part, level = frames[..., start:end, :], Level(*(x[..., start // step : end // step, :] for x in coarse))
            kernels, warped = network.make_kernels(part, level, time)
            strips.append(kernels.apply(part, warped)[0, :, top - start : top - start + rows])
            del kernels, warped
    return (torch.cat(strips, 1) if len(strips) > 1 else strips[0])[:, :height, :width]


def _padded(frames: Tensor, multiple: int) -> Tensor:
    below, beside = (-side % multiple for side in frames.shape[2:])
    return (pad(frames, 0, beside, 0, below) if below or beside else frames)[None]


def kernels(network: PyramidNetwork, frames: Tensor, points: Points, effort: Effort) -> list[np.ndarray]:
    """Given its kernel, a pixel is linear in the frames. So its gradient is that kernel, on the pixel grid."""
    frames, time = _padded(frames, MULTIPLE), frames.new_full((1,), 0.5)
    with torch.no_grad():
        found = network.make_kernels(frames, network.find_motion(frames, time)[0], time)[0]
    found = Kernels(*(part.cpu() for part in found))
    probe, results = torch.zeros(1, 2, 1, *frames.shape[3:], requires_grad=True), []
    with torch.enable_grad():
        made = found.apply(probe, read(probe, grid_at(found.offsets[:, :, :, None]), "bicubic")[:, :, :, 0])
        for x, y in points:
            weights = torch.autograd.grad(made[0, 0, y, x], probe, retain_graph=True)[0][0, :, 0].numpy()
            radius = max(20, int(np.abs(np.argwhere(weights.any(0)) - (y, x)).max()))
            padded = np.pad(weights, [(0, 0), (radius, radius), (radius, radius)])
            results.append(padded[:, y : y + 2 * radius + 1, x : x + 2 * radius + 1])
    return results


KIND = Kind(
    build=PyramidNetwork,
    batches=batches,
    loss=score_batch,
    between=in_planes(between),
    kernels=kernels,
    pixels_at_once=2 * STRIP_PIXELS,
)
