"""Frames as the networks have them, on the last two axes of a tensor: filtering, resizing and warping. Borders repeat.

The filters are written as sums of slices, which on a CPU is several times faster than torch's pooling, interpolation
and depthwise convolution.

A motion is x and y, in pixels from the first frame to the last, of the thing that a pixel of the new frame shows.
A grid holds positions from -1 to 1 across a frame: (batch, frame, 2, k, h, w), for k places a pixel.

`grid_sample` is the one warp on a device. `read` gives it a grid. `sample` takes offsets in pixels, and on a CPU lets
OpenCV do the work, which is faster and rounds otherwise. Each network keeps the one that it was trained with.
"""

from functools import cache
from itertools import product
from typing import Any, Literal

import cv2
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

LEAKY_SLOPE = 0.1  # of every leaky ReLU, below zero
SQUASH_KNEE = 0.04  # the colour difference that `squash` takes to a half

Mode = Literal["bilinear", "bicubic"]

_REMAP_MODES = {"bilinear": cv2.INTER_LINEAR, "bicubic": cv2.INTER_CUBIC}
_REMAP_SIDE = 32767  # OpenCV takes only smaller images


def to_tensor(first: np.ndarray, last: np.ndarray) -> Tensor:
    """(2, channels, height, width), in float32."""
    planes = np.empty((2, first.shape[2], *first.shape[:2]), np.float32)
    planes[0], planes[1] = first.transpose(2, 0, 1), last.transpose(2, 0, 1)
    return torch.from_numpy(planes)


def to_array(image: Tensor) -> np.ndarray:
    """(height, width, channels), from (channels, height, width)."""
    planes = image.cpu().numpy()
    return planes.transpose(1, 2, 0) if image.stride(0) == 1 else cv2.merge(list(planes))


def pad(planes: Tensor, left: int, right: int, top: int, bottom: int) -> Tensor:
    flat = planes.reshape(1, -1, *planes.shape[-2:])
    return F.pad(flat, (left, right, top, bottom), mode="replicate").view(
        *planes.shape[:-2], -1, left + right + flat.shape[3]
    )


def pad_sides(planes: Tensor, multiple: int) -> Tensor:
    """With the last row and column repeated until the sides are multiples."""
    below, beside = (-side % multiple for side in planes.shape[-2:])
    return pad(planes, 0, beside, 0, below) if below or beside else planes


def box_blur(planes: Tensor) -> Tensor:
    """The mean of each 3x3."""
    padded = pad(planes, 1, 1, 1, 1)
    rows = (padded[..., :-2, :] + padded[..., 1:-1, :]).add_(padded[..., 2:, :])
    return (rows[..., :-2] + rows[..., 1:-1]).add_(rows[..., 2:]).div_(9)


def halve(planes: Tensor) -> Tensor:
    """The mean of each 2x2. An odd side is rounded up."""
    planes = pad_sides(planes, 2)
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


def enlarge(images: Tensor, factor: int) -> Tensor:
    """Bilinear, on the last two axes."""
    if images.dim() > 4:
        return enlarge(images.flatten(1, -3), factor).unflatten(1, images.shape[1:-2])
    return F.interpolate(images, scale_factor=factor, mode="bilinear")


@cache
def constant(device: torch.device, *values: float) -> Tensor:
    """Copied to the device only once, since each copy makes the host wait."""
    return torch.tensor(values, dtype=torch.float32, device=device)


def sample(frames: Tensor, offsets: Tensor, origin: Tensor, mode: Mode) -> tuple[Tensor, Tensor]:
    """(batch, frame, channels, height, width) frames at (batch, frame, n, 2, h, w) offsets from a window's pixels.

    Returns (batch, frame, n, channels, h, w), and (batch, frame, n, h, w) from 0 inside the frame to
    1 a pixel outside it. Only the offsets get a gradient.
    """
    batch, _, count, _, h, w = offsets.shape
    across, down = offsets.unbind(3)
    x = across + (torch.arange(w, device=offsets.device) + origin[:, 0, None])[:, None, None, None, :]
    y = down + (torch.arange(h, device=offsets.device) + origin[:, 1, None])[:, None, None, :, None]
    height, width = frames.shape[3:]
    beyond = [(p.detach() - (side - 1) / 2).abs_().sub_(side / 2) for p, side in ((x, width), (y, height))]
    values = _Lookup.apply(frames.flatten(0, 1), *(p.reshape(2 * batch, count * h, w) for p in (x, y)), mode)
    return values.view(batch, 2, -1, count, h, w).transpose(2, 3), torch.maximum(*beyond).clamp_(0, 1)


class _Lookup(torch.autograd.Function):
    """The gradient is the image's central difference, which is smoother and cheaper than the exact one."""

    @staticmethod
    def forward(context: Any, images: Tensor, x: Tensor, y: Tensor, mode: Mode) -> Tensor:
        context.save_for_backward(images, x, y)
        return sample_at(images, x, y, mode)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        images, x, y = context.saved_tensors
        across, down = (sample_at(slope, x, y, "bilinear").mul_(gradient).sum(1) for slope in slopes(images))
        return None, across, down, None


def sample_at(images: Tensor, x: Tensor, y: Tensor, mode: Mode) -> Tensor:
    """(n, channels, height, width) images at (n, h, w) positions, repeating the border."""
    on_cpu = images.device.type == "cpu" and not torch.compiler.is_compiling()
    if on_cpu and max(*images.shape[2:], *x.shape[1:]) < _REMAP_SIDE:
        return _remap(images, x, y, mode)
    grid = torch.stack([(2 * x + 1) / images.shape[3] - 1, (2 * y + 1) / images.shape[2] - 1], -1)
    return grid_sample(images, grid.nan_to_num_(), mode)  # a NaN would crash it


def _remap(images: Tensor, x: Tensor, y: Tensor, mode: Mode) -> Tensor:
    """Twice as fast as `grid_sample` on a CPU."""
    values = np.empty((*images.shape[:2], *x.shape[1:]), np.float32)
    for image, across, down, planes in zip(*(part.detach().numpy() for part in (images, x, y)), values, strict=True):
        for channel, plane in zip(image, planes, strict=True):
            cv2.remap(channel, across, down, _REMAP_MODES[mode], plane, cv2.BORDER_REPLICATE)
    return torch.from_numpy(values)


def travel_from(t: Tensor) -> Tensor:
    """The shares of a motion that lead from (batch,) times to each frame: (batch, frame, 1, 1, 1, 1)."""
    return torch.stack([-t, 1 - t], 1).view(-1, 2, 1, 1, 1, 1)


def grid_at(offsets: Tensor, scale: Tensor | float = 1.0) -> Tensor:
    """The grid that lies `scale` times (batch, frame, 2, k, h, w) offsets from each pixel."""
    (h, w), device = offsets.shape[-2:], offsets.device
    x, y = ((torch.arange(side, device=device) + 0.5) * (2 / side) - 1 for side in (w, h))
    pixels = torch.stack([x.expand(h, w), y[:, None].expand(h, w)])[:, None]
    grid = torch.addcmul(pixels, offsets, constant(device, 2 / w, 2 / h).view(2, 1, 1, 1) * scale)
    return grid.nan_to_num_()  # a NaN would crash grid_sample


def read(frames: Tensor, grid: Tensor, mode: Mode = "bilinear") -> Tensor:
    """(batch, frame, channels, k, h, w) values of (batch, frame, channels, height, width) frames."""
    batch, count, _, k, h, w = grid.shape
    values = grid_sample(frames.flatten(0, 1), grid.reshape(batch * count, 2, k * h, w).permute(0, 2, 3, 1), mode)
    return values.view(batch, count, -1, k, h, w)


def grid_sample(images: Tensor, grid: Tensor, mode: Mode) -> Tensor:
    """`F.grid_sample` with the border repeated, also where the device lacks that, as MPS does before torch 2.10."""
    if _has_grid_sample(images.device, mode):
        return F.grid_sample(images, grid, mode, "border", align_corners=False)
    height, width = images.shape[2:]
    total = images.new_zeros(())
    across, down = (_taps(grid[..., axis], side, mode) for axis, side in enumerate((width, height)))
    for (x, weight_x), (y, weight_y) in product(across, down):
        places = (y * width + x).flatten(1)[:, None].expand(-1, images.shape[1], -1)
        total = total + images.flatten(2).gather(2, places) * (weight_x * weight_y).flatten(1)[:, None]
    return total.unflatten(2, grid.shape[1:3])


@cache
def _has_grid_sample(device: torch.device, mode: Mode) -> bool:
    try:
        zeros = torch.zeros(1, 1, 2, 2, device=device)
        F.grid_sample(zeros, zeros, mode, "border", False)
    except RuntimeError:
        return False
    return True


def _taps(grid: Tensor, side: int, mode: Mode) -> list[tuple[Tensor, Tensor]]:
    """Along one axis, the pixels that a position reads and their weights. The cubic is Keys', with a = -0.75."""
    position = ((grid + 1) * side - 1) / 2
    steps = (0, 1) if mode == "bilinear" else (-1, 0, 1, 2)
    taps = []
    for step in steps:
        pixel = position.floor() + step
        distance = (position - pixel).abs()
        if mode == "bilinear":
            weight = 1 - distance
        elif step in (0, 1):
            weight = (1.25 * distance - 2.25) * distance * distance + 1
        else:
            weight = -0.75 * (distance - 1) * (distance - 2) ** 2
        taps.append((pixel.clamp(0, side - 1).long(), weight))
    return taps
