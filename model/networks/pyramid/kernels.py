"""Each pixel's kernel, and the frame that the kernels make.

A kernel shares its weight among four places: one in each frame along the motion, and the pixel's own place in
each, for what stands still. Around the first two it sharpens or blurs, and streaks along the motion. Whatever the
network says, the weights sum to one.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from adaconv.model.motion.planes import box_blur, double, halve, neighbours, squash
from adaconv.model.motion.sampling import warp
from adaconv.model.motion.stillness import find_stillness
from adaconv.model.motion.warping import constant, coverage, grid_along, grid_at, read, travel_from
from adaconv.model.networks.pyramid.refiner import MISMATCH
from adaconv.model.networks.pyramid.trunk import Trunk

STREAK = (-0.2, -0.07, 0.07, 0.2)  # shares of the motion; a thing that speeds up is not where a steady one would be
OUTSIDE_PENALTY = 30  # on the log weight of a place that has left its frame, or lies under a pinned pixel
UNCHANGED = 0.25 / 255  # frames that differ by less everywhere are the same picture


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
        grid = grid_at(self.motion.detach()[:, None, :, None], constant(mixed.device, *STREAK)[:, None, None])
        smeared = read(halve(mixed if frames.requires_grad else mixed.detach())[:, None], grid)[:, 0].mean(2)
        moving = mixed * (1 - 2 * (self.across + self.down) - self.streak)
        moving.addcmul_(left + right, self.across).addcmul_(above + below, self.down)
        moving.addcmul_(double(smeared), self.streak)
        return torch.lerp(moving, torch.lerp(frames[:, 0], frames[:, 1], self.t), self.still)


class KernelHead(nn.Module):
    """It runs at half size, and each of its pixels makes the kernels of 2x2 full-size ones."""

    def __init__(self, width: int, layers: int) -> None:
        super().__init__()
        self.trunk = Trunk(4 * 6 + 13, width, 4 * 5 + 3, [1 + layer % 3 // 2 for layer in range(layers)])
        with torch.no_grad():
            self.trunk.head.get_parameter("bias")[-1] = 1

    def forward(
        self, frames: Tensor, motion: Tensor, nudges: Tensor, state: Tensor, t: Tensor, thrown: Tensor
    ) -> tuple[Kernels, Tensor]:
        """The kernels, and the frames at their offsets.

        frames: (batch, 2, channels, h, w), RGB first
        motion: (batch, 2, h / 2, w / 2), and nudges: (batch, 4, ...), which move each frame's place on its own
        """
        speed, time = motion.detach().abs().sum(1, keepdim=True), t.view(-1, 1, 1, 1)
        nudges = (nudges * (0.2 * F.softsign(speed) + 0.02)).unflatten(1, (2, 2))
        half_offsets = travel_from(t)[..., 0] * motion[:, None] + nudges
        offsets = double(2 * half_offsets)
        warped, gone = warp(frames, offsets)
        with torch.no_grad():
            changed, fixed, pinned = find_stillness(frames[:, :, :3], offsets[:, 1] - offsets[:, 0], speed)
            detail, misfit = _compare(frames[:, :, :3], warped[:, :, :3], changed, fixed)
            lost = torch.maximum(gone, _under(pinned, offsets))
            lost = lost[:, :1] - lost[:, 1:]
            features, sides = _context(motion, half_offsets, halve(misfit), box_blur(halve(fixed)), t)
            features += [detail[..., y::2, x::2] for y in (0, 1) for x in (0, 1)]
            features += [gone[..., ::2, ::2], F.softsign(speed / 2), (2 * time - 1).expand_as(speed)]
            last = torch.logit(time, 1e-3) + OUTSIDE_PENALTY * lost
            still = misfit.add_(0.004).div_(changed + 0.004).log_().add_(fixed, alpha=5).sub_(4.5)
            still.sub_(lost.abs_(), alpha=6)  # then a misfit says nothing against the motion
            still += 100 * (changed.amax((2, 3), keepdim=True) < UNCHANGED)

        outputs, trust = self.trunk(features, state)[0].split([4 * 5, 3], 1)
        del features, detail
        batch, _, h, w = outputs.shape
        outputs = torch.stack(outputs.view(batch, 5, 2, 2, h, w).unbind(3), -1).transpose(
            2, 3
        )  # a faster pixel_shuffle
        side, hold, across, down, streak = outputs.reshape(batch, 5, 2 * h, 2 * w).split(1, 1)
        last = (last + double((2 * trust * sides).sum(1, keepdim=True))).add_(side, alpha=2).sigmoid()
        streak, still = torch.sigmoid(2 * streak - 3.5), torch.add(still, hold, alpha=3).sigmoid()
        still = torch.maximum(still * double(1 - thrown), pinned)
        return Kernels(time, motion, offsets, last, 0.3 * across, 0.3 * down, streak, still), warped


def _compare(frames: Tensor, warped: Tensor, changed: Tensor, fixed: Tensor) -> tuple[Tensor, Tensor]:
    """At full size: six planes for the network, and how the warped frames differ."""
    grey, moved = frames.sum((1, 2))[:, None].div_(6), warped.sum(2).div_(3)
    misfit = (warped[:, 0] - warped[:, 1]).abs_().sum(1, keepdim=True).div_(3)
    mean = moved.mean(1, keepdim=True)
    detail = [moved[:, :1] - moved[:, 1:], mean - box_blur(mean), grey - mean, 4 * changed, misfit]
    return torch.cat([*map(squash, detail), fixed], 1).mul_(2), misfit


def _under(pinned: Tensor, offsets: Tensor) -> Tensor:
    """(batch, frame, h, w): 1 where a place lies under a pinned pixel, so that its frame shows the wrong thing."""
    covers = read(pinned[:, None].expand(-1, 2, -1, -1, -1), grid_at(offsets[:, :, :, None]))[:, :, 0, 0]
    return covers.mul_(1.5).sub_(0.2).clamp_(0, 1)


def _context(motion: Tensor, offsets: Tensor, misfit: Tensor, fixed: Tensor, t: Tensor) -> tuple[list[Tensor], Tensor]:
    """At half size: features, and three cues that speak for the last frame when they are high."""
    grid, fit = grid_along(motion, t), misfit[:, 0].div(-MISMATCH).exp_()
    maps = [coverage(grid, fit), coverage(grid, torch.full_like(fit, 0.5)), fixed[:, None].expand(-1, 2, -1, -1, -1)]
    matched, crowded, hidden = read(torch.cat(maps, 2), grid)[:, :, :, 0].unbind(2)  # each (batch, frame, h, w)
    sides = torch.stack([both[:, 0] - both[:, 1] for both in (matched, 2 * crowded, 2 * hidden)], 1)
    phase = torch.cos(4 * torch.pi * offsets).mean(1)  # sampling between pixels softens, and on them does not
    return [phase, 3 * fixed, 3 * hidden, 2 * sides[:, :2], 2 * matched - 1.5], sides
