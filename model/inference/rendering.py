"""From a timeline's spans to the output's pictures, several at a time."""

from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Executor, Future
from fractions import Fraction
from itertools import chain
from typing import NamedTuple

import numpy as np

from adaconv.model.inference.media import EARLIER_FRAMES, Medium
from adaconv.model.inference.threads import thread_pool
from adaconv.model.inference.ticks import NEAR, Ticks
from adaconv.prefetching import prefetch
from adaconv.video.reading.decoding import Frame
from adaconv.video.reading.timeline import Span
from adaconv.video.writing.stores import OutputFrame

# Seconds before a pair's end, from which it is shown earlier frames. A job that goes on after a stop reads so much
# again, and so makes the same frames.
LOOK_BACK = Fraction(1)


class _Planned(NamedTuple):
    picture: OutputFrame | Future[OutputFrame]
    original: OutputFrame  # that is showing at its time


class Renderer:
    def __init__(self, medium: Medium, workers: int, ticks: Ticks, longest: Fraction, *, compare: bool) -> None:
        """Across a span of over `longest` seconds, the picture is held and then moves."""
        self._medium, self._workers = medium, workers
        self._ticks, self._longest, self._compare = ticks, longest, compare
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
            self.end = min(span.end.time, self._ticks.end or span.end.time)
            yield span
            if self.end == self._ticks.end:
                return

    def _plan(self, span: Span, pool: Executor, on_cut: Callable[[Fraction], None]) -> Iterator[_Planned]:
        """Each of the span's frames."""
        earlier = [frame for frame in self._recent if span.end.time - frame.time <= LOOK_BACK]
        self._recent.append(span.start)
        count = self._ticks.count_before(span.end.time)
        if span.cut and count >= max(1, self._planned):  # earlier spans only lead in
            on_cut(span.end.time)
        numbers = range(self._planned, count)
        if not numbers:
            return iter(())
        self._planned = count
        times = [self._time_in(span, self._ticks[number]) for number in numbers]
        prepared = self._medium.prepare(span.start, span.end, earlier)
        first, last = self._medium.original(span.start), self._medium.original(span.end)
        if any(NEAR <= t <= 1 - NEAR for t in times):
            between = pool.submit(prepared)

        def frame_at(t: float) -> _Planned:
            if t < NEAR:
                return _Planned(first, first)
            if t > 1 - NEAR:
                return _Planned(last, last)
            return _Planned(pool.submit(lambda: between.result()(t)), first)

        return map(frame_at, times)  # lazily, so that a long span does not start all its frames at once

    def _time_in(self, span: Span, tick: Fraction) -> float:
        """1 at the span's end. It is 0 or less for as long as the first picture is held."""
        if span.cut or span.start.data is span.end.data:
            return 0
        moving = min(span.end.time - span.start.time, self._longest)
        return float(1 - (span.end.time - tick) / moving)
