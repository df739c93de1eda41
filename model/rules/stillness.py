"""The rule for stillness: where nothing changes, the frames are cross-faded.

That spares the aligned network the work. A mixer needs it for another reason: footage seldom shows it pictures that are
exactly still, or frames with nothing in them.
"""

import math
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional as F

from adaconv.model.ops.frames import Between, Make, Pair, changed_pixels, cross_fade

PLAIN = 3.5 / 255  # the most that the colours of a plain area differ by, where white is 1
BLENDED_SIDE = 8  # pixels a side, of the squares that a mixer blends or not


def skip_still_parts(make: Make, pair: Pair) -> Between:
    changed = changed_pixels(pair)
    if not changed.any():
        return partial(cross_fade, *pair.pixels)
    return make(pair._replace(changed=changed))


def nothing_to_follow(frames: Tensor, reach: int) -> Tensor:
    """The (h, w) pixels at which a mixer is to blend (2, channels, h, w) frames.

    For `reach` pixels around, the frames are the same, or one is plain, as at the end of a fade. A mixer would take a
    plain frame for one that hides the other.
    """
    cells = math.ceil(reach / BLENDED_SIDE)

    def highest(values: Tensor) -> Tensor:
        return F.max_pool2d(F.max_pool2d(values, BLENDED_SIDE, ceil_mode=True), 2 * cells + 1, 1, cells)

    plain = ((highest(frames) + highest(-frames)).amax(1) < PLAIN).any(0)
    same = highest(_changed(frames))[0] == 0
    height, width = frames.shape[2:]
    return (plain | same).repeat_interleave(BLENDED_SIDE, 0).repeat_interleave(BLENDED_SIDE, 1)[:height, :width]


def may_sharpen(frames: Tensor) -> Tensor:
    """(1, h, w): 1 on and beside the pixels that change, else 0. Sharpening would make still lettering shimmer."""
    return F.max_pool2d(_changed(frames), 3, 1, 1)


def _changed(frames: Tensor) -> Tensor:
    """(1, h, w) ones and zeros."""
    return torch.ne(*frames).any(0, keepdim=True).to(frames.dtype)
