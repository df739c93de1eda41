"""Keeping captions and logos still under the aligned network, whose flow drags them along with the picture."""

import torch
from torch import Tensor
from torch.nn import functional as F

from adaconv.model.motion.planes import pad
from adaconv.model.motion.sampling import sample
from adaconv.model.motion.stillness import find_stillness
from adaconv.model.networks.aligned.kernels import AlignedKernels

CENTRE_TAP = 4
GLANCE = 3  # one pixel in this many, each way, is looked at first; most frames need no more
FEWEST = 5  # of those pixels, pinned within one cell of 8x8


@torch.no_grad()
def hold_fixed_things(kernels: AlignedKernels, frames: Tensor, t: float) -> None:
    """Change one frame's kernels in place: a fixed pixel reads its own place, and no other pixel reads it.

    frames: (1, frame, channels, h, w), those of the kernels' window, less any of it that lies outside them
    """
    (h, w), offsets = kernels.taps.shape[2:], kernels.offsets
    frames = pad(frames, 0, w - frames.shape[4], 0, h - frames.shape[3]) if frames.shape[3:] != (h, w) else frames
    glance = (..., slice(0, h - h % (4 * GLANCE), GLANCE), slice(0, w - w % (4 * GLANCE), GLANCE))
    if min(h, w) >= 8 * GLANCE:
        seen = _pinned(frames[glance], offsets[glance], GLANCE)
        if 64 * F.avg_pool2d(seen, 8, 4).max() < FEWEST:
            return
    pinned = _pinned(frames, offsets)
    under = sample(pinned[:, None].expand(-1, 2, -1, -1, -1), offsets, offsets.new_zeros(1, 2), "bilinear")[0]
    kernels.shares.add_(1e-3).mul_(under[:, :, :, 0].mul_(-3).add_(1).clamp_min_(1e-5))
    kernels.shares.div_(kernels.shares.sum((1, 2), keepdim=True))

    y, x = pinned[0, 0].nonzero(as_tuple=True)
    offsets[..., y, x], kernels.samples[..., y, x] = 0, frames[:, :, None, :, y, x]
    kernels.shares[..., y, x] = frames.new_tensor([1 - t, t]).view(2, 1, 1) / 2
    kernels.taps[..., y, x] = 0
    kernels.taps[:, CENTRE_TAP, y, x] = 1


def _pinned(frames: Tensor, offsets: Tensor, spacing: int = 1) -> Tensor:
    """(1, 1, h, w), 0 or 1, for pixels that are `spacing` apart."""
    motion = (offsets[:, 1, 0] + offsets[:, 1, 1]).sub_(offsets[:, 0, 0]).sub_(offsets[:, 0, 1]).div_(2)
    speed = motion[..., ::2, ::2].abs().sum(1, keepdim=True).div_(2)
    return find_stillness(frames[:, :, :3], motion / spacing, speed).pinned.round_()
