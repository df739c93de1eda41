"""A video's frames as mining sees them: the size that they are cut at, their black bars, and their groups.

A sample is cut from one group, and is judged by each triplet of frames in a row within it.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np
from av.video.reformatter import VideoReformatter

from adaconv.dataset.manifest import Ranges
from adaconv.dataset.settings import FIT, MAX_FRAME_GAP, NATIVE, SHORT_SIDE, DatasetSettings, SampleShape
from adaconv.pipeline.cluster.sandbox import heartbeat
from adaconv.pipeline.extract.thresholds import AutoGap, BarLimits, Thresholds
from adaconv.pipeline.extract.timing import Timing, camera_timing
from adaconv.video.judging.continuity import Step, measure_step
from adaconv.video.judging.interlacing import looks_interlaced
from adaconv.video.pixels.orientation import Orientation
from adaconv.video.pixels.picture import THUMBNAIL_STEP, Picture, rescaled
from adaconv.video.reading.decoding import Frame, VideoInfo, scaled_size

TIME_SLACK = 0.001  # seconds; lists and containers both round times to milliseconds


class Box(NamedTuple):
    """A patch's place in a frame, in pixels."""

    x: int
    y: int
    width: int
    height: int

    def shrunk(self, scale: float) -> "Box":
        """Its place in a picture that many times smaller. It keeps at least one pixel."""
        left, top = int(self.x / scale), int(self.y / scale)
        right, bottom = int((self.x + self.width) / scale), int((self.y + self.height) / scale)
        return Box(left, top, max(1, right - left), max(1, bottom - top))

    def cut(self, pictures: Sequence[Picture]) -> np.ndarray:
        """The (frames, height, width, 3) patches."""
        patches = np.empty((len(pictures), self.height, self.width, 3), np.uint8)
        for patch, picture in zip(patches, pictures, strict=True):
            patch[:] = picture.patch(*self)
        return patches

    def of(self, image: np.ndarray) -> np.ndarray:
        return image[self.y : self.y + self.height, self.x : self.x + self.width]


@dataclass(frozen=True)
class Framing:
    """Cuts, repeats and fades are always judged at 720 lines, for which their thresholds were measured."""

    size: tuple[int, int]  # upright width and height
    judged_size: tuple[int, int]
    orientation: Orientation
    source_size: tuple[int, int]  # as stored
    _scaler: VideoReformatter = field(default_factory=VideoReformatter)  # it keeps its filters from frame to frame

    @classmethod
    def of(cls, info: VideoInfo, settings: DatasetSettings, *, stretched: bool) -> "Framing":
        """A `stretched` frame is 16:9 whatever its own shape, unless it keeps its own size."""

        def size_at(lines: int) -> tuple[int, int]:
            return (2 * round(lines * 8 / 9), lines) if stretched else scaled_size(info, lines)

        source = (info.orientation, (info.width, info.height))
        if settings.short_side == NATIVE:
            width, height = info.display_size
            return cls((round(width), round(height)), scaled_size(info, SHORT_SIDE), *source)
        if settings.short_side == FIT:
            size = _just_holding(settings.shape, *((16, 9) if stretched else info.display_size))
            return cls(size, size_at(SHORT_SIDE), *source)
        return cls(size_at(settings.lines), size_at(SHORT_SIDE), *source)

    @property
    def thumbnail_step(self) -> float:
        """Pixels of the frame for each of a thumbnail."""
        return THUMBNAIL_STEP * min(self.size) / min(self.judged_size)

    def judged(self, frame: Frame) -> Picture:
        return Picture(frame.data, self.orientation, self.judged_size)

    def picture(self, frame: Frame) -> Picture:
        """A small one is rescaled whole, since its patches cover much of it; a large one only where they lie."""
        data = frame.data
        if min(self.size) < SHORT_SIDE:
            stored_size = self.size[::-1] if self.orientation.transpose else self.size
            data = rescaled(data, stored_size, self._scaler)
        return Picture(data, self.orientation, self.size)


def _just_holding(shape: SampleShape, width: float, height: float) -> tuple[int, int]:
    """The smallest size in these proportions, with even sides, that holds a patch."""
    scale = max(shape.width / width, shape.height / height)
    return 2 * math.ceil(round(width * scale) / 2), 2 * math.ceil(round(height * scale) / 2)


class HeldFrame:
    """A frame of a group. One that lies between the sample's own keeps only its thumbnail, which bounds the memory."""

    def __init__(self, frame: Frame, framing: Framing) -> None:
        self.index: int = frame.index
        self.time: Fraction = frame.time
        self.damaged, self.clip = frame.damaged, frame.clip
        self.range_number = 0  # which of the video's ranges it lies in
        self._frame, self.framing = frame, framing
        self.judged = framing.judged(frame)

    @cached_property
    def thumbnail(self) -> np.ndarray:
        return self.judged.thumbnail

    @cached_property
    def picture(self) -> Picture:
        return self.judged if self.framing.size == self.framing.judged_size else self.framing.picture(self._frame)

    def keep_only_thumbnail(self) -> None:
        self.thumbnail = self.judged.thumbnail
        del self._frame, self.judged


class Area(NamedTuple):
    """A part of the frame, in pixels. `right` and `bottom` lie just outside it."""

    left: int
    top: int
    right: int
    bottom: int

    def holds(self, width: int, height: int) -> bool:
        return self.right - self.left >= width and self.bottom - self.top >= height


def picture_area(first: np.ndarray, last: np.ndarray, framing: Framing, limits: BarLimits) -> Area:
    """From two thumbnails, the part of the frame that is not black bars."""
    width, height = framing.size
    lit = cv2.max(first, last) > limits.level
    if lit[[0, -1]].all() and lit[:, [0, -1]].all():  # all four edges
        return Area(0, 0, width, height)
    left, right = _between_bars(lit.mean(axis=0), width, framing.thumbnail_step, limits)
    top, bottom = _between_bars(lit.mean(axis=1), height, framing.thumbnail_step, limits)
    return Area(left, top, right, bottom)


def _between_bars(lit_share: np.ndarray, length: int, step: float, limits: BarLimits) -> tuple[int, int]:
    """Where the picture starts and ends along one axis, given how much of each line of the thumbnail is lit."""
    lines = np.flatnonzero(lit_share > limits.picture_lit)
    if not len(lines):
        return 0, 0
    before = int(lines[0])
    after = len(lit_share) - 1 - int(lines[-1])
    widest = max(before, after)
    # Bars come in equal pairs, so one that holds a subtitle or a logo is as wide as the other.
    if widest and 3 * widest < len(lit_share):
        both_are_dark = lit_share[:widest].mean() < limits.bar_lit and lit_share[-widest:].mean() < limits.bar_lit
        if both_are_dark:
            before = after = widest
    return _bar_pixels(before, step, limits.margin), length - _bar_pixels(after, step, limits.margin)


def _bar_pixels(lines: int, step: float, margin: int) -> int:
    """The width to leave out for a bar of so many thumbnail lines. The first lit line may be partly bar too."""
    if not lines:
        return 0
    return math.ceil((lines + 1) * step) + margin


@dataclass(frozen=True)
class FrameGroup:
    """A sample's frames, which are `gap` apart, and those that lie between them."""

    span: tuple[HeldFrame, ...]
    gap: int
    codec: str
    thresholds: Thresholds
    step_before: Step | None = None  # the larger step of the last triplet before it

    @property
    def framing(self) -> Framing:
        return self.span[0].framing

    @property
    def frames(self) -> tuple[HeldFrame, ...]:
        return self.span[:: self.gap]

    @property
    def triplets(self) -> list["Triplet"]:
        return [Triplet(self, start) for start in range(len(self.frames) - 2)]

    @property
    def of_short_clips(self) -> bool:
        return self.span[0].clip is not None

    @cached_property
    def steps(self) -> list[Step]:
        return self.steps_between(self.frames)

    @cached_property
    def picture_area(self) -> Area:
        """The part of the frame that is black bars in no triplet."""
        ends = zip(self.frames, self.frames[2:], strict=False)
        areas = [
            picture_area(first.thumbnail, last.thumbnail, self.framing, self.thresholds.bars) for first, last in ends
        ]
        lefts, tops, rights, bottoms = zip(*areas, strict=True)
        return Area(max(lefts), max(tops), min(rights), min(bottoms))

    def steps_between(self, frames: Sequence[HeldFrame]) -> list[Step]:
        limits = self.thresholds.continuity
        return [measure_step(before.thumbnail, after.thumbnail, limits) for before, after in pairwise(frames)]


@dataclass(frozen=True)
class Triplet:
    group: FrameGroup
    start: int  # the place of its first frame among the sample's

    @property
    def span(self) -> tuple[HeldFrame, ...]:
        """Its three frames, and those between them."""
        return self.group.span[self.start * self.gap : (self.start + 2) * self.gap + 1]

    @property
    def gap(self) -> int:
        return self.group.gap

    @property
    def thresholds(self) -> Thresholds:
        return self.group.thresholds

    @property
    def pictures(self) -> list[Picture]:
        return [frame.picture for frame in self.span[:: self.gap]]

    @property
    def steps(self) -> list[Step]:
        """First to middle, and middle to last."""
        return self.group.steps[self.start : self.start + 2]

    @property
    def steps_by_size(self) -> list[Step]:
        """The smaller, and the larger."""
        return sorted(self.steps, key=lambda step: step.difference)

    @property
    def larger_step(self) -> Step:
        return self.steps_by_size[-1]

    @property
    def step_before(self) -> Step | None:
        return self.group.steps[self.start - 1] if self.start else self.group.step_before

    @cached_property
    def coarse_flow(self) -> np.ndarray:
        """From the first thumbnail to the last."""
        return self.steps[0].flow + self.steps[1].flow

    @cached_property
    def timing(self) -> Timing:
        limits, (first, second) = self.thresholds.timing, self.steps
        return camera_timing(first.flow, second.flow, self.group.framing.thumbnail_step, limits) if limits else Timing()

    def looks_interlaced(self) -> bool | None:
        """Judged on its first three frames in a row, whatever the gap. None if too little moves to tell."""
        return looks_interlaced(*(frame.judged.luma for frame in self.span[:3]), limits=self.thresholds.interlacing)


def within(frames: Iterable[HeldFrame], ranges: Ranges) -> Iterator[HeldFrame]:
    """Those from the start of a range up to its end, which is no part of it. It reads no further than the last."""
    ranges = ranges or ((-math.inf, None),)
    number, origin = 0, None
    for frame in frames:
        origin = frame.time if origin is None else origin
        time = float(frame.time - origin) + TIME_SLACK
        while time >= (ranges[number][1] or math.inf):
            number += 1
            if number == len(ranges):
                return
        if time >= ranges[number][0]:
            frame.range_number = number
            yield frame
        else:
            heartbeat()


def group(
    frames: Iterable[HeldFrame], info: VideoInfo, count: int, gap: int | str, thresholds: Thresholds
) -> Iterator[FrameGroup]:
    """Groups of `count`, so that no frame is in two: for triplets with a gap of 1, frames 0 to 2, 3 to 5 and so on."""
    current_gap = gap if isinstance(gap, int) else 1
    speeds: deque[float] = deque(maxlen=thresholds.auto_gap.memory)
    span: list[HeldFrame] = []
    step_before = None
    for frame in frames:
        if span and span[0].clip != frame.clip:
            span = []
        may_show_combing = len(span) < 3 or frame.clip is not None
        if len(span) % current_gap and not may_show_combing:
            frame.keep_only_thumbnail()
        span.append(frame)
        if len(span) <= (count - 1) * current_gap:
            continue
        found = FrameGroup(tuple(span), current_gap, info.codec, thresholds, step_before)
        yield found
        span = []
        step_before = found.triplets[-1].larger_step
        if gap == "auto" and not found.of_short_clips:
            speeds.append(max(map(_speed, found.triplets)))
            current_gap = _gap_for(speeds, info, thresholds.auto_gap)


def _speed(triplet: Triplet) -> float:
    """Pixels that the fast parts would move, first frame to last, with a gap of 1."""
    lengths = np.hypot(*triplet.coarse_flow[::2, ::2].reshape(-1, 2).T)
    fast = float(np.percentile(lengths, triplet.thresholds.auto_gap.fast_percentile))
    return triplet.group.framing.thumbnail_step * fast / triplet.gap


def _gap_for(speeds: Sequence[float], info: VideoInfo, auto: AutoGap) -> int:
    widest = min(MAX_FRAME_GAP, max(auto.always_allowed, round(info.rate * auto.longest)))
    speed = np.mean(speeds) + 1e-3  # never zero
    return int(np.clip(auto.flow / speed, 1, widest))
