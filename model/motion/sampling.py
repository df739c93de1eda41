"""Reading frames between their pixels, from a window of them; and enlarging them."""

from typing import Any

import cv2
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from adaconv.model.motion.planes import slopes
from adaconv.model.motion.warping import Mode, grid_sample

_REMAP_MODES = {"bilinear": cv2.INTER_LINEAR, "bicubic": cv2.INTER_CUBIC}
_REMAP_SIDE = 32767  # OpenCV takes only smaller images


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


def warp(frames: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
    """Whole frames, bicubically, at (batch, frame, 2, h, w) offsets; and (batch, frame, h, w), 1 outside them."""
    values, beyond = sample(frames, offsets[:, :, None], offsets.new_zeros(len(offsets), 2), "bicubic")
    return values[:, :, 0], beyond[:, :, 0].ceil()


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


def enlarge(images: Tensor, factor: int) -> Tensor:
    """Bilinear, on the last two axes."""
    if images.dim() > 4:
        return enlarge(images.flatten(1, -3), factor).unflatten(1, images.shape[1:-2])
    return F.interpolate(images, scale_factor=factor, mode="bilinear")
