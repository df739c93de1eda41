"""From a timeline's spans to the output's pictures, several at a time."""

from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Executor, Future
from fractions import Fraction
from functools import lru_cache
from itertools import chain

import numpy as np

from adaconv.model.inference.interpolator import Between, Interpolator, premultiply, unpremultiply
from adaconv.model.inference.threads import prefetch, thread_pool
from adaconv.model.inference.ticks import NEAR, Ticks
from adaconv.video.colour_path import ColourPath
from adaconv.video.timeline import Span


class Renderer:
    def __init__(
        self, colour: ColourPath, interpolator: Interpolator, ticks: Ticks, longest: Fraction, *, compare: bool
    ) -> None:
        """Across a span of over `longest` seconds, the picture is held and then moves."""
        self._interpolator, self._ticks, self._longest, self._compare = interpolator, ticks, longest, compare
        self._rgb = lru_cache(2)(colour.to_rgb)  # the end of one span is the start of the next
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

    def _plan(
        self, span: Span, pool: Executor, on_cut: Callable[[Fraction], None]
    ) -> Iterator[tuple[np.ndarray | Future[np.ndarray], np.ndarray]]:
        """Each of the span's frames, with the original that is showing then."""
        count = self._ticks.count_before(span.end.time)
        if span.cut and count >= max(1, self._planned):  # earlier spans only lead in
            on_cut(span.end.time)
        if not (numbers := range(self._planned, count)):
            return iter(())
        self._planned = count
        held, moving = span.cut or span.start.data is span.end.data, min(span.end.time - span.start.time, self._longest)
        times = [0 if held else float(1 - (span.end.time - self._ticks[number]) / moving) for number in numbers]
        first, last = self._rgb(span.start.data), self._rgb(span.end.data)
        if any(NEAR <= t <= 1 - NEAR for t in times):
            between = pool.submit(self._between, first, last)

        def paint(t: float) -> np.ndarray:
            return between.result()(t)

        return (
            (first, first) if t < NEAR else (last, last) if t > 1 - NEAR else (pool.submit(paint, t), first)
            for t in times
        )

    def _between(self, first: np.ndarray, last: np.ndarray) -> Between:
        at = self._interpolator.between(premultiply(first), premultiply(last))
        return lambda t: unpremultiply(at(t))
