"""The `Family` of the paper's network. Here each step goes to the paper's own code, or to that of an addition."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from adaconv.errors import require
from adaconv.model.data.batches import Batches, Sharding
from adaconv.model.family import BatchResult, Family, InferenceConfig, Points, in_planes
from adaconv.model.ops.frames import by_halving
from adaconv.model.paper import STRIDE, KernelArchitecture
from adaconv.model.paper.additions.network import ExtendedNetwork
from adaconv.model.paper.additions.training import MIXER_SCENES, PLAIN_SCENES, VariedBatches, score_mixed_batch
from adaconv.model.paper.additions.whole_frame import MATCHING_TILE, matched_frame, mixed_frame, mixed_kernel
from adaconv.model.paper.losses import score_batch
from adaconv.model.paper.network import KernelNetwork
from adaconv.model.paper.shift_and_stitch import TILE, plain_frame
from adaconv.model.recipe import Recipe

TILE_BYTES = 650_000_000  # of a GPU's memory, that a usual tile takes at most


def build(architecture: KernelArchitecture) -> KernelNetwork:
    return ExtendedNetwork(architecture) if architecture.has_additions else KernelNetwork(architecture)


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


def loss(network: KernelNetwork, batch: Sequence[Tensor], gradient_weight: float) -> BatchResult:
    if isinstance(network, ExtendedNetwork) and network.mixer:
        return score_mixed_batch(network, batch, gradient_weight)
    return score_batch(network, batch, gradient_weight)


def between(network: KernelNetwork, frames: Tensor, config: InferenceConfig) -> Callable[[float], Tensor]:
    tile = _tile_side(network.architecture, config)

    def midpoint(first: Tensor, last: Tensor) -> Tensor:
        return synthesise_frame(network, torch.stack([first, last]), config.dtype, config.kernel_stride, tile)

    return by_halving(midpoint, frames[0], frames[1])


@torch.no_grad()
def synthesise_frame(
    network: KernelNetwork, frames: Tensor, dtype: torch.dtype, stride: int = 1, tile: int = TILE
) -> Tensor:
    """The (channels, h, w) frame midway between (2, channels, h, w) frames, in tiles of at most `tile` pixels a side.

    With a `stride` above 1, kernels are estimated that far apart and interpolated bilinearly. A mixer fixes it.
    Channels after RGB get the same kernels, or a blend from a network that has none.
    """
    if isinstance(network, ExtendedNetwork):
        if network.mixer:
            return mixed_frame(network, frames, dtype, tile)
        if network.matching:
            return matched_frame(network, frames, dtype, stride, tile)
    return plain_frame(network, frames, dtype, stride, tile)


def _tile_side(architecture: KernelArchitecture, config: InferenceConfig) -> int:
    """In pixels, and a multiple of `STRIDE`."""
    usual = MATCHING_TILE if architecture.matching else TILE
    side = usual * config.tile_share**0.5
    return STRIDE * max(1, round(side / STRIDE))


@torch.no_grad()
def kernels(network: KernelNetwork, frames: Tensor, points: Points, config: InferenceConfig) -> list[np.ndarray]:
    require(network.architecture.synthesis == "kernel", "this model predicts colours directly and has no kernels")
    if isinstance(network, ExtendedNetwork) and network.mixer:
        return [mixed_kernel(network, frames, x, y).cpu().numpy() for x, y in points]
    side = network.architecture.receptive_field
    padded = F.pad(frames, 4 * [side // 2], network.architecture.border)[:, None]
    found = []
    for x, y in points:
        first, last = padded[..., y : y + side, x : x + side]
        kernel = network(first, last)[0, 0, 0]  # the only one, of a single receptive field
        found.append(kernel.cpu().numpy())
    return found


def usual_stride(architecture: KernelArchitecture) -> int:
    return STRIDE if architecture.matching or architecture.mixing else 1


FAMILY = Family(
    build=build,
    batches=batches,
    loss=loss,
    between=in_planes(between),
    kernels=kernels,
    usual_stride=usual_stride,
    tile_bytes=TILE_BYTES,
)
