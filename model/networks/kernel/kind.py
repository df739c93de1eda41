"""The paper's network behind the shared interface."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from adaconv.errors import require
from adaconv.model.data.loader import Batches, Sharding
from adaconv.model.networks.kernel.architecture import STRIDE, KernelArchitecture
from adaconv.model.networks.kernel.batches import VariedBatches
from adaconv.model.networks.kernel.loss import score_batch
from adaconv.model.networks.kernel.network import KernelNetwork
from adaconv.model.networks.kernel.whole_frame import border_mode, synthesise_frame, usual_tile
from adaconv.model.networks.kind import Effort, Kind, Points, in_planes
from adaconv.model.networks.recipe import Recipe

STEPS = 16  # recursion reaches times that are multiples of 1 / STEPS; others take the nearest


def batches(recipe: Recipe, sharding: Sharding) -> Batches:
    assert isinstance(recipe.architecture, KernelArchitecture)
    field = recipe.architecture.receptive_field
    crop = field + STRIDE * (recipe.grid - 1)
    if recipe.varied and sharding.training:
        return VariedBatches(sharding, size=recipe.batch_size, crop=crop, margin=field // 2)
    return Batches(sharding, size=recipe.batch_size, crop=crop)


def between(network: KernelNetwork, frames: Tensor, effort: Effort) -> Callable[[float], Tensor]:
    """The network makes only midpoints, so the interval is halved again and again."""
    known = {0: frames[0], STEPS: frames[1]}
    return lambda t: _midpoint(network, known, round(t * STEPS), effort)


@torch.no_grad()
def _midpoint(network: KernelNetwork, known: dict[int, Tensor], step: int, effort: Effort) -> Tensor:
    if step not in known:
        reach = step & -step  # to the two frames whose midpoint this is
        pair = [_midpoint(network, known, step + side * reach, effort) for side in (-1, 1)]
        tile = STRIDE * max(1, round(usual_tile(network.architecture) * effort.tile_share**0.5 / STRIDE))
        known[step] = synthesise_frame(network, torch.stack(pair), effort.dtype, effort.kernel_stride, tile)
    return known[step]


@torch.no_grad()
def kernels(network: KernelNetwork, frames: Tensor, points: Points, effort: Effort) -> list[np.ndarray]:
    require(network.architecture.synthesis == "kernel", "this model predicts colours directly and has no kernels")
    side = network.architecture.receptive_field
    padded = F.pad(frames, 4 * [side // 2], border_mode(network.architecture))[:, None]
    return [network(*padded[..., y : y + side, x : x + side])[0, 0, 0].cpu().numpy() for x, y in points]


def usual_stride(architecture: KernelArchitecture) -> int:
    return STRIDE if architecture.matching else 1


KIND = Kind(
    build=KernelNetwork,
    batches=batches,
    loss=score_batch,
    between=in_planes(between),
    kernels=kernels,
    usual_stride=usual_stride,
)
