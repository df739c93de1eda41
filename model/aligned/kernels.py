"""The aligned preset's kernels, and the frames that they make.

Each of two hypotheses for a pixel's motion points at a place in each frame. The pixel's kernel is one
softmax over those four places times one over the taps around them, so its weights are non-negative
and sum to one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from adaconv.model.aligned.alignment import GAIN, MATCH
from adaconv.model.family import LEAST_KERNEL_RADIUS
from adaconv.model.ops.frames import Box, common_part, is_empty, moved, whole
from adaconv.model.ops.tensors import enlarge, halve, sample, sample_at, travel_from
from adaconv.model.rules.captions import HeldPixels

# A pixel's taps are the 3x3 around it; the centre sharpened across, and sharpened down, since resampling softens; and a
# streak along the motion, since a thing that speeds up or slows down is not where a steady one would be.
TAPS = 12
CENTRE_TAP, ACROSS_TAP, DOWN_TAP, STREAK_TAP = 4, 9, 10, 11
PLACES = 4  # that a pixel reads: one in each frame, for each of two hypotheses
STREAK = (-0.21, -0.07, 0.07, 0.21)  # where the streak reads, as shares of the motion
OUTSIDE_PENALTY = 8  # taken from the log weight of a place that has left its frame
MATCH_SHARE = 0.8  # the most weight that a block's match gets in `align_only`
MATCH_GAIN = 0.1  # the gain, as a colour distance, at which a block's match gets half of `MATCH_SHARE`


HIDING_GAIN = 3  # a place counts as this many times more hidden than the share of it that held pixels cover
HIDDEN_SHARE = 1e-5  # share of its weight that a place keeps when held pixels hide it
SPARE_SHARE = 1e-3  # weight that is added to every place near held pixels, so that any can replace a hidden one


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

    def hold(self, held: HeldPixels, t: float, top: int = 0) -> None:
        """Make each held pixel read its own place, and no other read it. `top` is the window's row of the first."""
        height, width = self.taps.shape[2:]
        for part in held.parts:
            box = common_part(part, moved(whole(height, width), 0, top))
            if not is_empty(box):
                self._within(moved(box, 0, -top))._hold_box(held, t, box)

    def _within(self, box: Box) -> "AlignedKernels":
        """Views of those of some pixels, for changing them. They cannot be applied."""
        offsets, samples, shares, taps = (x[..., *box] for x in (self.offsets, self.samples, self.shares, self.taps))
        return AlignedKernels(offsets, samples, shares, taps, self.sweep)

    def _hold_box(self, held: HeldPixels, t: float, box: Box) -> None:
        origin, both = held.mask.new_tensor([[box[1].start, box[0].start]]), held.mask.expand(1, 2, 1, -1, -1)
        under = sample(both, self.offsets.contiguous(), origin, "bilinear")[0][:, :, :, 0]
        y, x = under.amax((0, 1, 2)).nonzero(as_tuple=True)
        uncovered = (1 - HIDING_GAIN * under[..., y, x]).clamp_min(HIDDEN_SHARE)
        shares = (self.shares[..., y, x] + SPARE_SHARE) * uncovered
        self.shares[..., y, x] = shares / shares.sum((1, 2), keepdim=True)

        y, x = held.mask[box].nonzero(as_tuple=True)
        own = np.stack([frame[box][y.cpu().numpy(), x.cpu().numpy()].T for frame in held.frames])
        self.offsets[..., y, x] = 0
        self.samples[..., y, x] = torch.from_numpy(own).to(shares)[None, :, None]
        self.shares[..., y, x] = shares.new_tensor([1 - t, t]).view(2, 1, 1) / 2
        self.taps[..., y, x] = 0
        self.taps[:, CENTRE_TAP, y, x] = 1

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


class _Place(NamedTuple):
    """A place that a pixel reads, relative to the pixel."""

    frame: int
    dx: float
    dy: float
    weight: float


def places_read(
    offsets: np.ndarray, shares: np.ndarray, stencil: np.ndarray, sweep: np.ndarray, *, x: int, y: int
) -> list[_Place]:
    """Each tap of the pixel reads a neighbour, and that neighbour reads its own four places."""
    *square, streak = stencil[:, y, x]
    taps = [(tap % 3 - 1, tap // 3 - 1, weight) for tap, weight in enumerate(square)]
    for share in STREAK:
        across, down = np.rint(share * sweep[:, y // 2, x // 2]).astype(int)
        taps.append((across, down, streak / len(STREAK)))

    height, width = stencil.shape[1:]
    samples = []
    for across, down, weight in taps:
        column, row = np.clip(x + across, 0, width - 1), np.clip(y + down, 0, height - 1)
        for frame, hypothesis in product(range(2), repeat=2):
            dx, dy = offsets[frame, hypothesis, :, row, column] + (column - x, row - y)
            samples.append(_Place(frame, dx, dy, weight * shares[frame, hypothesis, row, column]))
    return samples


def on_pixel_grid(samples: list[_Place]) -> np.ndarray:
    """(frame, side, side) weights, with each sample's shared among the four pixels around it."""
    furthest = max(max(abs(sample.dx), abs(sample.dy)) for sample in samples)
    radius = max(LEAST_KERNEL_RADIUS, math.ceil(furthest) + 1)
    grid = np.arange(-radius, radius + 1)
    weights = np.zeros((2, len(grid), len(grid)))
    for frame, dx, dy, weight in samples:
        down, across = (1 - abs(grid - dy)).clip(0), (1 - abs(grid - dx)).clip(0)
        weights[frame] += weight * np.outer(down, across)
    return weights
