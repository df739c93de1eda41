"""Filtering and resizing on the last two axes of a tensor. Borders repeat.

These are written as sums of slices, which on a CPU is several times faster than torch's pooling,
interpolation and depthwise convolution.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

SQUASH_KNEE = 0.04  # the colour difference that `squash` takes to a half


def pad(planes: Tensor, left: int, right: int, top: int, bottom: int) -> Tensor:
    flat = planes.reshape(1, -1, *planes.shape[-2:])
    return F.pad(flat, (left, right, top, bottom), mode="replicate").view(
        *planes.shape[:-2], -1, left + right + flat.shape[3]
    )


def box_blur(planes: Tensor) -> Tensor:
    """The mean of each 3x3."""
    padded = pad(planes, 1, 1, 1, 1)
    rows = (padded[..., :-2, :] + padded[..., 1:-1, :]).add_(padded[..., 2:, :])
    return (rows[..., :-2] + rows[..., 1:-1]).add_(rows[..., 2:]).div_(9)


def halve(planes: Tensor) -> Tensor:
    """The mean of each 2x2. An odd side is rounded up."""
    below, beside = (side % 2 for side in planes.shape[-2:])
    planes = pad(planes, 0, beside, 0, below) if below or beside else planes
    rows = planes[..., 0::2, :] + planes[..., 1::2, :]
    return (rows[..., 0::2] + rows[..., 1::2]).div_(4)


def reduce(planes: Tensor) -> Tensor:
    """Half the size, through the filter 1, 3, 3, 1. With `halve`, a fine pattern would alias into a coarse one."""
    below, beside = (side % 2 for side in planes.shape[-2:])
    p = pad(planes, 1, 1 + beside, 1, 1 + below)
    p = (p[..., 0:-2:2, :] + p[..., 3::2, :]).add_(p[..., 1:-2:2, :] + p[..., 2::2, :], alpha=3)
    return (p[..., 0:-2:2] + p[..., 3::2]).add_(p[..., 1:-2:2] + p[..., 2::2], alpha=3).div_(64)


def double(planes: Tensor, size: tuple[int, ...] | None = None) -> Tensor:
    """Twice the size, bilinearly, cropped to the last two numbers of `size`."""
    p = pad(planes, 1, 1, 1, 1)
    p = torch.stack([p[..., 1:-1].lerp(p[..., :-2], 0.25), p[..., 1:-1].lerp(p[..., 2:], 0.25)], -1).flatten(-2)
    middle = p[..., 1:-1, :]
    p = torch.stack([middle.lerp(p[..., :-2, :], 0.25), middle.lerp(p[..., 2:, :], 0.25)], -2).flatten(-3, -2)
    return p if size is None else p[..., : size[-2], : size[-1]]


def neighbours(planes: Tensor) -> tuple[Tensor, ...]:
    """Each pixel's left, right, upper and lower neighbour."""
    return _Neighbours.apply(planes)


class _Neighbours(torch.autograd.Function):
    """Autograd would pass the four gradients back through four padded copies."""

    @staticmethod
    def forward(context: Any, planes: Tensor) -> tuple[Tensor, ...]:
        p = pad(planes, 1, 1, 1, 1)
        return p[..., 1:-1, :-2], p[..., 1:-1, 2:], p[..., :-2, 1:-1], p[..., 2:, 1:-1]

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> Tensor:
        total = torch.zeros_like(gradients[0])
        for axis, (before, after) in ((-1, gradients[:2]), (-2, gradients[2:])):
            last = total.shape[axis] - 1
            total.narrow(axis, 0, last).add_(before.narrow(axis, 1, last))
            total.narrow(axis, 1, last).add_(after.narrow(axis, 0, last))
            total.narrow(axis, 0, 1).add_(before.narrow(axis, 0, 1))
            total.narrow(axis, last, 1).add_(after.narrow(axis, last, 1))
        return total


def slopes(planes: Tensor) -> tuple[Tensor, Tensor]:
    """Central differences, across and down."""
    left, right, above, below = neighbours(planes)
    return (right - left).mul_(0.5), (below - above).mul_(0.5)


def squash(difference: Tensor) -> Tensor:
    """Spreads the small colour differences that matter over -1 to 1."""
    return difference / difference.abs().add_(SQUASH_KNEE)
