"""Each pixel's kernel, and the frame that the kernels make.

A kernel shares its weight among four places: one in each frame along the motion, and the pixel's own place in
each, for what stands still. Around the first two it sharpens or blurs, and streaks along the motion. Whatever the
network says, the weights sum to one.
"""

from contextlib import nullcontext
from itertools import cycle, islice
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from adaconv.model.ops.devices import autocast, layout
from adaconv.model.ops.motion import find_fixed_pixels
from adaconv.model.ops.tensors import (
    LEAKY_SLOPE,
    box_blur,
    constant,
    double,
    grid_at,
    halve,
    neighbours,
    read,
    squash,
    travel_from,
)
from adaconv.model.pyramid.candidates import MISMATCH
from adaconv.model.pyramid.motion import coverage, grid_along, warp_frames

STREAK = (-0.2, -0.07, 0.07, 0.2)  # shares of the motion; a thing that speeds up is not where a steady one would be
OUTSIDE_PENALTY = 30  # taken from the log weight of a place that has left its frame, or lies under a pinned pixel
SAME_PICTURE = 0.25 / 255  # colour difference; frames that differ by less everywhere are the same picture
TIME_MARGIN = 1e-3  # times are kept this far from 0 and 1, so that their logits are finite

BLOCK_PIXELS = 4  # full-size pixels in one pixel of the trunk, which works at half size
PIXEL_FEATURES = 6  # inputs of the trunk for each pixel of a block
BLOCK_FEATURES = 13  # inputs of the trunk for a block as a whole
PIXEL_OUTPUTS = 5  # outputs of the trunk for each pixel of a block
SIDE_CUES = 3  # outputs of the trunk for a block: its trust in each cue for one frame over the other

MOVING_NUDGE = 0.2  # half-size pixels that a unit of nudge adds at most, where the motion is fast
RESTING_NUDGE = 0.02  # half-size pixels that a unit of nudge adds at any speed
NEIGHBOUR_SCALE = 0.3  # weight of a neighbour for a unit of the network's output
STREAK_BIAS = 3.5  # taken from the logit of the streak, so that there is hardly any at first

ERROR_FLOOR = 0.004  # colour difference; smaller ones are all alike in the logit of standing still
STILL_BIAS = 4.5  # taken from every pixel's logit of standing still
FIXED_BONUS = 5  # added to the logit of standing still, for a pixel that looks like part of a caption
LOST_PENALTY = 6  # taken from the logit of standing still where a frame has lost its place, so any motion misfits
UNCHANGED_BONUS = 100  # added to the logit of standing still, if the two frames are the same picture

# Each stage repeats its own as far as its layers go.
COARSE_DILATIONS = (1, 2, 4, 1)
FINE_DILATIONS = (1, 2)
KERNEL_DILATIONS = (1, 1, 2)
SMALL_MAP = 32  # pixels a side; on a CPU, dilated bfloat16 convolutions over smaller maps give wrong gradients


class Kernels(NamedTuple):
    """Weights are (batch, 1, h, w)."""

    t: Tensor  # (batch, 1, 1, 1)
    motion: Tensor  # (batch, 2, h / 2, w / 2), in half-size pixels
    offsets: Tensor  # (batch, frame, 2, h, w): from each pixel to its place in each frame
    last: Tensor  # the last frame's share of the two moving places
    across: Tensor  # of the left and the right neighbour each; below 0 it sharpens
    down: Tensor
    streak: Tensor
    still: Tensor

    def apply(self, frames: Tensor, warped: Tensor) -> Tensor:
        """(batch, channels, h, w), from (batch, frame, channels, h, w) frames and their values at the offsets."""
        mixed = torch.lerp(warped[:, 0], warped[:, 1], self.last)
        left, right, above, below = neighbours(mixed)
        # Training passes no gradient through the streak's colours. The kernel figure, which differentiates by the
        # frames, needs it.
        smeared = self._smear(mixed if frames.requires_grad else mixed.detach())
        moving = mixed * (1 - 2 * (self.across + self.down) - self.streak)
        moving.addcmul_(left + right, self.across).addcmul_(above + below, self.down)
        moving.addcmul_(double(smeared), self.streak)
        unmoved = torch.lerp(frames[:, 0], frames[:, 1], self.t)
        return torch.lerp(moving, unmoved, self.still)

    def _smear(self, image: Tensor) -> Tensor:
        """At half size, the mean of a (batch, channels, h, w) image at the `STREAK` places along the motion."""
        shares = constant(image.device, *STREAK)[:, None, None]
        grid = grid_at(self.motion.detach()[:, None, :, None], shares)
        return read(halve(image)[:, None], grid)[:, 0].mean(2)


class _Priors(NamedTuple):
    """What the frames say before the network does. All but `sides` are (batch, 1, h, w)."""

    last: Tensor  # the logit of the last frame's share
    sides: Tensor  # (batch, SIDE_CUES, h / 2, w / 2): each speaks for the last frame when it is high
    still: Tensor  # the logit of standing still
    pinned: Tensor  # 1 where the pixel stands still beyond doubt


class KernelHead(nn.Module):
    """It runs at half size, and each of its pixels makes the kernels of 2x2 full-size ones."""

    def __init__(self, width: int, layers: int) -> None:
        super().__init__()
        inputs = BLOCK_PIXELS * PIXEL_FEATURES + BLOCK_FEATURES
        outputs = BLOCK_PIXELS * PIXEL_OUTPUTS + SIDE_CUES
        self.trunk = Trunk(inputs, width, outputs, repeated(KERNEL_DILATIONS, layers))
        with torch.no_grad():
            self.trunk.head.get_parameter("bias")[-1] = 1  # the last of the cues is trusted from the start

    def forward(
        self, frames: Tensor, motion: Tensor, nudges: Tensor, state: Tensor, t: Tensor, fast_objects: Tensor
    ) -> tuple[Kernels, Tensor]:
        """The kernels, and the frames at their offsets.

        frames: (batch, 2, channels, h, w), RGB first
        motion: (batch, 2, h / 2, w / 2), and nudges: (batch, 4, ...), which move each frame's place on its own
        """
        speed = motion.detach().abs().sum(1, keepdim=True)
        nudges = (nudges * (MOVING_NUDGE * F.softsign(speed) + RESTING_NUDGE)).unflatten(1, (2, 2))
        half_offsets = travel_from(t)[..., 0] * motion[:, None] + nudges
        offsets = double(2 * half_offsets)
        warped, gone = warp_frames(frames, offsets)
        features, priors = _observe(frames[:, :, :3], warped[:, :, :3], gone, motion, speed, half_offsets, offsets, t)

        outputs, trust = self.trunk(features, state)[0].split([BLOCK_PIXELS * PIXEL_OUTPUTS, SIDE_CUES], 1)
        del features
        outputs = _to_full_size(outputs)
        side, hold, across, down, streak = outputs.split(1, 1)
        last = priors.last + double((2 * trust * priors.sides).sum(1, keepdim=True))
        last = last.add_(side, alpha=2).sigmoid()
        streak = torch.sigmoid(2 * streak - STREAK_BIAS)
        still = torch.add(priors.still, hold, alpha=3).sigmoid()
        still = torch.maximum(still * double(1 - fast_objects), priors.pinned)
        kernels = Kernels(
            t=t.view(-1, 1, 1, 1),
            motion=motion,
            offsets=offsets,
            last=last,
            across=NEIGHBOUR_SCALE * across,
            down=NEIGHBOUR_SCALE * down,
            streak=streak,
            still=still,
        )
        return kernels, warped


def _to_full_size(outputs: Tensor) -> Tensor:
    """From (batch, 4 * n, h, w) to (batch, n, 2 * h, 2 * w). It is `F.pixel_shuffle`, but faster."""
    batch, _, h, w = outputs.shape
    left_and_right = outputs.view(batch, -1, 2, 2, h, w).unbind(3)
    blocks = torch.stack(left_and_right, -1)  # (batch, n, y in block, h, w, x in block)
    return blocks.transpose(2, 3).reshape(batch, -1, 2 * h, 2 * w)


@torch.no_grad()
def _observe(
    frames: Tensor,
    warped: Tensor,
    gone: Tensor,
    motion: Tensor,
    speed: Tensor,
    half_offsets: Tensor,
    offsets: Tensor,
    t: Tensor,
) -> tuple[list[Tensor], _Priors]:
    """The trunk's features, at half size, and the priors that its outputs are added to."""
    time = t.view(-1, 1, 1, 1)
    changed, fixed, pinned = find_fixed_pixels(frames, offsets[:, 1] - offsets[:, 0], speed)
    detail, misfit = _compare(frames, warped, changed, fixed)
    lost = torch.maximum(gone, _under(pinned, offsets))
    lost = lost[:, :1] - lost[:, 1:]  # 1 where only the first frame has lost its place, and -1 where only the last

    features, sides = _context(motion, half_offsets, halve(misfit), box_blur(halve(fixed)), t)
    features += [detail[..., y::2, x::2] for y in (0, 1) for x in (0, 1)]
    features += [gone[..., ::2, ::2], F.softsign(speed / 2), (2 * time - 1).expand_as(speed)]

    last = torch.logit(time, TIME_MARGIN) + OUTSIDE_PENALTY * lost
    # A pixel is likely to stand still if the frames differ more along the motion than in place.
    still = misfit.add_(ERROR_FLOOR).div_(changed + ERROR_FLOOR).log_()
    still.add_(fixed, alpha=FIXED_BONUS).sub_(STILL_BIAS)
    still.sub_(lost.abs_(), alpha=LOST_PENALTY)
    same_picture = changed.amax((2, 3), keepdim=True) < SAME_PICTURE
    still += torch.where(same_picture, UNCHANGED_BONUS, 0)
    return features, _Priors(last, sides, still, pinned)


def _compare(frames: Tensor, warped: Tensor, changed: Tensor, fixed: Tensor) -> tuple[Tensor, Tensor]:
    """At full size: six planes for the network, and how the warped frames differ."""
    grey = frames.sum((1, 2))[:, None].div_(6)  # (batch, 1, h, w): the mean of both frames, in place
    moved = warped.sum(2).div_(3)  # (batch, frame, h, w): each warped frame in grey
    misfit = (warped[:, 0] - warped[:, 1]).abs_().sum(1, keepdim=True).div_(3)
    mean = moved.mean(1, keepdim=True)
    detail = [moved[:, :1] - moved[:, 1:], mean - box_blur(mean), grey - mean, 4 * changed, misfit]
    return torch.cat([*map(squash, detail), fixed], 1).mul_(2), misfit


def _under(pinned: Tensor, offsets: Tensor) -> Tensor:
    """(batch, frame, h, w): 1 where a place lies under a pinned pixel, so that its frame shows the wrong thing."""
    covers = read(_for_both_frames(pinned), grid_at(offsets[:, :, :, None]))[:, :, 0, 0]
    return covers.mul_(1.5).sub_(0.2).clamp_(0, 1)  # a little cover counts as none, and most as all


def _for_both_frames(planes: Tensor) -> Tensor:
    return planes[:, None].expand(-1, 2, -1, -1, -1)


def _context(motion: Tensor, offsets: Tensor, misfit: Tensor, fixed: Tensor, t: Tensor) -> tuple[list[Tensor], Tensor]:
    """At half size: features, and three cues that speak for the last frame when they are high."""
    grid = grid_along(motion, t)
    fit = misfit[:, 0].div(-MISMATCH).exp_()
    # For each frame's pixels: how much well-matched pixels use them, how much any do, and whether they are fixed.
    maps = [coverage(grid, fit), coverage(grid, torch.full_like(fit, 0.5)), _for_both_frames(fixed)]
    matched, crowded, hidden = read(torch.cat(maps, 2), grid)[:, :, :, 0].unbind(2)  # each (batch, frame, h, w)
    sides = torch.stack([both[:, 0] - both[:, 1] for both in (matched, 2 * crowded, 2 * hidden)], 1)
    phase = torch.cos(4 * torch.pi * offsets).mean(1)  # sampling between pixels softens, and on them does not
    return [phase, 3 * fixed, 3 * hidden, 2 * sides[:, :2], 2 * matched - 1.5], sides


class Trunk(nn.Module):
    """The small convolutional network that each stage is made of.

    Features are planar, where arithmetic is fastest, and hidden layers channels-last, where convolution is.

    The first and last layer are 1x1. They run as matrix products, which change the layout at no extra cost.
    """

    def __init__(self, inputs: int, width: int, outputs: int, dilations: list[int]) -> None:
        super().__init__()
        self.read = nn.Conv2d(inputs, width, 1)
        self.body = nn.ModuleList(nn.Conv2d(width, width, 3, padding=step, dilation=step) for step in dilations)
        self.head = nn.Conv2d(width, outputs, 1)
        with torch.no_grad():  # untrained, it changes little
            nn.init.kaiming_uniform_(self.read.weight, a=LEAKY_SLOPE)
            for conv in self.body:
                nn.init.kaiming_uniform_(conv.get_parameter("weight"), a=LEAKY_SLOPE).mul_(0.5)
            self.head.weight.mul_(0.05)
            self.head.get_parameter("bias").zero_()

    def forward(self, features: list[Tensor], state: Tensor | None) -> tuple[Tensor, Tensor]:
        """From (batch, any, h, w) features and a (batch, width, h, w) state: float32 outputs, and the hidden layer."""
        planes = torch.cat(features, 1)
        batch, _, h, w = planes.shape
        exact = self.training and planes.device.type == "cpu" and min(h, w) < SMALL_MAP
        with autocast(planes.device, torch.float32) if exact else nullcontext():
            weight = self.read.weight.flatten(1).T.expand(batch, -1, -1)
            hidden = torch.baddbmm(self.read.get_parameter("bias"), planes.flatten(2).mT, weight)
            del planes
            hidden = hidden.mT.view(batch, -1, h, w)  # from (batch, pixel, width)
            if state is not None:
                hidden = hidden + state
            hidden = F.leaky_relu(hidden, LEAKY_SLOPE, inplace=True)
            hidden = hidden.contiguous(memory_format=layout(hidden.device))
            for conv in self.body:
                hidden = hidden + F.leaky_relu(conv(hidden), LEAKY_SLOPE, inplace=True)
            weight = self.head.weight.flatten(1).expand(batch, -1, -1)
            outputs = torch.baddbmm(self.head.get_parameter("bias")[:, None], weight, hidden.flatten(2))
        return outputs.view(batch, -1, h, w).float(), hidden


def repeated(dilations: tuple[int, ...], layers: int) -> list[int]:
    return list(islice(cycle(dilations), layers))


def enlarge_state(state: Tensor, size: tuple[int, ...]) -> Tensor:
    return F.interpolate(state, scale_factor=2, mode="bilinear")[..., : size[-2], : size[-1]]
