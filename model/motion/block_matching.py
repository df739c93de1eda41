"""Exhaustive block matching, for small, fast things that a coarse-to-fine motion has lost.

Such a motion cannot follow a thing that moves further than its own size: at the scale where the step is short, the
thing has vanished. It leaves pixels that the motion does not explain in both frames, so only blocks with such pixels
are searched for, and they are drawn to other such pixels.

Both networks search here. Each was trained on blocks of its own size and place, so `aligned` has `fast_objects` in this
folder, and `pyramid` has one in its own.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from adaconv.model.devices.precision import autocast
from adaconv.model.motion.planes import pad

REACH = 18  # pixels; a larger reach finds faster things, and costs its square
CONTEXT_WEIGHT = 0.35  # of a block's pixel that the motion explains; an unexplained one has up to 1 more
DISTANCE_COST = 0.02  # share of a block's error, for each pixel that a match lies from where the search starts
UNEXPLAINED_BONUS, LARGEST_BONUS = 0.5, 0.025  # off the cost of a match that the motion does not explain either


def windows(planes: Tensor, corners: Tensor, side: int) -> Tensor:
    """(batch, n, channels, side, side) squares of (batch, channels, h, w) planes, at (batch, n, 2) x and y."""
    each = torch.arange(len(planes), device=planes.device)[:, None]
    return planes.unfold(2, side, 1).unfold(3, side, 1)[each, :, corners[..., 1], corners[..., 0]].contiguous()


def pixel_weights(errors: Tensor, floor: float = 0) -> Tensor:
    """From blocks of the squared error that the motion leaves, on the last two axes. Each block's sum to one."""
    weights = CONTEXT_WEIGHT + errors / (errors + errors.mean((-2, -1), keepdim=True) + floor)
    return weights / weights.sum((-2, -1), keepdim=True)


def match_costs(blocks: Tensor, weights: Tensor, scale: Tensor, image: Tensor, error: Tensor, starts: Tensor) -> Tensor:
    """Each block's weighted squared distance from the image, less a constant, at each shift within `REACH`.

    blocks:  (batch, n, 3, side, side), and their weights: (batch, n, 1, side, side)
    scale:   (batch, n, 1, 1), each block's error
    image:   (batch, 3, h, w), and the (batch, 1, h, w) squared error that the motion leaves in it
    starts:  (batch, n, 2), x and y of the corner at no shift
    returns: (batch, n, 2 * REACH + 1, 2 * REACH + 1)
    """
    side = blocks.shape[-1]
    # Expanded, the square is a correlation with the image plus one with the image's square.
    squares = image.square().sum(1, keepdim=True) - (UNEXPLAINED_BONUS * error).clamp_max(LARGEST_BONUS)
    areas = windows(pad(torch.cat([image, squares], 1), REACH, REACH, REACH, REACH), starts, side + 2 * REACH)
    filters = torch.cat([-2 * weights * blocks, weights], 2).view(-1, 1, side, side)
    with autocast(image.device, torch.float32):
        costs = F.conv2d(areas.flatten(0, 2)[None], filters, groups=len(filters))
    costs = costs.view(*blocks.shape[:2], 4, *costs.shape[2:]).sum(2)
    steps = torch.arange(-REACH, REACH + 1.0, device=costs.device)
    return costs + DISTANCE_COST * scale * torch.hypot(steps[:, None], steps)
