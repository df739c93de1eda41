"""Batches for the pyramid presets: real crops at their true times, and synthetic scenes at any time."""

import cv2
import numpy as np
import torch
from torch import Tensor

from adaconv.model.data.decorations import decorate, overlay
from adaconv.model.data.loader import Batches
from adaconv.model.data.synthetic import Mix, layered_scene

SYNTHETIC_SHARE, OVERLAY_SHARE = 0.5, 0.12  # of the crops
SCENES = Mix(still_share=0.35, small_share=0.4, small_pace=None)


class PyramidBatches(Batches):
    """Indexed by step: uint8 (batch, 3, 3, crop, crop) triplets, and their (batch,) times."""

    def make(self, number: int, random: np.random.Generator) -> tuple[Tensor, ...]:
        positions, training = range(number * self.size, (number + 1) * self.size), self.sharding.training
        textures = [self.samples.triplet(position)[1] for position in positions]
        triplets, times = np.empty((self.size, 3, 3, self.crop, self.crop), np.uint8), np.empty(self.size, np.float32)
        for index, position in enumerate(positions):
            if training and (position + 1) * SYNTHETIC_SHARE // 1 > position * SYNTHETIC_SHARE // 1:
                t = random.uniform(0.05, 0.95) if random.random() < 0.3 else 0.5
                layers = [decorate(textures[i], random) for i in random.integers(self.size, size=random.integers(2, 7))]
                frames = layered_scene(layers, self.crop, t, random, SCENES)[0]
            else:
                frames, t = self._real(position, random)
            if training and random.random() < OVERLAY_SHARE:
                frames = overlay(frames, random)
            triplets[index], times[index] = frames.transpose(0, 3, 1, 2), t
        return torch.from_numpy(triplets), torch.from_numpy(times)

    def _real(self, position: int, random: np.random.Generator) -> tuple[np.ndarray, float]:
        """A crop that is shrunk, which sharpens compressed video, and that follows some of the patch's motion."""
        triplet, t, side = self.samples.triplet(position), self.samples.time(position), self.crop
        size = int(random.integers(side, triplet.shape[1] + 1))
        motion, room = self.samples.mean_motion(position) * size / triplet.shape[1], max(0, size - side - 2)
        followed = (motion * max(0, random.uniform(-0.6, 1))).clip(-room, room)
        # Whole-pixel shifts must be in the ratio of the two intervals, or the crop's own motion would be uneven.
        options = np.rint(followed) + np.arange(-2, 3)[:, None]
        options = options[np.abs(options * t - np.rint(options * t)).argmin(0), [0, 1]].clip(-room, room)
        shifts = np.rint(np.outer([-t, 0, 1 - t], options * followed.any())).astype(int)
        corner = random.integers(-shifts.min(0), size - side - shifts.max(0) + 1)
        shrunk = (cv2.resize(frame, (size, size), interpolation=cv2.INTER_AREA) for frame in triplet)
        frames = np.stack([f[y : y + side, x : x + side] for f, (x, y) in zip(shrunk, corner + shifts, strict=True)])
        frames = np.rot90(frames, int(random.integers(4)), (1, 2))[:, :: random.choice([-1, 1])]
        return (frames[::-1], 1 - t) if random.integers(2) else (frames, t)
