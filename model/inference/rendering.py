"""From a timeline's spans to the output's pictures, several at a time."""

from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Executor, Future
from fractions import Fraction
from functools import lru_cache, partial
from inspect import signature
from itertools import chain
from typing import NamedTuple

import av
import numpy as np

from adaconv.model.inference.interpolator import Between, Interpolator, premultiply, unpremultiply
from adaconv.model.inference.threads import prefetch, thread_pool
from adaconv.model.inference.ticks import NEAR, Ticks
from adaconv.model.motion.frames import to_grey
from adaconv.model.motion.pairs import CachedFrame, Pair
from adaconv.video.pixels.colour_path import ColourPath
from adaconv.video.reading.decoding import Frame
from adaconv.video.reading.timeline import Span

# A pair is shown up to this many earlier frames, from this long before its end. A job that goes on after a stop
# reads so much again, and so makes the same frames.
EARLIER_FRAMES, LOOK_BACK = 4, Fraction(1)


class _Decoded(NamedTuple):
    rgb: np.ndarray
    for_model: CachedFrame  # multiplied by any alpha


class _Planned(NamedTuple):
    picture: np.ndarray | Future[np.ndarray]
    original: np.ndarray  # that is showing at its time


def _decode(colour: ColourPath, data: av.VideoFrame) -> _Decoded:
    rgb = colour.to_rgb(data)
    return _Decoded(rgb, CachedFrame(premultiply(rgb)))


class Renderer:
    def __init__(
        self, colour: ColourPath, interpolator: Interpolator, ticks: Ticks, longest: Fraction, *, compare: bool
    ) -> None:
        """Across a span of over `longest` seconds, the picture is held and then moves."""
        self._interpolator, self._ticks, self._longest, self._compare = interpolator, ticks, longest, compare
        decoded = lru_cache(2)(partial(_decode, colour))  # the end of one span is the start of the next
        self._decoded = decoded
        self._grey = lru_cache(EARLIER_FRAMES + 1)(lambda data: decoded(data).for_model.derived(to_grey))
        self._recent: deque[Frame] = deque(maxlen=EARLIER_FRAMES)
        self._workers = interpolator.frames_at_once(*colour.size)
        self._planned = 0
        self.end = Fraction(0)  # of the spans so far

    def pictures(
        self, timeline: Iterator[Span], first: int, on_cut: Callable[[Fraction], None]
    ) -> Generator[np.ndarray, None, None]:
        """From frame number `first` on. A span's motion is asked for well before its frames, so no thread waits."""
        self._planned = first
        with thread_pool(self._workers) as pool:
            plans = prefetch((self._plan(span, pool, on_cut) for span in self._until_end(timeline)), self._workers - 1)
            for picture, original in prefetch(chain.from_iterable(plans), 2 * self._workers - 1):
                made = picture if isinstance(picture, np.ndarray) else picture.result()
                yield np.hstack([original, made]) if self._compare else made

    def _until_end(self, timeline: Iterator[Span]) -> Iterator[Span]:
        for span in timeline:
            self.end = min(span.end.time, self._ticks.end or span.end.time)
            yield span
            if self.end == self._ticks.end:
                return

    def _plan(self, span: Span, pool: Executor, on_cut: Callable[[Fraction], None]) -> Iterator[_Planned]:
        """Each of the span's frames."""
        earlier = [frame.data for frame in self._recent if span.end.time - frame.time <= LOOK_BACK]
        self._recent.append(span.start)
        count = self._ticks.count_before(span.end.time)
        if span.cut and count >= max(1, self._planned):  # earlier spans only lead in
            on_cut(span.end.time)
        numbers = range(self._planned, count)
        if not numbers:
            return iter(())
        self._planned = count
        times = [self._time_in(span, self._ticks[number]) for number in numbers]
        greys = [self._grey(data) for data in (*earlier, span.start.data)]  # this span's too, while it is at hand
        start, end = self._decoded(span.start.data), self._decoded(span.end.data)
        first, last = start.rgb, end.rgb
        if any(NEAR <= t <= 1 - NEAR for t in times):
            between = pool.submit(self._between, Pair(start.for_model, end.for_model, tuple(greys[:-1])))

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

    def _between(self, pair: Pair) -> Between:
        between = self._interpolator.between
        takes_context = "context" in signature(between).parameters  # a subclass's may not
        at = between(*pair.pixels, context=pair) if takes_context else between(*pair.pixels)
        return lambda t: unpremultiply(at(t))
