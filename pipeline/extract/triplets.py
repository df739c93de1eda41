"""Grouping frames into triplets, and the guards that keep only those with a true middle frame."""

from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from adaconv.video.continuity import Step, is_cut, is_repeat, measure_step
from adaconv.video.picture import THUMBNAIL_STEP, Picture
from adaconv.video.reading import Frame, Video

UNEVEN = 0.2  # largest difference between the two intervals, as a share of their mean
BAR_LEVEL = 8  # full-range grey at or under which a line may be a black bar


@dataclass(frozen=True)
class Triplet:
    frames: tuple[Frame, ...]
    pictures: tuple[Picture, ...]

    @property
    def index(self) -> int:
        return self.frames[0].index

    def cut(self, x: int, y: int, size: int) -> np.ndarray:
        """The (3, size, size, 3) patches whose top-left corner is (x, y)."""
        return np.stack([picture.patch(x, y, size, size) for picture in self.pictures])


def group(video: Video, size: tuple[int, int]) -> Iterator[Triplet]:
    """Frames 0 to 2, 3 to 5 and so on: no frame is in two triplets."""
    for frames in zip(*[video.frames] * 3, strict=False):
        yield Triplet(frames, tuple(Picture(frame.data, video.info.orientation, size) for frame in frames))


class TripletFilter:
    """Judges the triplets of one video, in order."""

    def __init__(self, codec: str) -> None:
        self._may_be_soft_telecine = codec == "mpeg2video"
        self._previous: Step | None = None  # the larger step of the triplet before

    def check(self, triplet: Triplet) -> tuple[str, np.ndarray]:
        """Why the triplet must go, or "", and its thumbnail flow from first frame to last."""
        first, middle, last = (picture.thumbnail for picture in triplet.pictures)
        steps = measure_step(first, middle), measure_step(middle, last)
        small, large = sorted(steps, key=lambda step: step.difference)
        previous, self._previous = self._previous, large
        if any(frame.damaged for frame in triplet.frames):
            reason = "damaged frame"
        elif is_repeat(small, large):
            # Stillness and then a jump is a cut, unless the video was moving that fast all along.
            reason = "cut" if is_cut(large, previous or large) else "repeated frame"
        elif self._is_uneven(*(float(frame.time) for frame in triplet.frames)):
            reason = "uneven timestamps"
        else:
            reason = "cut" if is_cut(large, small) or is_cut(small, large) else ""
        return reason, steps[0].flow + steps[1].flow

    def _is_uneven(self, first: float, middle: float, last: float) -> bool:
        short, long = sorted((middle - first, last - middle))
        # Soft telecine shows evenly spaced film frames for three fields and two in turn.
        if self._may_be_soft_telecine and abs(short - 2 / 59.94) < 0.002 and abs(long - 3 / 59.94) < 0.002:
            return False
        return short <= 0 or long - short > UNEVEN * (long + short) / 2


def picture_area(triplet: Triplet) -> tuple[int, int, int, int]:
    """Left, top, right and bottom of the part of the frame that is not black bars."""
    width, height = triplet.pictures[0].size
    lit = cv2.max(triplet.pictures[0].thumbnail, triplet.pictures[2].thumbnail) > BAR_LEVEL
    if lit[[0, -1]].all() and lit[:, [0, -1]].all():
        return 0, 0, width, height
    left, right = _span(lit.mean(axis=0), width)
    top, bottom = _span(lit.mean(axis=1), height)
    return left, top, right, bottom


def _span(lit_share: np.ndarray, length: int) -> tuple[int, int]:
    """Where the picture starts and ends along one axis, given how much of each line is lit."""
    lines = np.flatnonzero(lit_share > 0.02)
    if not len(lines):
        return 0, 0
    before, after = int(lines[0]), len(lit_share) - 1 - int(lines[-1])
    widest = max(before, after)
    # Bars come in equal pairs, so one that holds a subtitle or a logo is as wide as the other.
    if widest and lit_share[:widest].mean() < 0.3 > lit_share[-widest:].mean() and 3 * widest < len(lit_share):
        before = after = widest
    # The first lit line of a thumbnail may be partly bar.
    start, end = ((bar + 1) * THUMBNAIL_STEP + 2 if bar else 0 for bar in (before, after))
    return start, length - end
