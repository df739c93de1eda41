"""Finding what stands still on the screen while the picture moves: captions, logos, frames and bars."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from adaconv.model.motion.planes import box_blur, halve, squash
from adaconv.model.motion.warping import constant, grid_at, read

# Colour differences along the motion, both ways or one way, beyond which an unchanged pixel is held still.
BOTH_WAYS, ONE_WAY = 0.05, 0.15
NOISE = 1.5 / 255  # a pixel that changes by less has not changed
CHANGE_COST = 6  # times its own change are taken off a pixel's difference along the motion
FIXED_GAIN = 0.2  # from those differences to `squash`
CROWD_SHARE = 0.04  # of the surrounding pixels are pinned, where an unchanged one starts to count as pinned too
RAMP = 25  # how steeply evidence beyond a threshold rises to 1
MOVING_SPEED = 0.5  # half-size pixels
MOVING_SHARE, MOVING_RAMP = 0.4, 4  # of the surroundings move, where they start to count as moving; and how steeply


class Stillness(NamedTuple):
    """(batch, 1, h, w) planes.

    `fixed` nears 1 at a pixel that is alike in both frames, and is not where the motion would take it. That marks
    a caption or a logo, and not the plain background that a thin thing happens to cross. `pinned` is 1 where
    the evidence leaves no doubt.
    """

    changed: Tensor  # the mean colour difference between the frames
    fixed: Tensor
    pinned: Tensor


def find_stillness(frames: Tensor, motion: Tensor, speed: Tensor) -> Stillness:
    """From (batch, frame, 3, h, w) frames, a (batch, 2, h, w) motion, and its (batch, 1, h / 2, w / 2) speed."""
    changed = _mean_size(frames[:, 0] - frames[:, 1])
    grid = grid_at(motion[:, None, :, None], constant(frames.device, -1, 1).view(2, 1, 1, 1, 1))
    along = read(frames, grid)[:, :, :, 0]
    back = _mean_size(along[:, 0].sub_(frames[:, 1])).sub_(changed, alpha=CHANGE_COST)
    ahead = _mean_size(along[:, 1].sub_(frames[:, 0])).sub_(changed, alpha=CHANGE_COST)
    fixed = squash((back + ahead).clamp_min_(0).mul_(FIXED_GAIN))
    excess = torch.maximum(torch.minimum(back, ahead).sub_(BOTH_WAYS), torch.maximum(back, ahead).sub_(ONE_WAY))
    pinned = excess.mul_(RAMP).clamp_(0, 1)
    # Along a line of text, the motion may lead from ink to ink. Such a pixel is known by its pinned neighbours.
    crowd = box_blur(halve(halve(pinned))).sub_(CROWD_SHARE).mul_(RAMP).clamp_(0, 1)
    unchanged = changed.mul(-1 / NOISE).add_(2).clamp_(0, 1)  # 1 up to the noise, and 0 from twice that
    beside = F.interpolate(crowd, scale_factor=4).mul_(unchanged)
    return Stillness(changed, fixed, torch.maximum(pinned, beside).mul_(_moving_around(speed)))


def _mean_size(differences: Tensor) -> Tensor:
    """Over the three colours. It overwrites its argument."""
    return differences.abs_().sum(1, keepdim=True).div_(3)


def _moving_around(speed: Tensor) -> Tensor:
    """At full size, from half: 1 where most of the surrounding 96 pixels move, and 0 where most do not.

    A still pixel amid motion is in front of it. Amid stillness it is background, which a fast thing may cover.
    """
    moving = (speed > MOVING_SPEED).float()
    for _ in range(4):
        moving = halve(moving)
    moving = box_blur(moving).sub_(MOVING_SHARE).mul_(MOVING_RAMP).clamp_(0, 1)
    return F.interpolate(moving, scale_factor=32, mode="bilinear")[..., : 2 * speed.shape[2], : 2 * speed.shape[3]]
