"""Batches for the compact preset: more varied than the paper's crops, to get more out of little footage."""

from typing import NamedTuple

import cv2
import numpy as np
import torch
from torch import Tensor

from adaconv.model.data.decorations import decorate
from adaconv.model.data.loader import Batches, Sharding
from adaconv.model.data.synthetic import Mix, Scene, layered_scene


class Scenes(NamedTuple):
    mix: Mix
    layers: range  # how many a scene may have


PLAIN_SCENES = Scenes(Mix(small_pace=None), range(1, 6))
MIXER_SCENES = Scenes(Mix(slowest=6, small_pace=None), range(2, 4))  # it learns from wide, simple occlusions
BORDER_SHARE = 0.2  # of the crops' sides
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
        return layered_scene(textures, self.crop, 0.5, random, self.scenes.mix)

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
