"""Keeping captions and logos still under the aligned network, whose flow drags them along with the picture.

A pixel that is alike in both frames, and that the motion cannot explain, may be a caption. It may as well be
background that a fast thing crosses between the frames, and holding that would punch a hole in the thing. So pixels
are held only near an outline that proves a fixed thing: see `outlines`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import cv2
import numpy as np
import torch
from torch import Tensor

from adaconv.model.motion.boxes import Box, common_part, grown, is_empty, moved, on_grid, whole
from adaconv.model.motion.sampling import sample
from adaconv.model.motion.stillness import find_stillness
from adaconv.model.motion.tensors import to_tensor
from adaconv.model.networks.aligned.kernels import CENTRE_TAP, AlignedKernels
from adaconv.model.networks.aligned.outlines import Outlines

CELL = 16  # pixels; parts of the frame are taken on this grid
CONTEXT = 48  # pixels around a fixed thing that are looked at, besides those that the motion reaches
HIDING = 3  # a place is hidden once held pixels make up one part in this many of it
HIDDEN_SHARE = 1e-5  # what is left of its weight then
SPARE_SHARE = 1e-3  # that every place is given first, so that the others can take over


@dataclass(frozen=True)
class Held:
    """The fixed pixels of a window."""

    mask: Tensor  # (h, w), 0 or 1
    parts: list[Box]  # around them, and around all the pixels that may read them
    frames: tuple[np.ndarray, np.ndarray]  # from the window's corner on

    def change(self, kernels: AlignedKernels, t: float, top: int = 0) -> None:
        """A fixed pixel reads its own place, and no other reads it. The kernels start at the window's row `top`."""
        height, width = kernels.taps.shape[2:]
        for part in self.parts:
            box = common_part(part, moved(whole(height, width), 0, top))
            if not is_empty(box):
                self._change_box(kernels.within(moved(box, 0, -top)), t, box)

    def _change_box(self, kernels: AlignedKernels, t: float, box: Box) -> None:
        origin, both = self.mask.new_tensor([[box[1].start, box[0].start]]), self.mask.expand(1, 2, 1, -1, -1)
        under = sample(both, kernels.offsets.contiguous(), origin, "bilinear")[0][:, :, :, 0]
        y, x = under.amax((0, 1, 2)).nonzero(as_tuple=True)
        uncovered = (1 - HIDING * under[..., y, x]).clamp_min(HIDDEN_SHARE)
        shares = (kernels.shares[..., y, x] + SPARE_SHARE) * uncovered
        kernels.shares[..., y, x] = shares / shares.sum((1, 2), keepdim=True)

        y, x = self.mask[box].nonzero(as_tuple=True)
        own = np.stack([frame[box][y.cpu().numpy(), x.cpu().numpy()].T for frame in self.frames])
        kernels.offsets[..., y, x] = 0
        kernels.samples[..., y, x] = torch.from_numpy(own).to(shares)[None, :, None]
        kernels.shares[..., y, x] = shares.new_tensor([1 - t, t]).view(2, 1, 1) / 2
        kernels.taps[..., y, x] = 0
        kernels.taps[:, CENTRE_TAP, y, x] = 1


# From a window's (2, h, w) motion at full size, its fixed pixels.
FindHeld = Callable[[Tensor], Held | None]


def find_held(
    outlines: Outlines, first: np.ndarray, last: np.ndarray, left: int, top: int, motion: Tensor
) -> Held | None:
    """In the window at `left` and `top`, whose (2, h, w) motion from the first frame to the last is given."""
    frames = first[top:, left:], last[top:, left:]
    motion = motion[:, : frames[0].shape[0], : frames[0].shape[1]]
    outline, near = outlines.proven(motion, left, top)
    if not near.any():
        return None
    mask, parts, window = np.zeros_like(near), [], whole(*near.shape)
    for box in _boxes_around(near):
        box = common_part(box, window)
        reach = motion[:, *box].abs().max().nan_to_num(0, 0)
        part = common_part(on_grid(grown(box, CONTEXT + int(reach)), CELL), window)
        pixels, around = to_tensor(frames[0][part], frames[1][part], motion.device), motion[:, *part].contiguous()
        speed = around[:, ::2, ::2].abs().sum(0, keepdim=True).div_(2)
        pinned = find_stillness(pixels[None, :, :3], around[None], speed[None]).pinned[0, 0] > 0.5
        mask[part] |= near[part] & (pinned.cpu().numpy() | outline[part])
        parts.append(part)
    return Held(torch.from_numpy(mask).to(motion), parts, frames)


def _boxes_around(mask: np.ndarray) -> Iterator[Box]:
    """One for each group of the mask's pixels. Groups whose contexts would overlap count as one."""
    step = CELL // 2  # the mask has no finer parts
    cells = cv2.dilate(mask[::step, ::step].astype(np.uint8), np.ones((3, 2 * CONTEXT // step + 1), np.uint8))
    for left, top, width, height, _ in step * cv2.connectedComponentsWithStats(cells)[2][1:]:
        yield slice(top, top + height), slice(left, left + width)
