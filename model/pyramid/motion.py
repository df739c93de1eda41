"""The pyramid's motion without weights: reading frames along it, the whole picture's shift, and variational refinement.

The refinement is that of Brox et al. (2004), with weights that the network supplies.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from adaconv.model.ops.devices import autocast
from adaconv.model.ops.tensors import (
    box_blur,
    double,
    grid_at,
    halve,
    neighbours,
    read,
    sample,
    slopes,
    travel_from,
)

EXACT_FIT = 2e-4  # squared colour distance; fits that are closer count as equal
PAN_ROOT_DISTANCE_COST = 0.2  # share of a pan's error that is added for the square root of its length in pixels
PAN_DISTANCE_COST = 0.02  # share of a pan's error that is added for each pixel of its length, so that short ones win

SMOOTHNESS = 0.2  # weight of the smoothness term, beside the data term; higher gives a smoother motion
FLAT_SLOPE = 0.012  # change of grey from pixel to pixel (white is 1); flatter places count for less
OUTLIER = 0.2  # pixels of misalignment, beyond which a pixel's pull stops growing
MOTION_EDGE = 0.12  # pixels between neighbours' motions, beyond which their pull stops growing
DAMPING = 0.05  # pull to the starting motion, as a share of the neighbours'
OVER_RELAXATION = 1.45  # the length of a solver's step, over that of a plain Jacobi step


def grid_along(motions: Tensor, t: Tensor) -> Tensor:
    """Where each of (batch, 2, k, h, w) motions, or one (batch, 2, h, w) motion, meets the two frames."""
    if motions.dim() == 4:
        motions = motions[:, :, None]
    return grid_at(motions[:, None], travel_from(t))


def outside(grid: Tensor) -> Tensor:
    """(batch, frame, k, h, w): 1 where the grid leaves the frame, else 0."""
    return (grid.abs().amax(2) > 1).float()


def coverage(grid: Tensor, weights: Tensor) -> Tensor:
    """How much of each frame's pixels the new frame uses: (batch, frame, 1, h, w), about 1 where it is used once.

    It sums the (batch, h, w) weights of the pixels whose one-place grid points there. A pixel that no
    well-matched one covers is hidden in the other frame, or belongs to a thing whose motion is not found.
    """
    batch, h, w = weights.shape
    x, y = (((p + 1) * (side / 2)).clamp_(0, side - 1).long() for p, side in zip(grid.unbind(2), (w, h), strict=True))
    totals = weights.new_zeros(batch, 2, h * w)
    totals.scatter_add_(2, (y * w + x).flatten(2), weights.view(batch, 1, -1).expand(-1, 2, -1))
    return box_blur(totals.view(batch, 2, 1, h, w)).clamp_(0, 1.5)


def warp_frames(frames: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
    """Whole frames, bicubically, at (batch, frame, 2, h, w) offsets; and (batch, frame, h, w), 1 outside them."""
    values, beyond = sample(frames, offsets[:, :, None], offsets.new_zeros(len(offsets), 2), "bicubic")
    return values[:, :, 0], beyond[:, :, 0].ceil()


def search_pan(frames: Tensor) -> Tensor:
    """The whole-pixel shift that best maps the first of (batch, 2, 3, h, w) frames onto the last: (batch, 2, 1, 1)."""
    batch, _, _, h, w = frames.shape
    first, last = (frames - frames.mean((1, 3, 4), keepdim=True)).unbind(1)
    ones = torch.ones_like(first[:, :1])
    reach_y, reach_x = h * 2 // 5, w * 2 // 5
    # Expanded, the squared distance over the overlap is one correlation.
    image = torch.cat([last, last.square().sum(1, keepdim=True), ones], 1)
    template = torch.cat([-2 * first, ones, first.square().sum(1, keepdim=True)], 1)
    with autocast(frames.device, torch.float32):
        costs = F.conv2d(image.reshape(1, -1, h, w), template, padding=(reach_y, reach_x), groups=batch)[0]

    y = torch.arange(-reach_y, reach_y + 1.0, device=frames.device)
    x = torch.arange(-reach_x, reach_x + 1.0, device=frames.device)
    shared_pixels = (h - y.abs())[:, None] * (w - x.abs())
    length = torch.hypot(y[:, None], x)
    penalty = 1 + PAN_ROOT_DISTANCE_COST * length.sqrt() + PAN_DISTANCE_COST * length
    best = ((costs / shared_pixels + EXACT_FIT) * penalty).flatten(1).argmin(1)
    return torch.stack([x[best % len(x)], y[best // len(x)]], 1)[..., None, None]


@torch.no_grad()
def linearise(grey: Tensor, motion: Tensor, t: Tensor) -> Tensor:
    """Brightness constancy around a (batch, 2, h, w) motion, as a 2x2 system for each pixel.

    grey:    (batch, 2, 1, height, width), of the motion's size or twice it
    returns: (batch, 5, h, w): the matrix's xx, yy and xy, and the right-hand side's x and y
    """
    finer = grey.shape[-2:] != motion.shape[-2:]
    grid = grid_along(double(2 * motion, grey.shape) if finer else motion, t)
    first, last = read(grey, grid)[:, :, 0, 0].unbind(1)
    dx, dy = slopes(torch.lerp(last, first, t.view(-1, 1, 1)))
    error = (first - last).div_(2 if finer else 1)
    steepness = (dx * dx).addcmul_(dy, dy).add_(FLAT_SLOPE**2)
    weight = (error * error).add_(steepness, alpha=OUTLIER**2).mul_(steepness).rsqrt_()
    weight *= grid.abs_().amax((1, 2, 3)) <= 1
    wx, wy = weight * dx, weight * dy
    terms = torch.stack([wx * dx, wy * dy, wx * dy, wx * error, wy * error], 1)
    terms = halve(terms) if finer else box_blur(terms)
    terms[:, 3:].addcmul_(terms[:, :2], motion).addcmul_(terms[:, 2:3], motion.flip(1))
    return terms


def solve(motion: Tensor, terms: Tensor, links: Tensor, steps: int) -> Tensor:
    """A few Jacobi steps towards the motion that meets `linearise`'s terms and is smooth.

    links: (batch, 2, h, w), how strongly each pixel is tied to its right and its lower neighbour
    """
    with torch.no_grad():
        _, right, _, below = neighbours(motion)
        jumps = torch.stack([(other - motion).square_().sum(1) for other in (right, below)], 1)
    links = links * jumps.add_(MOTION_EDGE**2).rsqrt_().mul_(SMOOTHNESS)
    padded = F.pad(links, (1, 0, 1, 0))
    ties = padded[:, :1, 1:, :-1], links[:, :1], padded[:, 1:, :-1, 1:], links[:, 1:]  # in the order of `neighbours`
    total = ties[0] + ties[1] + ties[2] + ties[3]
    damping = DAMPING * total + 1e-3
    diagonal, cross, target = terms.split([2, 1, 2], 1)
    diagonal = diagonal + (total + damping)
    target = torch.addcmul(target, damping, motion)
    # From here on they are the inverse of each pixel's 2x2 matrix.
    scale = 1 / (diagonal[:, :1] * diagonal[:, 1:] - cross * cross)
    diagonal, cross = diagonal.flip(1) * scale, -cross * scale
    before = motion
    for step in range(steps):
        pull = target
        for neighbour, tie in zip(neighbours(motion), ties, strict=True):
            pull = torch.addcmul(pull, neighbour, tie)
        solved = torch.addcmul(diagonal * pull, cross, pull.flip(1))
        if step > 0:
            solved = torch.lerp(before, solved, OVER_RELAXATION)
        before, motion = motion, solved
    return motion
