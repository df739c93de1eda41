"""The `Family` of a user's module: plain crops, its own loss or Charbonnier's, and whole frames."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NoReturn

import numpy as np
import torch
from torch import Tensor

from adaconv.errors import AdaconvError
from adaconv.model.custom import CustomArchitecture
from adaconv.model.custom.network import CustomNetwork
from adaconv.model.data.batches import Batches, Sharding
from adaconv.model.data.synthetic import layered_scene
from adaconv.model.family import BatchResult, Family, InferenceConfig, in_planes
from adaconv.model.ops.devices import autocast
from adaconv.model.ops.frames import Between, Pair, by_halving, with_alpha_apart
from adaconv.model.recipe import Recipe

CHARBONNIER_EPSILON = 1e-3  # on the scale of 0 to 1; the loss is about the error's square below it, and its size above
MOST_LAYERS = 5  # of a synthetic scene
SCENE_TIMES = (0.05, 0.95)  # the range of a synthetic scene's time, for a network that takes one


class CustomBatches(Batches):
    """Indexed by step: uint8 (batch, 3, crop, crop, 3) triplets, and their (batch,) times."""

    def __init__(self, recipe: Recipe, sharding: Sharding) -> None:
        super().__init__(sharding, size=recipe.batch_size, crop=recipe.grid, synthetic=recipe.synthetic)
        assert isinstance(recipe.architecture, CustomArchitecture)
        self._any_time = recipe.architecture.any_time

    def make(self, number: int, random: np.random.Generator) -> tuple[Tensor, ...]:
        triplets, backwards = self.crops(number, random)
        positions = range(number * self.size, (number + 1) * self.size)
        times = np.full(self.size, 0.5, np.float32)
        if self._any_time:
            times[:] = [self.samples.pick(position).time for position in positions]
            times[backwards] = 1 - times[backwards]
        if self.sharding.training:
            for index in np.flatnonzero(random.random(self.size) < self.synthetic):
                layers = random.choice(positions, random.integers(1, MOST_LAYERS + 1)).tolist()
                textures = [self.samples.triplet(position)[1] for position in layers]
                if self._any_time:
                    times[index] = random.uniform(*SCENE_TIMES)
                triplets[index] = layered_scene(textures, self.crop, float(times[index]), random).frames
        return torch.from_numpy(triplets), torch.from_numpy(times)


def score_batch(network: CustomNetwork, batch: Sequence[Tensor], gradient_weight: float) -> BatchResult:
    triplets, t = batch
    first, middle, last = (frames.permute(0, 3, 1, 2).contiguous() / 255 for frames in triplets.unbind(1))
    if network.training and network.has_loss:
        return BatchResult(network.own_loss(first, middle, last, t), middle.new_empty(0), middle, None)
    blend = None if network.training else torch.lerp(first, last, t.view(-1, 1, 1, 1))
    predicted = network(first, last, t)
    if not network.training:
        network.check_frame(predicted, trained=False)
    loss = ((predicted - middle).square() + CHARBONNIER_EPSILON**2).sqrt().mean()
    return BatchResult(loss, predicted.detach(), middle, blend)


def between(network: CustomNetwork, pair: Pair, config: InferenceConfig) -> Between:
    def colours_between(first: np.ndarray, last: np.ndarray) -> Between:
        return in_planes(_between_planes)(network, Pair.of(first, last), config)

    return with_alpha_apart(colours_between, *pair.pixels)


def _between_planes(network: CustomNetwork, frames: Tensor, config: InferenceConfig) -> Callable[[float], Tensor]:
    def frame(first: Tensor, last: Tensor, t: float = 0.5) -> Tensor:
        first, last = (one.clamp(0, 1).contiguous()[None] for one in (first, last))  # copies, which it may write to
        with network.evaluating(), autocast(network.device, config.dtype):
            made = network(first, last, first.new_full((1,), t))[0]
        if config.trained:
            network.check_frame(made)
        return made.clamp(0, 1)

    if network.architecture.any_time:
        return partial(frame, frames[0], frames[1])
    return by_halving(frame, frames[0], frames[1])


def _build(architecture: CustomArchitecture) -> NoReturn:
    raise AssertionError("only the user's own code makes the module")


def _kernels(network: CustomNetwork, *_: object) -> NoReturn:
    raise AdaconvError(f"{network.name} has no kernels to draw; take one of adaconv's own models")


FAMILY = Family(
    build=_build,
    batches=CustomBatches,
    loss=score_batch,
    between=between,
    kernels=_kernels,
    any_time=lambda architecture: architecture.any_time,
)
