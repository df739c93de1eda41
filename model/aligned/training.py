"""Training the aligned network: real and synthetic triplets with their motion estimates, and the loss."""

from collections.abc import Sequence

import cv2
import numpy as np
import torch
from torch import Tensor

from adaconv.model.aligned.alignment import FINE, ROUGH, STANDARD, STILL, estimate_flows
from adaconv.model.aligned.kernels import Choices
from adaconv.model.aligned.network import AlignedNetwork
from adaconv.model.data.batches import Batches, crop_shifts
from adaconv.model.data.synthetic import layered_scene
from adaconv.model.family import BatchResult, log_error
from adaconv.model.ops.tensors import halve
from adaconv.model.paper.losses import image_gradient_loss

MARGIN = 40  # pixels by which the frames exceed the supervised window, if the patches allow
OFF_CENTRE_SHARE = 0.5  # of the synthetic scenes; the others have their middle frame at time 0.5
MOST_LAYERS = 5  # of a synthetic scene
SHRUNK_SHARE = 0.5  # of the real patches, that are shrunk before they are cropped
SEARCH_SHARES = (0.3, 0.5, 0.2)  # of the crops, that get the rough, standard and fine search; one network refines all

MOTION_WEIGHT = 0.35  # of `motion_loss`, beside the frame's error
CHOICE_WEIGHT = 0.5  # of `choice_loss`, beside the frame's error
MOTION_KNEE = 0.3  # pixels; beyond it, the loss grows only with the error's logarithm


class AlignedBatches(Batches):
    """Indexed by step: `AlignedNetwork`'s five arguments, the true frames, and the true motion if known."""

    def make(self, number: int, random: np.random.Generator) -> tuple[Tensor, ...]:
        positions = range(number * self.size, (number + 1) * self.size)
        textures = [self.samples.triplet(position)[1] for position in positions]
        rows = [self._example(position, textures, random) for position in positions]
        return tuple(torch.from_numpy(np.array(column, order="C")) for column in zip(*rows, strict=True))

    def _example(self, position: int, textures: list[np.ndarray], random: np.random.Generator) -> list[np.ndarray]:
        side = min(self.crop + MARGIN, len(textures[0]) // 4 * 4)
        t = 0.5
        search = STANDARD
        followed = np.zeros(2)  # the motion that the crop takes out
        if self.sharding.training and random.random() < self.synthetic:
            if random.random() < OFF_CENTRE_SHARE:
                t = random.uniform(0.05, 0.95)
            layers = [textures[i] for i in random.integers(len(textures), size=random.integers(1, MOST_LAYERS + 1))]
            frames, truth, _ = layered_scene(layers, side, t, random)
        else:
            frames, followed, t = self._real(position, side, random)
            truth = np.full((side, side, 2), np.nan, np.float32)
        if self.sharding.training:
            search = (ROUGH, STANDARD, FINE)[random.choice(3, p=SEARCH_SHARES)]
        hypotheses, cues = estimate_flows(frames[0], frames[2], search).at(t)
        cues[STILL] -= followed[:, None, None]
        frames, truth = frames.transpose(0, 3, 1, 2), truth.transpose(2, 0, 1)
        origin = 4 * random.binomial((side - self.crop) // 4, 0.5, 2)
        return [
            frames[::2],
            self._window(hypotheses, origin, shrink=2),
            self._window(cues, origin, shrink=4),
            np.array(t, np.float32),
            origin.astype(np.float32),
            self._window(frames[1], origin, shrink=1),
            self._window(truth, origin, shrink=1),
        ]

    def _real(self, position: int, side: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray, float]:
        """A crop that follows the patch's mean motion, as estimating on the whole frame would; that motion; its time.

        Three frames in a row count as half-way, as the builder has found them to be.
        """
        triplet, motion = self.samples.triplet(position), self.samples.mean_motion(position)
        size = triplet.shape[1]
        if self.sharding.training and random.random() < SHRUNK_SHARE:
            smaller = int(random.integers(side, size + 1))
            triplet = np.stack([cv2.resize(f, (smaller, smaller), interpolation=cv2.INTER_AREA) for f in triplet])
            motion = motion * smaller / size
            size = smaller
        pick = self.samples.pick(position)
        t = 0.5 if pick.are_neighbours else pick.time
        room = (size - side) // 2
        half = np.clip(np.rint(motion / 2 + random.normal(0, 1, 2)), -room, room).astype(int)
        shifts = (
            np.outer([-1, 0, 1], half) if pick.are_neighbours else crop_shifts(2 * half, t, max(0, size - side - 2))
        )
        corner = random.integers(-shifts.min(0), size - side - shifts.max(0) + 1)
        frames = [f[y : y + side, x : x + side] for f, (x, y) in zip(triplet, corner + shifts, strict=True)]
        frames, followed, t = _flip_at_random(frames, shifts[2] - shifts[0], t, random)
        return np.stack(frames), followed, t

    def _window(self, image: np.ndarray, origin: np.ndarray, shrink: int) -> np.ndarray:
        x, y = origin // shrink
        side = self.crop // shrink
        return image[..., y : y + side, x : x + side]


def _flip_at_random(
    frames: list[np.ndarray], motion: np.ndarray, t: float, random: np.random.Generator
) -> tuple[list[np.ndarray], np.ndarray, float]:
    """Turn the frames, mirror them and reverse time, and the x and y of their motion and the time with them."""
    x, y = motion
    quarter_turns = random.integers(4)
    for _ in range(quarter_turns):
        frames = [cv2.rotate(frame, cv2.ROTATE_90_CLOCKWISE) for frame in frames]
        x, y = -y, x
    mirrored = random.integers(2)
    if mirrored:
        frames = [cv2.flip(frame, 1) for frame in frames]
        x = -x
    backwards = random.integers(2)
    if backwards:
        frames = frames[::-1]
        x, y, t = -x, -y, 1 - t
    return frames, np.array([x, y]), t


def score_batch(network: AlignedNetwork, batch: Sequence[Tensor], gradient_weight: float) -> BatchResult:
    """The frame's error, and two terms that guide the motion.

    `batch` is the network's five arguments, the true (batch, 3, h, w) window and its (batch, 2, h, w) motion.
    """
    frames, hypotheses, cues, t, origin, truth, motion = batch
    frames, truth = frames / 255, truth / 255
    kernels = network(frames, hypotheses, cues, t, origin)
    predicted = kernels.apply()
    to_first, to_last = kernels.offsets[..., 1::2, 1::2].unbind(1)
    assert kernels.choices
    loss = log_error(predicted, truth) + CHOICE_WEIGHT * choice_loss(kernels.choices, truth, t)
    loss = loss + MOTION_WEIGHT * motion_loss(to_last - to_first, motion[..., 1::2, 1::2])
    if gradient_weight:
        loss = loss + gradient_weight * image_gradient_loss(predicted, truth)
    if network.training:
        return BatchResult(loss, predicted.detach(), truth, None)
    side = truth.shape[2]
    blends = torch.lerp(frames[:, 0], frames[:, 1], t[:, None, None, None])
    windows = [
        blend[:, y : y + side, x : x + side] for blend, (x, y) in zip(blends, origin.int().tolist(), strict=True)
    ]
    return BatchResult(loss, predicted.detach(), truth, torch.stack(windows))


def motion_loss(hypotheses: Tensor, truth: Tensor) -> Tensor:
    """Pulls (batch, hypothesis, 2, h, w) motions to the (batch, 2, h, w) truth, which is NaN where unknown.

    The nearer hypothesis is pulled harder, which leaves the other free to follow a second surface.
    """
    errors = (hypotheses - truth.nan_to_num()[:, None]).abs().sum(2)
    errors = ((errors.mean(1) + errors.amin(1)) / 2).masked_fill(truth[:, 0].isnan(), 0)
    return torch.log1p(errors.mean((1, 2)) / MOTION_KNEE).mean()


def choice_loss(choices: Choices, truth: Tensor, t: Tensor) -> Tensor:
    """Pulls the choice to candidates whose own colours match the true frame.

    The gradient through a sample's position reaches only a pixel or so; this reaches a candidate at any distance.
    """
    colours = torch.lerp(choices.colours[:, 0], choices.colours[:, 1], t[:, None, None, None, None])
    errors = (colours - halve(halve(truth))[:, None]).abs().mean(2)
    return torch.log((choices.weights * errors[:, None]).sum(2).mean((1, 2, 3)) * 255 + 1).mean()
