"""The paper's network behind the shared interface."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from adaconv.errors import require
from adaconv.model.data.loader import Batches, Sharding
from adaconv.model.networks.kernel.architecture import STRIDE, KernelArchitecture
from adaconv.model.networks.kernel.batches import MIXER_SCENES, PLAIN_SCENES, VariedBatches
from adaconv.model.networks.kernel.loss import score_batch
from adaconv.model.networks.kernel.network import KernelNetwork
from adaconv.model.networks.kernel.whole_frame import border_mode, mixed_kernel, synthesise_frame, usual_tile
from adaconv.model.networks.kind import Effort, Kind, Points, in_planes
from adaconv.model.networks.recipe import Recipe

STEPS = 16  # recursion reaches times that are multiples of 1 / STEPS; others take the nearest


def batches(recipe: Recipe, sharding: Sharding) -> Batches:
    assert isinstance(recipe.architecture, KernelArchitecture)
    field = recipe.architecture.receptive_field
    crop = field + STRIDE * (recipe.grid - 1)
    if recipe.varied and sharding.training:
        scenes = MIXER_SCENES if recipe.architecture.mixing else PLAIN_SCENES
        return VariedBatches(
            sharding, size=recipe.batch_size, crop=crop, synthetic=recipe.synthetic, margin=field // 2, scenes=scenes
        )
    return Batches(sharding, size=recipe.batch_size, crop=crop)


def between(network: KernelNetwork, frames: Tensor, effort: Effort) -> Callable[[float], Tensor]:
    """The network makes only midpoints, so the interval is halved again and again."""
    known = {0: frames[0], STEPS: frames[1]}
    return lambda t: _midpoint(network, known, round(t * STEPS), effort)


@torch.no_grad()
def _midpoint(network: KernelNetwork, known: dict[int, Tensor], step: int, effort: Effort) -> Tensor:
    """The frame at time `step / STEPS`. It is added to `known`, with those that it is made from."""
    if step not in known:
        reach = math.gcd(step, STEPS)  # steps to the two frames whose midpoint this is
        before = _midpoint(network, known, step - reach, effort)
        after = _midpoint(network, known, step + reach, effort)
        tile = _tile_side(network.architecture, effort)
        known[step] = synthesise_frame(network, torch.stack([before, after]), effort.dtype, effort.kernel_stride, tile)
    return known[step]


def _tile_side(architecture: KernelArchitecture, effort: Effort) -> int:
    """In pixels, and a multiple of `STRIDE`."""
    side = usual_tile(architecture) * effort.tile_share**0.5
    return STRIDE * max(1, round(side / STRIDE))


@torch.no_grad()
def kernels(network: KernelNetwork, frames: Tensor, points: Points, effort: Effort) -> list[np.ndarray]:
    require(network.architecture.synthesis == "kernel", "this model predicts colours directly and has no kernels")
    if network.mixer:
        return [mixed_kernel(network, frames, x, y).cpu().numpy() for x, y in points]
    side = network.architecture.receptive_field
    padded = F.pad(frames, 4 * [side // 2], border_mode(network.architecture))[:, None]
    found = []
    for x, y in points:
        first, last = padded[..., y : y + side, x : x + side]
        kernel = network(first, last)[0, 0, 0]  # the only one, of a single receptive field
        found.append(kernel.cpu().numpy())
    return found


def usual_stride(architecture: KernelArchitecture) -> int:
    return STRIDE if architecture.matching or architecture.mixing else 1


KIND = Kind(
    build=KernelNetwork,
    batches=batches,
    loss=score_batch,
    between=in_planes(between),
    kernels=kernels,
    usual_stride=usual_stride,
)
