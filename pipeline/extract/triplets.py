"""Grouping frames into triplets."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np

from adaconv.dataset.manifest import FORMAT_VERSION
from adaconv.dataset.settings import MAX_FRAME_GAP
from adaconv.pipeline.extract.timing import Timing, camera_timing
from adaconv.video.judging.continuity import Step, measure_step
from adaconv.video.pixels.picture import THUMBNAIL_STEP, Picture
from adaconv.video.reading.decoding import Frame
from adaconv.video.reading.opening import Video, VideoInfo

AUTO_GAP_FLOW = 10.0  # pixels, first frame to last; `auto` widens the gap while the fast parts move less than this
FAST_PERCENTILE = 95  # of a frame's flow: the speed of its fast parts
LONGEST_GAP = 1 / 7.5  # seconds; `auto` goes no further, unless that is under `ALWAYS_ALLOWED_GAP`
ALWAYS_ALLOWED_GAP = 4  # frames
SPEED_MEMORY = 4  # triplets whose motion `auto` goes by
BAR_LEVEL = 8  # full-range grey at or under which a line may be a black bar
PICTURE_LIT = 0.02  # share of a line; with more of it lit, the line is picture
BAR_LIT = 0.3  # share of a bar that a subtitle or a logo may light
BAR_MARGIN = 2  # pixels that are left out beside a bar


class Area(NamedTuple):
    """A part of the frame, in pixels. `right` and `bottom` lie just outside it."""

    left: int
    top: int
    right: int
    bottom: int


@dataclass(frozen=True)
class Triplet:
    """Three frames `gap` apart, and those that lie between them."""

    span: tuple[Frame, ...]
    span_pictures: tuple[Picture, ...]
    codec: str
    step_before: Step | None = None  # the larger of the previous triplet's
    format_version: int = FORMAT_VERSION  # of the dataset

    @classmethod
    def of(cls, span: Sequence[Frame], info: VideoInfo, size: tuple[int, int]) -> "Triplet":
        pictures = tuple(Picture(frame.data, info.orientation, size) for frame in span)
        return cls(tuple(span), pictures, info.codec)

    @property
    def index(self) -> int:
        return self.span[0].index

    @property
    def gap(self) -> int:
        return len(self.span) // 2

    @property
    def pictures(self) -> tuple[Picture, ...]:
        return self.span_pictures[:: self.gap]

    @property
    def first_lumas(self) -> list[np.ndarray]:
        """The unscaled luma of the first three frames in a row, whatever the gap. Interlacing is judged on these."""
        return [picture.luma for picture in self.span_pictures[:3]]

    @cached_property
    def steps(self) -> list[Step]:
        """First to middle, and middle to last."""
        return steps_between(self.pictures)

    @property
    def steps_by_size(self) -> list[Step]:
        """The smaller, and the larger."""
        return sorted(self.steps, key=lambda step: step.difference)

    @property
    def larger_step(self) -> Step:
        return self.steps_by_size[-1]

    @property
    def of_short_clips(self) -> bool:
        return self.span[0].clip is not None

    @cached_property
    def picture_area(self) -> Area:
        """The part of the frame that is not black bars."""
        return _picture_area(self)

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


def steps_between(pictures: Sequence[Picture]) -> list[Step]:
    return [measure_step(before.thumbnail, after.thumbnail) for before, after in pairwise(pictures)]


def group(
    video: Video, size: tuple[int, int], gap: int | str = 1, format_version: int = FORMAT_VERSION
) -> Iterator[Triplet]:
    """One triplet after another, so that no frame is in two: with a gap of 1, frames 0 to 2, 3 to 5 and so on."""
    current_gap = gap if isinstance(gap, int) else 1
    speeds: deque[float] = deque(maxlen=SPEED_MEMORY)
    span: list[Frame] = []
    step_before = None
    for frame in video.frames:
        if span and span[0].clip != frame.clip:
            span = []
        span.append(frame)
        if len(span) <= 2 * current_gap:
            continue
        triplet = replace(Triplet.of(span, video.info, size), step_before=step_before, format_version=format_version)
        yield triplet
        span = []
        step_before = triplet.larger_step
        if gap == "auto" and not triplet.of_short_clips:
            speeds.append(_speed(triplet))
            current_gap = _gap_for(speeds, video.info)


def _speed(triplet: Triplet) -> float:
    """Pixels that the fast parts would move, first frame to last, with a gap of 1."""
    lengths = np.hypot(*triplet.coarse_flow[::2, ::2].reshape(-1, 2).T)
    return THUMBNAIL_STEP * float(np.percentile(lengths, FAST_PERCENTILE)) / triplet.gap


def _gap_for(speeds: Sequence[float], info: VideoInfo) -> int:
    widest = min(MAX_FRAME_GAP, max(ALWAYS_ALLOWED_GAP, round(info.rate * LONGEST_GAP)))
    speed = np.mean(speeds) + 1e-3  # never zero
    return int(np.clip(AUTO_GAP_FLOW / speed, 1, widest))


def _picture_area(triplet: Triplet) -> Area:
    width, height = triplet.pictures[0].size
    lit = cv2.max(triplet.pictures[0].thumbnail, triplet.pictures[2].thumbnail) > BAR_LEVEL
    if lit[[0, -1]].all() and lit[:, [0, -1]].all():  # all four edges
        return Area(0, 0, width, height)
    left, right = _between_bars(lit.mean(axis=0), width)
    top, bottom = _between_bars(lit.mean(axis=1), height)
    return Area(left, top, right, bottom)


def _between_bars(lit_share: np.ndarray, length: int) -> tuple[int, int]:
    """Where the picture starts and ends along one axis, given how much of each line of the thumbnail is lit."""
    lines = np.flatnonzero(lit_share > PICTURE_LIT)
    if not len(lines):
        return 0, 0
    before = int(lines[0])
    after = len(lit_share) - 1 - int(lines[-1])
    widest = max(before, after)
    # Bars come in equal pairs, so one that holds a subtitle or a logo is as wide as the other.
    if widest and 3 * widest < len(lit_share):
        both_are_dark = lit_share[:widest].mean() < BAR_LIT and lit_share[-widest:].mean() < BAR_LIT
        if both_are_dark:
            before = after = widest
    return _bar_pixels(before), length - _bar_pixels(after)


def _bar_pixels(lines: int) -> int:
    """The width to leave out for a bar of so many thumbnail lines. The first lit line may be partly bar too."""
    if not lines:
        return 0
    return (lines + 1) * THUMBNAIL_STEP + BAR_MARGIN
