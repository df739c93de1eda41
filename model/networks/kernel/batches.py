"""Batches for the compact preset: more varied than the paper's crops, to get more out of little footage."""

import cv2
import numpy as np
import torch
from torch import Tensor

from adaconv.model.data.decorations import decorate
from adaconv.model.data.loader import Batches, Sharding
from adaconv.model.data.synthetic import Mix, layered_scene

SCENES = Mix(small_pace=None)
MOST_LAYERS = 5
BORDER_SHARE = 0.2  # of the crops' sides
BORDER_REACH = 10  # a frame's border lies fewer pixels than this beyond the outermost supervised pixel


class VariedBatches(Batches):
    """Indexed by step: a uint8 (batch, 3, crop, crop, 3) tensor. `margin` pixels on each side are not supervised."""

    def __init__(self, sharding: Sharding, *, size: int, crop: int, synthetic: float, margin: int) -> None:
        super().__init__(sharding, size=size, crop=crop, synthetic=synthetic)
        self.margin = margin

    def make(self, number: int, random: np.random.Generator) -> tuple[Tensor, ...]:
        positions = range(number * self.size, (number + 1) * self.size)
        triplets = [self.samples.triplet(position) for position in positions]
        batch = np.empty((self.size, 3, self.crop, self.crop, 3), np.uint8)
        for frames, triplet in zip(batch, triplets, strict=True):
            if random.random() < self.synthetic:
                frames[:] = self._synthetic(triplets, random)
            else:
                frames[:] = self._real(triplet, random)
            for turns in range(4):
                if random.random() < BORDER_SHARE:
                    self._repeat_top_border(np.rot90(frames[::2], turns, (1, 2)), random)
        return (torch.from_numpy(batch),)

    def _synthetic(self, triplets: list[np.ndarray], random: np.random.Generator) -> np.ndarray:
        layers = random.integers(1, MOST_LAYERS + 1)
        chosen = random.integers(len(triplets), size=layers)
        textures = [decorate(triplets[index][1], random) for index in chosen]
        frames, _ = layered_scene(textures, self.crop, 0.5, random, SCENES)
        return frames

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
