"""The rule for captions and logos: hold them still, where the flow would drag them along with the picture.

A pixel that is alike in both frames, and that the motion cannot explain, may be a caption. It may as well be background
that a fast thing crosses between the frames, and holding that would punch a hole in the thing. So pixels are held only
near an outline that proves a caption.

Such an outline is an edge in both frames, with an unchanged pixel on one side and a changed one on the other. Still
background has none: where a thing passes in front of it, the edge is in one frame only. Moving texture has a few by
chance, so it takes many of them close together to prove anything.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import cv2
import numpy as np
import torch
from torch import Tensor

from adaconv.model.ops.frames import Between, Box, Make, Pair, common_part, grown, on_grid, to_grey, whole
from adaconv.model.ops.motion import find_fixed_pixels
from adaconv.model.ops.tensors import to_tensor

UNEXPLAINED = 16  # grey levels; the motion does not explain a pixel if it leads to one that differs by more

USUAL_SIDE = 360  # pixels; in a frame whose short side is longer, the lengths and counts below grow in proportion
EDGE_WIDTH = 2  # pixels between the two that are compared across an edge
WINDOW = 25  # pixels, the side of the square in which pixels of outline are counted
SURROUNDINGS = 100  # pixels, the side of the square in which exactly unchanged pixels are counted
FAINT_REACH = 40  # pixels; a faint outline counts only this near to a proven caption
INSIDE_REACH = 7  # pixels by which the held area is widened, so that it covers the inside of a solid logo

# A caption is proven by a number of outline pixels in one `WINDOW`. Lower numbers hold more captions still, and also
# more things that do move.
PROOF_IF_UNEXPLAINED = 34  # pixels that the motion does not explain
PROOF_IF_LASTING = 12  # pixels that the motion does not explain, and that have stood still for several frames
PROOF_IF_EXACT = 70  # exactly unchanged pixels; the motion may explain them, since it can stick to a caption
PROOF_OF_ANOTHER = 20  # unexplained or exactly unchanged pixels, in a frame that already has a proven caption
PROOF_OF_FAINT = 3  # unexplained or exactly unchanged pixels, within `FAINT_REACH` of a proven caption

# An exactly unchanged pixel proves nothing if over this share of those around it are too, as in a burnt-out sky.
LARGEST_EXACT_SHARE = 0.2
FEWEST_EARLIER = 2  # frames before the pair that are needed to tell whether a pixel has stood still for long

PART_MULTIPLE = 16  # pixels; parts of the frame are taken on this grid
CONTEXT = 48  # pixels around a caption that are looked at, besides those that the motion reaches


def hold_captions(make: Make, pair: Pair) -> Between:
    """Which outlines are a caption's depends on the network's own motion, so the network calls `find_held` later."""
    return make(with_outlines(pair))


def with_outlines(pair: Pair) -> Pair:
    """With the masks of `Outlines.now` and `Outlines.lasting`, from the frames and any before them in a video."""
    from adaconv.model.rules.outlines import outline_of  # it imports Numba, which other families start without

    greys = [np.ascontiguousarray(grey) for grey in pair.earlier]
    greys += pair.derived(to_grey)
    width = round(EDGE_WIDTH * _scale_of(pair))
    steps = [outline_of(before, after, width) for before, after in pairwise(greys)]
    outlines, unchanged = zip(*steps, strict=True)
    now, lasting = outlines[-1], np.zeros_like(outlines[-1])
    if len(steps) > FEWEST_EARLIER:
        lasting = reduce(np.logical_or, outlines) & reduce(np.logical_and, unchanged)
    if np.count_nonzero(now | lasting) < PROOF_IF_LASTING:
        return pair
    return pair._replace(outlines=(now, lasting))


def _scale_of(pair: Pair) -> float:
    return max(1.0, min(pair.size) / USUAL_SIDE)


@dataclass(frozen=True)
class Outlines:
    """The pixels that may lie on a caption's outline, and the evidence for each."""

    greys: tuple[np.ndarray, np.ndarray]  # of the two frames
    ys: np.ndarray
    xs: np.ndarray
    now: np.ndarray  # this pair shows it on an outline
    lasting: np.ndarray  # any of the last few pairs does, and it is unchanged through them all
    exact: np.ndarray  # it is exactly unchanged, where little else is
    scale: float  # the frame's short side over `USUAL_SIDE`, and at least 1

    @classmethod
    def of(cls, pair: Pair) -> "Outlines":
        """Of a pair that `with_outlines` has marked."""
        now, lasting = pair.outlines
        ys, xs = np.divmod(np.flatnonzero(now | lasting), now.shape[1])
        first, last = pair.derived(to_grey)
        scale = _scale_of(pair)
        equal, side = first == last, round(SURROUNDINGS * scale)
        exact = equal[ys, xs] & (_count(equal, side)[ys, xs] <= LARGEST_EXACT_SHARE * side**2)
        return cls((first, last), ys, xs, now[ys, xs], lasting[ys, xs], exact, scale)

    def proven(self, motion: Tensor, left: int, top: int) -> tuple[np.ndarray, np.ndarray]:
        """Masks of the window whose (2, h, w) motion is given: credible outline, and what is near a proven one."""
        (height, width), ys, xs = motion.shape[1:], self.ys - top, self.xs - left
        (inside,) = np.nonzero((ys >= 0) & (ys < height) & (xs >= 0) & (xs < width))
        unexplained = inside[self._is_unexplained(inside, motion[:, ys[inside], xs[inside]].numpy())]
        exact = inside[self.exact[inside]]
        credible = np.union1d(unexplained, exact)

        def mask_of(which: np.ndarray) -> np.ndarray:
            mask = np.zeros((height, width), bool)
            mask[ys[which], xs[which]] = True
            return mask

        def crowded(which: np.ndarray, count: int) -> np.ndarray:
            if len(which) < count * self.scale**2:
                return np.zeros((height, width), bool)
            return _count(mask_of(which), round(WINDOW * self.scale)) >= count * self.scale**2

        near = crowded(unexplained[self.now[unexplained]], PROOF_IF_UNEXPLAINED)
        near |= crowded(unexplained[self.lasting[unexplained]], PROOF_IF_LASTING)
        near |= crowded(exact[self.now[exact]], PROOF_IF_EXACT)
        if near.any():
            near |= crowded(credible, PROOF_OF_ANOTHER)
            faint = crowded(credible, PROOF_OF_FAINT) & _grown(near, FAINT_REACH * self.scale)
            near = _grown(faint, INSIDE_REACH * self.scale)
        return mask_of(credible), near

    def _is_unexplained(self, which: np.ndarray, motion: np.ndarray) -> np.ndarray:
        """Whether each pixel's (2, n) motion leads to another grey inside the other frame, both ways."""
        (first, last), ys, xs = self.greys, self.ys[which], self.xs[which]
        (height, width), unexplained = first.shape, np.ones(len(which), bool)
        for own, other, sign in ((first, last, 1), (last, first, -1)):
            x, y = np.rint([xs, ys] + sign * motion)
            unexplained &= (x >= 0) & (x < width) & (y >= 0) & (y < height)
            x, y = (np.where(unexplained, place, 0).astype(int) for place in (x, y))
            unexplained &= abs(other[y, x].astype(int) - own[ys, xs]) > UNEXPLAINED
        return unexplained


def _count(mask: np.ndarray, window: int) -> np.ndarray:
    return cv2.boxFilter(mask.view(np.uint8), cv2.CV_32F, (window, window), normalize=False)


def _grown(mask: np.ndarray, reach: float) -> np.ndarray:
    return _count(mask, 2 * round(reach) + 1) > 0.5


@dataclass(frozen=True)
class HeldPixels:
    """The fixed pixels of a window."""

    mask: Tensor  # (h, w), 0 or 1
    parts: list[Box]  # around them, and around all the pixels that may read them
    frames: tuple[np.ndarray, np.ndarray]  # from the window's corner on


# From a window's (2, h, w) motion at full size, which is on the CPU, its fixed pixels.
FindHeld = Callable[[Tensor], HeldPixels | None]


def find_held(
    outlines: Outlines, first: np.ndarray, last: np.ndarray, left: int, top: int, motion: Tensor
) -> HeldPixels | None:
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
        part = common_part(on_grid(grown(box, CONTEXT + int(reach)), PART_MULTIPLE), window)
        pixels, around = to_tensor(frames[0][part], frames[1][part]), motion[:, *part].contiguous()
        speed = around[:, ::2, ::2].abs().sum(0, keepdim=True).div_(2)
        pinned = find_fixed_pixels(pixels[None, :, :3], around[None], speed[None]).pinned[0, 0] > 0.5
        mask[part] |= near[part] & (pinned.numpy() | outline[part])
        parts.append(part)
    return HeldPixels(torch.from_numpy(mask).to(motion), parts, frames)


def _boxes_around(mask: np.ndarray) -> Iterator[Box]:
    """One for each group of the mask's pixels. Groups whose contexts would overlap count as one."""
    step = PART_MULTIPLE // 2  # the mask has no finer parts
    cells = cv2.dilate(mask[::step, ::step].astype(np.uint8), np.ones((3, 2 * CONTEXT // step + 1), np.uint8))
    for left, top, width, height, _ in step * cv2.connectedComponentsWithStats(cells)[2][1:]:
        yield slice(top, top + height), slice(left, left + width)
