"""Batches for the pyramid presets: real crops at their true times, and synthetic scenes at any time."""

import math

import cv2
import numpy as np
import torch
from torch import Tensor

from adaconv.model.data.decorations import decorate, overlay
from adaconv.model.data.loader import Batches
from adaconv.model.data.picking import crop_shifts
from adaconv.model.data.synthetic import Mix, layered_scene

OVERLAY_SHARE = 0.12  # of the crops
OFF_CENTRE_SHARE = 0.3  # of the synthetic scenes; the others have their middle frame at time 0.5
FEWEST_LAYERS, MOST_LAYERS = 2, 6
SCENES = Mix(still_share=0.35, small_share=0.4, small_pace=None)


class PyramidBatches(Batches):
    """Indexed by step: uint8 (batch, 3, 3, crop, crop) triplets, and their (batch,) times."""

    def make(self, number: int, random: np.random.Generator) -> tuple[Tensor, ...]:
        training = self.sharding.training
        positions = range(number * self.size, (number + 1) * self.size)
        textures = [self.samples.triplet(position)[1] for position in positions]
        triplets = np.empty((self.size, 3, 3, self.crop, self.crop), np.uint8)
        times = np.empty(self.size, np.float32)
        for index, position in enumerate(positions):
            if training and _is_synthetic(position, self.synthetic):
                frames, t = self._synthetic(textures, random)
            else:
                frames, t = self._real(position, random)
            if training and random.random() < OVERLAY_SHARE:
                frames = overlay(frames, random)
            triplets[index] = frames.transpose(0, 3, 1, 2)
            times[index] = t
        return torch.from_numpy(triplets), torch.from_numpy(times)

    def _synthetic(self, textures: list[np.ndarray], random: np.random.Generator) -> tuple[np.ndarray, float]:
        t = random.uniform(0.05, 0.95) if random.random() < OFF_CENTRE_SHARE else 0.5
        count = random.integers(FEWEST_LAYERS, MOST_LAYERS + 1)
        layers = [decorate(textures[index], random) for index in random.integers(len(textures), size=count)]
        frames = layered_scene(layers, self.crop, t, random, SCENES).frames
        return frames, t

    def _real(self, position: int, random: np.random.Generator) -> tuple[np.ndarray, float]:
        """A crop that is shrunk, which sharpens compressed video, and that follows some of the patch's motion."""
        triplet = self.samples.triplet(position)
        t = self.samples.pick(position).time
        side = self.crop
        size = int(random.integers(side, triplet.shape[1] + 1))  # that the patch is shrunk to
        motion = self.samples.mean_motion(position) * size / triplet.shape[1]
        share_followed = max(0, random.uniform(-0.6, 1))
        shifts = crop_shifts(motion * share_followed, t, room=max(0, size - side - 2))
        corner = random.integers(-shifts.min(0), size - side - shifts.max(0) + 1)

        crops = []
        for frame, (x, y) in zip(triplet, corner + shifts, strict=True):
            shrunk = cv2.resize(frame, (size, size), interpolation=cv2.INTER_AREA)
            crops.append(shrunk[y : y + side, x : x + side])

        turns = int(random.integers(4))
        mirror = random.choice([-1, 1])
        frames = np.rot90(np.stack(crops), turns, (1, 2))[:, ::mirror]
        backwards = random.integers(2)
        if backwards:
            return frames[::-1], 1 - t
        return frames, t


def _is_synthetic(position: int, share: float) -> bool:
    """True for this share of the positions, evenly spaced."""
    return math.floor((position + 1) * share) > math.floor(position * share)
