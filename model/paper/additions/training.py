"""Training with the additions: crops that are more varied than the paper's, to get more out of little footage, and the
loss of a network with a mixer.
"""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from adaconv.model.data.batches import Batches, Sharding
from adaconv.model.data.synthetic import Scene, SceneOptions, decorate, layered_scene
from adaconv.model.family import BatchResult, log_error
from adaconv.model.ops.devices import autocast
from adaconv.model.paper import STRIDE
from adaconv.model.paper.additions.halves import REACH, moments, pieces_of
from adaconv.model.paper.additions.mixer import colours_of
from adaconv.model.paper.additions.network import ExtendedNetwork
from adaconv.model.paper.losses import (
    frames_of,
    image_gradient_loss,
)

SHARE_WEIGHT = 2.0  # of `_share_loss`, beside the log of the error


class Scenes(NamedTuple):
    options: SceneOptions
    layers: range  # how many a scene may have


PLAIN_SCENES = Scenes(SceneOptions(small_pace=None), range(1, 6))
MIXER_SCENES = Scenes(SceneOptions(slowest=6, small_pace=None), range(2, 4))  # it learns from wide, simple occlusions
BORDER_SHARE = 0.2  # of the crops' edges, that are made to look like a frame's padded border
BORDER_REACH = 10  # a frame's border lies fewer pixels than this beyond the outermost supervised pixel


class VariedBatches(Batches):
    """Indexed by step: uint8 (batch, 3, crop, crop, 3) frames, and the (batch, 2, crop, crop) of `Scene.hidden`.

    `margin` pixels on each side are not supervised. In real footage, no pixel is known to be hidden.
    """

    def __init__(
        self, sharding: Sharding, *, size: int, crop: int, synthetic: float, margin: int, scenes: Scenes
    ) -> None:
        super().__init__(sharding, size=size, crop=crop, synthetic=synthetic)
        self.margin, self.scenes = margin, scenes

    def make(self, number: int, random: np.random.Generator) -> tuple[Tensor, ...]:
        positions = range(number * self.size, (number + 1) * self.size)
        triplets = [self.samples.triplet(position) for position in positions]
        batch = np.empty((self.size, 3, self.crop, self.crop, 3), np.uint8)
        hidden = np.zeros((self.size, 2, self.crop, self.crop), bool)
        for index, (frames, triplet) in enumerate(zip(batch, triplets, strict=True)):
            if random.random() < self.synthetic:
                scene = self._synthetic(triplets, random)
                frames[:], hidden[index] = scene.frames, scene.hidden(0.5)
            else:
                frames[:] = self._real(triplet, random)
            for turns in range(4):
                if random.random() < BORDER_SHARE:
                    self._repeat_top_border(np.rot90(frames[::2], turns, (1, 2)), random)
        return torch.from_numpy(batch), torch.from_numpy(hidden)

    def _synthetic(self, triplets: list[np.ndarray], random: np.random.Generator) -> Scene:
        layers = random.integers(self.scenes.layers.start, self.scenes.layers.stop)
        chosen = random.integers(len(triplets), size=layers)
        textures = [decorate(triplets[index][1], random) for index in chosen]
        return layered_scene(textures, self.crop, 0.5, random, self.scenes.options)

    def _real(self, triplet: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """A square of any size is shrunk to the crop, which sharpens compressed video; then turned and mirrored."""
        side = int(random.integers(self.crop, triplet.shape[1] + 1))
        x, y = random.integers(triplet.shape[1] - side + 1, size=2)
        squares = triplet[:, y : y + side, x : x + side]
        frames = np.stack([cv2.resize(one, (self.crop, self.crop), interpolation=cv2.INTER_AREA) for one in squares])
        order, mirror = random.choice([-1, 1], 2)
        turns = int(random.integers(4))
        return np.rot90(frames, turns, (1, 2))[::order, ::mirror]

    def _repeat_top_border(self, frames: np.ndarray, random: np.random.Generator) -> None:
        """Make the top lines copies of one line, in place. The network sees that at a whole frame's padded border."""
        border = self.margin - int(random.integers(BORDER_REACH))
        frames[:, :border] = frames[:, border, None]


def score_mixed_batch(network: ExtendedNetwork, batch: Sequence[Tensor], gradient_weight: float) -> BatchResult:
    """The loss at every pixel between the kernels. A lone kernel stands at all four corners of one cell."""
    assert network.mixer is not None
    frames = frames_of(batch[0])
    hidden = batch[1] if len(batch) > 1 else None  # only `VariedBatches` know which pixels are hidden
    logits = network.logits(frames[:, ::2].flatten(1, 2))
    logits = logits.expand(-1, max(2, logits.shape[1]), max(2, logits.shape[2]), -1, -1, -1)
    centre = network.architecture.receptive_field // 2
    margin = network.architecture.kernel_size // 2 + REACH - centre  # it is cut off where this is negative
    with autocast(frames.device, torch.float32):
        sources = F.pad(frames[:, ::2].flatten(1, 2), 2 * [margin, margin + STRIDE], "replicate").unflatten(1, (2, 3))
        colours, kernel_moments = colours_of(pieces_of(logits, sources)), moments(logits)
    mixture = network.mixer(colours, kernel_moments)
    with autocast(frames.device, torch.float32):
        predicted = mixture.apply(colours)
        height, width = predicted.shape[2:]
        made = (..., slice(centre, centre + height), slice(centre, centre + width))
        first, truth, last = frames[made].unbind(1)
        loss = log_error(predicted, truth)
        if gradient_weight:
            loss = loss + gradient_weight * image_gradient_loss(predicted, truth)
        if hidden is not None:
            loss = loss + SHARE_WEIGHT * _share_loss(mixture.share[:, 0], *hidden[made].unbind(1))
    return BatchResult(loss, predicted.detach(), truth, (first + last) / 2)


def _share_loss(share: Tensor, hidden_in_first: Tensor, hidden_in_last: Tensor) -> Tensor:
    """The cross-entropy towards the frame that shows a pixel, where only one does; as a mean over all pixels."""
    of_shown = torch.where(hidden_in_last, share, 1 - share)
    return -((hidden_in_first ^ hidden_in_last) * (of_shown + 1e-6).log()).mean()
