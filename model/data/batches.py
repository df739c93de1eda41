"""Batches of augmented crops, streamed from shards.

A batch is a pure function of the seed and its number. So a run's place in its data is just the count of
samples that it has seen, and any number of worker processes give the same batches.
"""

from dataclasses import dataclass

import cv2
import numpy as np
import torch
from torch import Tensor

from adaconv.model.data.samples import MixedSamples, Samples

FLIP_X, FLIP_BOTH = 1, -1  # OpenCV's codes


@dataclass(frozen=True)
class Sharding:
    """Which batches one process takes: at step 0 number `skipped + rank`, and then every `world_size`th."""

    samples: Samples | MixedSamples
    training: bool = True
    seed: int = 0
    rank: int = 0
    world_size: int = 1
    skipped: int = 0


class Batches(torch.utils.data.Dataset):
    """Indexed by step: a uint8 (batch, 3, crop, crop, 3) tensor, with the paper's augmentation."""

    def __init__(self, sharding: Sharding, *, size: int, crop: int, synthetic: float = 0) -> None:
        """`synthetic` is the share of the crops that a family of network makes as scenes, in training."""
        self.synthetic = synthetic
        self.sharding = sharding
        self.samples = sharding.samples
        self.size = size
        self.crop = crop

    def __getitem__(self, step: int) -> tuple[Tensor, ...]:
        number = self.sharding.skipped + step * self.sharding.world_size + self.sharding.rank
        # With the 1 and the 0, this seed is never one of those that `Samples` shuffles with.
        return self.make(number, np.random.default_rng([self.sharding.seed, 1, 0, number]))

    def make(self, number: int, random: np.random.Generator) -> tuple[Tensor, ...]:
        """The batch of this number, counting over all ranks. A family of network may make its own."""
        triplets, _ = self.crops(number, random)
        return (torch.from_numpy(triplets),)

    def crops(self, number: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The batch's triplets, cut at random places and flipped, and a mask of those that run backwards."""
        crop = self.crop
        places = random.random((self.size, 2))
        coins = random.integers(2, size=(self.size, 3)).astype(bool)
        corners = (places * (self.samples.patch_size - crop + 1)).astype(int).tolist()
        # Every crop is asked for before any is copied, so that a disk has the whole batch to work on.
        triplets = [
            self.samples.triplet(position, slice(y, y + crop))[:, :, x : x + crop]
            for position, (x, y) in enumerate(corners, number * self.size)
        ]
        batch = np.empty((self.size, 3, crop, crop, 3), np.uint8)
        for triplet, targets, flips in zip(triplets, batch, coins.tolist(), strict=True):
            copy_augmented(triplet, targets, *flips)
        return batch, coins[:, 2]


def copy_augmented(triplet: np.ndarray, targets: np.ndarray, flip_x: bool, flip_y: bool, backwards: bool) -> None:
    sources = triplet[::-1] if backwards else triplet
    for source, target in zip(sources, targets, strict=True):
        _copy_flipped(source, target, flip_x, flip_y)


def _copy_flipped(source: np.ndarray, target: np.ndarray, flip_x: bool, flip_y: bool) -> None:
    """OpenCV does the flips from left to right, for which NumPy would move three bytes at a time."""
    if flip_x and flip_y:
        cv2.flip(source, FLIP_BOTH, target)
    elif flip_x:
        cv2.flip(source, FLIP_X, target)
    elif flip_y:
        target[:] = source[::-1]
    else:
        target[:] = source


def crop_shifts(motion: np.ndarray, t: float, room: int) -> np.ndarray:
    """(frame, 2): the x and y, in whole pixels, by which each frame's crop is shifted to follow about this motion.

    The shifts must be in the ratio of the two intervals, or the crop's own motion would be uneven. So of the whole
    motions nearby, it takes the one that is nearest to a whole pixel at time `t` too.
    """
    motion = motion.clip(-room, room)
    if not motion.any():
        return np.zeros((3, 2), int)
    nearby = np.rint(motion) + np.arange(-2, 3)[:, None]  # (5, 2)
    rounding = np.abs(nearby * t - np.rint(nearby * t))
    best_x, best_y = rounding.argmin(0)
    whole = np.array([nearby[best_x, 0], nearby[best_y, 1]]).clip(-room, room)
    return np.rint(np.outer([-t, 0, 1 - t], whole)).astype(int)
