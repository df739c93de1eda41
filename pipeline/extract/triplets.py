"""Grouping frames into triplets."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import cv2
import numpy as np

from adaconv.dataset.manifest import FORMAT_VERSION
from adaconv.dataset.settings import MAX_FRAME_GAP
from adaconv.pipeline.extract.timing import Timing, camera_timing
from adaconv.video.judging.continuity import Step, measure_step
from adaconv.video.pixels.picture import THUMBNAIL_STEP, Picture
from adaconv.video.reading.decoding import Frame
from adaconv.video.reading.opening import Video, VideoInfo

AUTO_GAP_FLOW = 10.0  # pixels, first frame to last; `auto` widens the gap while the fastest 5% stay under it
LONGEST_GAP = 1 / 7.5  # seconds; `auto` goes no further, unless that is under 4 frames
SPEED_MEMORY = 4  # triplets whose motion `auto` goes by
BAR_LEVEL = 8  # full-range grey at or under which a line may be a black bar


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
        return cls(tuple(span), tuple(Picture(frame.data, info.orientation, size) for frame in span), info.codec)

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
        return steps_between(self.pictures)

    @property
    def steps_by_size(self) -> list[Step]:
        """The smaller, and the larger."""
        return sorted(self.steps, key=lambda step: step.difference)

    @property
    def of_short_clips(self) -> bool:
        return self.span[0].clip is not None

    @cached_property
    def picture_area(self) -> tuple[int, int, int, int]:
        """Left, top, right and bottom of the part of the frame that is not black bars."""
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
    current, speeds = gap if isinstance(gap, int) else 1, deque[float](maxlen=SPEED_MEMORY)
    widest = min(MAX_FRAME_GAP, max(4, round(video.info.rate * LONGEST_GAP)))
    span: list[Frame] = []
    step_before = None
    for frame in video.frames:
        span = [*span, frame] if span and span[0].clip == frame.clip else [frame]
        if len(span) <= 2 * current:
            continue
        triplet = replace(Triplet.of(span, video.info, size), step_before=step_before, format_version=format_version)
        yield triplet
        span, step_before = [], triplet.steps_by_size[1]
        if gap == "auto" and not triplet.of_short_clips:
            lengths = np.hypot(*triplet.coarse_flow[::2, ::2].reshape(-1, 2).T)
            speeds.append(THUMBNAIL_STEP * float(np.percentile(lengths, 95)) / current)
            current = int(np.clip(AUTO_GAP_FLOW / (np.mean(speeds) + 1e-3), 1, widest))


def _picture_area(triplet: Triplet) -> tuple[int, int, int, int]:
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
