"""Variational refinement of a motion, as in Brox et al. (2004), with weights that a network can supply."""

import torch
from torch import Tensor
from torch.nn import functional as F

from adaconv.model.motion.planes import box_blur, double, halve, neighbours, slopes
from adaconv.model.motion.warping import grid_along, read

SMOOTHNESS = 0.2  # against the data term; higher gives a smoother motion
FLAT_SLOPE = 0.012  # of grey, a pixel; flatter places count for less
OUTLIER = 0.2  # pixels of misalignment, beyond which a pixel's pull stops growing
MOTION_EDGE = 0.12  # pixels between neighbours' motions, beyond which their pull stops growing
DAMPING = 0.05  # pull to the starting motion, as a share of the neighbours'
OVER_RELAXATION = 1.45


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
