"""What both `aligned` and `pyramid` measure of a motion. Their weights were trained on these exact outputs.

Block matching finds the small, fast things that a coarse-to-fine motion has lost. Such a motion cannot follow a thing
that moves further than its own size: at the scale where the step is short, the thing has vanished. It leaves pixels
that the motion does not explain in both frames, so only blocks with such pixels are searched for, and they are drawn to
other such pixels. Each network chooses blocks of its own size and place.

`find_fixed_pixels` finds what stands still on the screen while the picture moves: captions, logos, frames and bars.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from adaconv.model.ops.devices import autocast
from adaconv.model.ops.tensors import box_blur, constant, grid_at, halve, pad, read, squash

SEARCH_RADIUS = 18  # pixels; a larger one finds faster things, and costs its square
CONTEXT_WEIGHT = 0.35  # of a pixel in a block, if the motion explains it; an unexplained pixel weighs up to 1 more
DISTANCE_COST = 0.02  # share of a block's error, for each pixel that a match lies from where the search starts
UNEXPLAINED_BONUS = 0.5  # share of the motion's own error at a match, that is taken off the match's cost
LARGEST_BONUS = 0.025  # squared colour distance: the most that `UNEXPLAINED_BONUS` takes off

BOTH_WAYS = 0.05  # colour difference; an unchanged pixel is pinned if its motion leads to one so unlike in both frames
ONE_WAY = 0.15  # colour difference; an unchanged pixel is pinned if its motion leads to one so unlike in either frame
FIXED_DIFFERENCE = 1.5 / 255  # where white is 1; a pixel whose colour changes by less may be fixed on the screen
CHANGE_COST = 6  # a pixel's own change, times this, is taken off its colour difference along the motion
FIXED_GAIN = 0.2  # by which colour differences along the motion are multiplied, before they are squashed
CROWD_SHARE = 0.04  # an unchanged pixel starts to count as pinned once this share of the pixels around it are
RAMP = 25  # by which evidence beyond its threshold is multiplied, on its way from 0 to 1
MOVING_SPEED = 0.5  # half-size pixels; a faster pixel counts as moving
MOVING_SHARE = 0.4  # a pixel's surroundings start to count as moving once this share of them move
MOVING_RAMP = 4  # by which the excess over `MOVING_SHARE` is multiplied, on its way from 0 to 1


def windows(planes: Tensor, corners: Tensor, side: int) -> Tensor:
    """(batch, n, channels, side, side) squares of (batch, channels, h, w) planes, at (batch, n, 2) x and y."""
    each = torch.arange(len(planes), device=planes.device)[:, None]
    return planes.unfold(2, side, 1).unfold(3, side, 1)[each, :, corners[..., 1], corners[..., 0]].contiguous()


def pixel_weights(errors: Tensor, floor: float = 0) -> Tensor:
    """From blocks of the squared error that the motion leaves, on the last two axes. Each block's sum to one."""
    weights = CONTEXT_WEIGHT + errors / (errors + errors.mean((-2, -1), keepdim=True) + floor)
    return weights / weights.sum((-2, -1), keepdim=True)


def match_costs(blocks: Tensor, weights: Tensor, scale: Tensor, image: Tensor, error: Tensor, starts: Tensor) -> Tensor:
    """Each block's weighted squared distance from the image, less a constant, at each shift within `SEARCH_RADIUS`.

    blocks:  (batch, n, 3, side, side), and their weights: (batch, n, 1, side, side)
    scale:   (batch, n, 1, 1), each block's error
    image:   (batch, 3, h, w), and the (batch, 1, h, w) squared error that the motion leaves in it
    starts:  (batch, n, 2), x and y of the corner at no shift
    returns: (batch, n, 2 * REACH + 1, 2 * REACH + 1)
    """
    side = blocks.shape[-1]
    # Expanded, the square is a correlation with the image plus one with the image's square.
    squares = image.square().sum(1, keepdim=True) - (UNEXPLAINED_BONUS * error).clamp_max(LARGEST_BONUS)
    areas = windows(
        pad(torch.cat([image, squares], 1), SEARCH_RADIUS, SEARCH_RADIUS, SEARCH_RADIUS, SEARCH_RADIUS),
        starts,
        side + 2 * SEARCH_RADIUS,
    )
    filters = torch.cat([-2 * weights * blocks, weights], 2).view(-1, 1, side, side)
    with autocast(image.device, torch.float32):
        costs = F.conv2d(areas.flatten(0, 2)[None], filters, groups=len(filters))
    costs = costs.view(*blocks.shape[:2], 4, *costs.shape[2:]).sum(2)
    steps = torch.arange(-SEARCH_RADIUS, SEARCH_RADIUS + 1.0, device=costs.device)
    return costs + DISTANCE_COST * scale * torch.hypot(steps[:, None], steps)


class FixedPixels(NamedTuple):
    """(batch, 1, h, w) planes.

    `fixed` nears 1 at a pixel that is alike in both frames, and is not where the motion would take it. That marks
    a caption or a logo, and not the plain background that a thin thing happens to cross. `pinned` is 1 where
    the evidence leaves no doubt.
    """

    changed: Tensor  # the mean colour difference between the frames
    fixed: Tensor
    pinned: Tensor


def find_fixed_pixels(frames: Tensor, motion: Tensor, speed: Tensor) -> FixedPixels:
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
    unchanged = changed.mul(-1 / FIXED_DIFFERENCE).add_(2).clamp_(0, 1)  # 1 up to the noise, and 0 from twice that
    beside = F.interpolate(crowd, scale_factor=4).mul_(unchanged)
    return FixedPixels(changed, fixed, torch.maximum(pinned, beside).mul_(_moving_around(speed)))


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
