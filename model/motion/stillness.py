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
    changed = (frames[:, 0] - frames[:, 1]).abs_().sum(1, keepdim=True).div_(3)
    grid = grid_at(motion[:, None, :, None], constant(frames.device, -1, 1).view(2, 1, 1, 1, 1))
    along = read(frames, grid)[:, :, :, 0]
    back, ahead = (
        along[:, i].sub_(frames[:, 1 - i]).abs_().sum(1, keepdim=True).div_(3).sub_(changed, alpha=6) for i in (0, 1)
    )
    fixed = squash((back + ahead).clamp_min_(0).mul_(0.2))
    excess = torch.maximum(torch.minimum(back, ahead).sub_(BOTH_WAYS), torch.maximum(back, ahead).sub_(ONE_WAY))
    pinned = excess.mul_(25).clamp_(0, 1)
    # Along a line of text, the motion may lead from ink to ink. Such a pixel is known by its pinned neighbours.
    crowd = box_blur(halve(halve(pinned))).sub_(0.04).mul_(25).clamp_(0, 1)
    beside = F.interpolate(crowd, scale_factor=4).mul_(changed.mul(-1 / NOISE).add_(2).clamp_(0, 1))
    return Stillness(changed, fixed, torch.maximum(pinned, beside).mul_(_moving_around(speed)))


def _moving_around(speed: Tensor) -> Tensor:
    """At full size, from half: 1 where most of the surrounding 96 pixels move, and 0 where most do not.

    A still pixel amid motion is in front of it. Amid stillness it is background, which a fast thing may cover.
    """
    moving = (speed > 0.5).float()
    for _ in range(4):
        moving = halve(moving)
    moving = box_blur(moving).sub_(0.4).mul_(4).clamp_(0, 1)
    return F.interpolate(moving, scale_factor=32, mode="bilinear")[..., : 2 * speed.shape[2], : 2 * speed.shape[3]]
