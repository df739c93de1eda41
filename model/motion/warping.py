"""Reading both frames along a motion, in torch alone.

A motion is x and y, in pixels from the first frame to the last, of the thing that a pixel of the new frame
shows. A grid holds positions from -1 to 1 across a frame: (batch, frame, 2, k, h, w), for k places a pixel.
"""

from functools import cache
from itertools import product
from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional as F

from adaconv.model.motion.planes import box_blur

Mode = Literal["bilinear", "bicubic"]


@cache
def constant(device: torch.device, *values: float) -> Tensor:
    """Copied to the device only once, since each copy makes the host wait."""
    return torch.tensor(values, dtype=torch.float32, device=device)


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


def grid_along(motions: Tensor, t: Tensor) -> Tensor:
    """Where each of (batch, 2, k, h, w) motions, or one (batch, 2, h, w) motion, meets the two frames."""
    if motions.dim() == 4:
        motions = motions[:, :, None]
    return grid_at(motions[:, None], travel_from(t))


def outside(grid: Tensor) -> Tensor:
    """(batch, frame, k, h, w): 1 where the grid leaves the frame, else 0."""
    return (grid.abs().amax(2) > 1).float()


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
