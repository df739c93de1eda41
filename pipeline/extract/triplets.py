"""Grouping frames. A sample is cut from one group, and is judged by each triplet of frames in a row within it."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from adaconv.dataset.settings import MAX_FRAME_GAP
from adaconv.pipeline.extract.bars import Area, picture_area
from adaconv.pipeline.extract.framing import Framing, HeldFrame
from adaconv.pipeline.extract.thresholds import AutoGap, Thresholds
from adaconv.pipeline.extract.timing import Timing, camera_timing
from adaconv.video.judging.continuity import Step, measure_step
from adaconv.video.judging.interlacing import looks_interlaced
from adaconv.video.pixels.picture import Picture
from adaconv.video.reading.opening import VideoInfo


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
