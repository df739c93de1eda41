"""From a timeline's spans to the output's pictures, several at a time. Times are seconds from the source's first frame.

A frame is hundreds of short operations, and threads that share each one spend much of their time waiting for one
another. A frame for each thread keeps them all busy.
"""

import math
from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from fractions import Fraction
from itertools import accumulate, chain
from typing import NamedTuple

import numpy as np

from adaconv.console import log
from adaconv.model.inference.adapters import EARLIER_FRAMES, FrameAdapter
from adaconv.model.inference.interpolator import thread_pool
from adaconv.system import prefetch
from adaconv.video.reading.decoding import Frame
from adaconv.video.reading.timeline import Span
from adaconv.video.writing.stores import OutputFrame

NEAR = Fraction(1, 50)  # share of the time between two originals; a frame this close to one of them is that one

# Seconds before a pair's end, within which earlier frames are passed on with it. A job that goes on after a stop reads
# this much again, and so makes the same frames.
LOOK_BACK = Fraction(1)


@dataclass(frozen=True)
class EvenTimestamps:
    start: Fraction
    interval: Fraction
    end: Fraction | None

    def __getitem__(self, index: int) -> Fraction:
        return self.start + index * self.interval

    def count_before(self, time: Fraction) -> int:
        if time <= self.start:
            return 0
        until = min(time, self.end) if self.end else time
        return max(1, math.ceil((until - self.start) / self.interval - NEAR))


@dataclass(frozen=True)
class ListedTimestamps:
    times: list[Fraction]
    end: Fraction | None

    def __getitem__(self, index: int) -> Fraction:
        return self.times[index]

    def count_before(self, time: Fraction) -> int:
        return bisect_left(self.times, min(time, self.end) if self.end else time)


Timestamps = EvenTimestamps | ListedTimestamps


def split_delays(delays: list[Fraction], parts: int, shortest: Fraction) -> list[Fraction]:
    """The times that divide each frame of an animation into equal parts, as far as none is under `shortest`."""
    counts = [max(1, min(parts, delay // shortest)) for delay in delays]
    if fewer := sum(count < parts for count in counts):
        log.warning(
            "%d frames are split into fewer than %d, to keep the duration: browsers slow down shorter delays",
            fewer,
            parts,
        )
    starts = accumulate(delays, initial=Fraction(0))
    return [
        start + delay * i / count
        for start, delay, count in zip(starts, delays, counts, strict=False)
        for i in range(count)
    ]


class _Planned(NamedTuple):
    picture: OutputFrame | Future[OutputFrame]
    original: OutputFrame  # that is showing at its time


class Renderer:
    def __init__(
        self, adapter: FrameAdapter, workers: int, timestamps: Timestamps, longest: Fraction, *, compare: bool
    ) -> None:
        """Across a span of over `longest` seconds, the picture is held and then moves."""
        self._adapter, self._workers = adapter, workers
        self._timestamps, self._longest, self._compare = timestamps, longest, compare
        self._recent: deque[Frame] = deque(maxlen=EARLIER_FRAMES)
        self._planned = 0
        self.end = Fraction(0)  # of the spans so far

    def pictures(
        self, timeline: Iterator[Span], first: int, on_cut: Callable[[Fraction], None]
    ) -> Generator[OutputFrame, None, None]:
        """From frame number `first` on. A span's motion is asked for well before its frames, so no thread waits."""
        self._planned = first
        with thread_pool(self._workers) as pool:
            plans = prefetch((self._plan(span, pool, on_cut) for span in self._until_end(timeline)), self._workers - 1)
            for picture, original in prefetch(chain.from_iterable(plans), 2 * self._workers - 1):
                made = picture.result() if isinstance(picture, Future) else picture
                yield np.hstack([np.asarray(original), np.asarray(made)]) if self._compare else made

    def _until_end(self, timeline: Iterator[Span]) -> Iterator[Span]:
        for span in timeline:
            self.end = min(span.end.time, self._timestamps.end or span.end.time)
            yield span
            if self.end == self._timestamps.end:
                return

    def _plan(self, span: Span, pool: Executor, on_cut: Callable[[Fraction], None]) -> Iterator[_Planned]:
        """Each of the span's frames."""
        earlier = [frame for frame in self._recent if span.end.time - frame.time <= LOOK_BACK]
        self._recent.append(span.start)
        count = self._timestamps.count_before(span.end.time)
        if span.cut and count >= max(1, self._planned):  # earlier spans only lead in
            on_cut(span.end.time)
        numbers = range(self._planned, count)
        if not numbers:
            return iter(())
        self._planned = count
        times = [self._time_in(span, self._timestamps[number]) for number in numbers]
        prepared = self._adapter.prepare(span.start, span.end, earlier)
        first, last = self._adapter.original(span.start), self._adapter.original(span.end)
        if any(NEAR <= t <= 1 - NEAR for t in times):
            between = pool.submit(prepared)

        def frame_at(t: float) -> _Planned:
            if t < NEAR:
                return _Planned(first, first)
            if t > 1 - NEAR:
                return _Planned(last, last)
            return _Planned(pool.submit(lambda: between.result()(t)), first)

        return map(frame_at, times)  # lazily, so that a long span does not start all its frames at once

    def _time_in(self, span: Span, timestamp: Fraction) -> float:
        """1 at the span's end. It is 0 or less for as long as the first picture is held."""
        if span.cut or span.start.data is span.end.data:
            return 0
        moving = min(span.end.time - span.start.time, self._longest)
        return float(1 - (span.end.time - timestamp) / moving)
