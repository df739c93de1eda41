"""Grouping frames into triplets, and the filter that keeps only those with a true middle frame."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, pairwise

import cv2
import numpy as np

from adaconv.dataset.manifest import FORMAT_VERSION
from adaconv.dataset.settings import MAX_FRAME_GAP
from adaconv.pipeline.extract.timing import Timing, camera_timing
from adaconv.video.continuity import Step, is_cut, is_fade, is_repeat, measure_step
from adaconv.video.decoding import Frame
from adaconv.video.picture import THUMBNAIL_STEP, Picture
from adaconv.video.reading import Video, VideoInfo

UNEVEN = 0.2  # largest difference between the two intervals, as a share of their mean
# Seconds of such a difference that stamping each frame within 6 ms of its time can cause. Under it, the middle's
# measured time decides.
JITTER = 0.026
AUTO_GAP_FLOW = (
    10.0  # pixels, first frame to last; `auto` widens the gap while the fastest 5% of the picture stays under it
)
LONGEST_GAP = 1 / 7.5  # seconds; `auto` goes no further, unless that is under 4 frames
SPEED_MEMORY = 4  # triplets whose motion `auto` goes by
BAR_LEVEL = 8  # full-range grey at or under which a line may be a black bar


@dataclass(frozen=True)
class Triplet:
    """Three frames `gap` apart, and those that lie between them."""

    span: tuple[Frame, ...]
    span_pictures: tuple[Picture, ...]

    @classmethod
    def of(cls, span: Sequence[Frame], info: VideoInfo, size: tuple[int, int]) -> "Triplet":
        return cls(tuple(span), tuple(Picture(frame.data, info.orientation, size) for frame in span))

    @property
    def index(self) -> int:
        return self.span[0].index

    @property
    def gap(self) -> int:
        return len(self.span) // 2

    @property
    def pictures(self) -> tuple[Picture, ...]:
        return self.span_pictures[:: self.gap]

    @cached_property
    def steps(self) -> list[Step]:
        """First to middle, and middle to last."""
        return _steps(self.pictures)

    @cached_property
    def coarse_flow(self) -> np.ndarray:
        """From the first thumbnail to the last."""
        return self.steps[0].flow + self.steps[1].flow

    @cached_property
    def timing(self) -> Timing:
        return camera_timing(*(step.flow for step in self.steps))

    def cut(self, x: int, y: int, size: int) -> np.ndarray:
        """The (3, size, size, 3) patches whose top-left corner is (x, y)."""
        return np.stack([picture.patch(x, y, size, size) for picture in self.pictures])


def _steps(pictures: Sequence[Picture]) -> list[Step]:
    return [measure_step(before.thumbnail, after.thumbnail) for before, after in pairwise(pictures)]


def group(video: Video, size: tuple[int, int], gap: int | str = 1) -> Iterator[Triplet]:
    """One triplet after another, so that no frame is in two: with a gap of 1, frames 0 to 2, 3 to 5 and so on."""
    current, speeds = gap if isinstance(gap, int) else 1, deque[float](maxlen=SPEED_MEMORY)
    widest = min(MAX_FRAME_GAP, max(4, round(video.info.rate * LONGEST_GAP)))
    while len(span := list(islice(video.frames, 2 * current + 1))) > 2 * current:
        yield (triplet := Triplet.of(span, video.info, size))
        if gap == "auto":
            lengths = np.hypot(*triplet.coarse_flow[::2, ::2].reshape(-1, 2).T)
            speeds.append(THUMBNAIL_STEP * float(np.percentile(lengths, 95)) / current)
            current = int(np.clip(AUTO_GAP_FLOW / (np.mean(speeds) + 1e-3), 1, widest))


class TripletFilter:
    """Judges the triplets of one video, in order. Older datasets keep the rules that they were built with."""

    def __init__(self, codec: str, format_version: int = FORMAT_VERSION) -> None:
        self._may_be_soft_telecine, self._strict = codec == "mpeg2video", format_version >= 2
        self._jitter = JITTER if format_version >= 3 else 0
        self._previous: Step | None = None  # the larger step of the triplet before

    def check(self, triplet: Triplet) -> str:
        """Why the triplet must go, or ""."""
        small, large = sorted(triplet.steps, key=lambda step: step.difference)
        previous, self._previous = self._previous, large
        if any(frame.damaged for frame in triplet.span):
            return "damaged frame"
        # Codec noise can make a repeat the larger step, where only a small thing moves.
        if is_repeat(small, large) or (self._strict and is_repeat(large, small)):
            # Stillness and then a jump is a cut, unless the video was moving that fast all along.
            return "cut" if is_cut(large, previous or large) else "repeated frame"
        times = [float(frame.time) for frame in triplet.span]
        if any(self._is_uneven(*times[i : i + 3]) for i in range(len(times) - 2)):
            return "uneven timestamps"
        if is_cut(large, small) or is_cut(small, large) or (triplet.gap > 1 and self._skips_a_cut(triplet)):
            return "cut"
        return "fade or dissolve" if self._strict and is_fade(small, large) else ""

    @staticmethod
    def _skips_a_cut(triplet: Triplet) -> bool:
        """A cut or a flash stands out from the typical step, also where repeated frames make some steps nil."""
        steps = sorted(_steps(triplet.span_pictures), key=lambda step: step.residual)
        return is_cut(steps[-1], steps[len(steps) // 2 - (len(steps) <= 4)])

    def _is_uneven(self, first: float, middle: float, last: float) -> bool:
        short, long = sorted((middle - first, last - middle))
        # Soft telecine shows evenly spaced film frames for three fields and two in turn.
        if self._may_be_soft_telecine and abs(short - 2 / 59.94) < 0.002 and abs(long - 3 / 59.94) < 0.002:
            return False
        return short <= 0 or long - short > max(UNEVEN * (long + short) / 2, self._jitter)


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
