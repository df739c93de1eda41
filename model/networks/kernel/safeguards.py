"""Rules for what footage seldom shows a mixer: pictures that are exactly still, and frames with nothing in them."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from adaconv.model.networks.kernel.architecture import STRIDE
from adaconv.model.networks.kernel.mixing import MixingWeights

PLAIN = 3.5 / 255  # the most that the colours of a plain area differ by


def nothing_to_follow(frames: Tensor, reach: int) -> Tensor:
    """The (h, w) pixels at which (2, channels, h, w) frames are to be blended.

    For `reach` pixels around, the frames are the same, or one is plain, as at the end of a fade. A mixer would take a
    plain frame for one that hides the other.
    """
    cells = math.ceil(reach / STRIDE)

    def highest(values: Tensor) -> Tensor:
        return F.max_pool2d(F.max_pool2d(values, STRIDE, ceil_mode=True), 2 * cells + 1, 1, cells)

    plain = ((highest(frames) + highest(-frames)).amax(1) < PLAIN).any(0)
    same = highest(_changed(frames))[0] == 0
    height, width = frames.shape[2:]
    return (plain | same).repeat_interleave(STRIDE, 0).repeat_interleave(STRIDE, 1)[:height, :width]


def unsharpened_where_still(mixture: MixingWeights, frames: Tensor) -> MixingWeights:
    """Sharpening would make still lettering shimmer. The frames begin at the mixture's first pixel."""
    height, width = mixture.sharpening.shape[2:]
    changed = F.max_pool2d(_changed(frames), 3, 1, 1)[:, :height, :width]
    return mixture._replace(sharpening=mixture.sharpening * changed)


def _changed(frames: Tensor) -> Tensor:
    """(1, h, w) ones and zeros."""
    return torch.ne(*frames).any(0, keepdim=True).to(frames.dtype)
