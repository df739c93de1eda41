"""The aligned preset's kernels, and the frames that they make.

Each of two hypotheses for a pixel's motion points at a place in each frame. The pixel's kernel is one
softmax over those four places times one over the taps around them, so its weights are non-negative
and sum to one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from adaconv.model.motion.alignment import GAIN, MATCH
from adaconv.model.motion.boxes import Box
from adaconv.model.motion.planes import halve
from adaconv.model.motion.sampling import enlarge, sample, sample_at
from adaconv.model.motion.warping import travel_from

# 3x3; the centre sharpened across, and down, since resampling softens; and a streak along the motion,
# since a thing that speeds up or slows down is not where a steady one would be.
TAPS = 12
CENTRE_TAP, ACROSS_TAP, DOWN_TAP, STREAK_TAP = 4, 9, 10, 11
PLACES = 4
STREAK = (-0.21, -0.07, 0.07, 0.21)  # shares of the motion
OUTSIDE_PENALTY = 8  # on the log weight of a sample that has left its frame
MATCH_SHARE, MATCH_GAIN = 0.8, 0.1  # with no network: the most that a match counts, and the gain that earns half


class Choices(NamedTuple):
    """How the hypotheses were refined, at a quarter size. Only training looks at it."""

    weights: Tensor  # (batch, hypothesis, candidate, h, w)
    colours: Tensor  # (batch, frame, candidate, 3, h, w): what each candidate motion points at


@dataclass(frozen=True)
class AlignedKernels:
    """Axes named `hypothesis` and `frame` have length 2."""

    offsets: Tensor  # (batch, frame, hypothesis, 2, h, w): from each pixel to its kernel's centres, x and y
    samples: Tensor  # (batch, frame, hypothesis, channels, h, w): the frames at those centres
    shares: Tensor  # (batch, frame, hypothesis, h, w)
    taps: Tensor  # (batch, TAPS, h, w)
    sweep: Tensor  # (batch, 2, h / 2, w / 2): the motion that the streak follows
    choices: Choices | None = None

    def motion(self) -> Tensor:
        """(batch, 2, h, w): from the first frame to the last, by the mean of the hypotheses."""
        return (self.offsets[:, 1] - self.offsets[:, 0]).mean(1)

    def within(self, box: Box) -> "AlignedKernels":
        """Views of those of some pixels, for changing them. They cannot be applied."""
        offsets, samples, shares, taps = (x[..., *box] for x in (self.offsets, self.samples, self.shares, self.taps))
        return AlignedKernels(offsets, samples, shares, taps, self.sweep)

    def stencil(self) -> list[Tensor]:
        """(batch, 1, h, w) weights: nine in reading order, with the sharpened taps written out, then the streak's."""
        *weights, across, down, streak = self.taps.split(1, 1)
        weights[CENTRE_TAP] = torch.add(weights[CENTRE_TAP], across + down, alpha=3)
        for side, sharpened in ((1, down), (3, across), (5, across), (7, down)):
            weights[side] = weights[side] - sharpened
        return [*weights, streak]

    def apply(self) -> Tensor:
        samples = [image for frame in self.samples.unbind(1) for image in frame.unbind(1)]
        mixed = _weighted_sum(samples, self.shares.flatten(1, 2).split(1, 1))
        padded, (height, width) = F.pad(mixed, (1, 1, 1, 1), mode="replicate"), mixed.shape[2:]
        around = [padded[..., y : y + height, x : x + width] for y in range(3) for x in range(3)]
        return _weighted_sum([*around, self._streak(mixed.detach())], self.stencil())

    def enlarged(self, frames: Tensor, origin: Tensor, factor: int) -> "AlignedKernels":
        """The same kernels on larger frames, whose detail they then carry. `origin` is in the small ones."""
        offsets, sweep = (enlarge(factor * motion, factor) for motion in (self.offsets, self.sweep))
        samples, _ = sample(frames, offsets, factor * origin, "bicubic")
        shares, taps = enlarge(self.shares, factor), enlarge(self.taps, factor)
        return AlignedKernels(offsets, samples, shares, taps, sweep, self.choices)

    def _streak(self, image: Tensor) -> Tensor:
        """The image smeared along the motion. Being a blur, it is made at half size."""
        h, w = self.sweep.shape[2:]
        image, (across, down) = halve(image), self.sweep.unbind(1)
        x, y = torch.arange(w, device=image.device), torch.arange(h, device=image.device)[:, None]
        total = torch.zeros_like(image)
        for share in STREAK:
            total += sample_at(
                image, torch.add(x, across, alpha=share / 2), torch.add(y, down, alpha=share / 2), "bilinear"
            )
        return enlarge(total / len(STREAK), 2)


def align_only(frames: Tensor, hypotheses: Tensor, cues: Tensor, t: Tensor, shrink: int) -> Tensor:
    """The frame that the motion estimate gives with no network: the baseline that learning must beat.

    The estimate is of frames `shrink` times smaller than these.
    """
    travel, matches = travel_from(t), F.interpolate(cues[:, MATCH], scale_factor=4 * shrink)
    motions = shrink * torch.cat([enlarge(hypotheses, 2 * shrink), matches[:, None]], 1)
    samples, outside = sample(frames, travel * motions[:, None], t.new_zeros(len(t), 2), "bicubic")
    gain = enlarge(F.avg_pool2d(cues[:, GAIN], 3, 1, 1), 4 * shrink).square()
    match = MATCH_SHARE * gain / (gain + MATCH_GAIN**2)
    trust = torch.cat([(1 - match) / 2, (1 - match) / 2, match], 1)[:, None]
    shares = travel.flip(1).abs() * (trust * torch.exp(-OUTSIDE_PENALTY * outside))[:, :, :, None]
    return (shares * samples).sum((1, 2)) / shares.sum((1, 2))


def _weighted_sum(images: Sequence[Tensor], weights: Sequence[Tensor]) -> Tensor:
    total = images[0] * weights[0]
    for image, weight in zip(images[1:], weights[1:], strict=True):
        total.addcmul_(image, weight)
    return total
