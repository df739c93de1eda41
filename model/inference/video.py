"""Interpolating a whole video: a higher frame rate, or slow motion."""

from collections.abc import Generator, Iterator
from concurrent.futures import Executor, Future
from contextlib import closing
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache
from itertools import chain
from os import PathLike
from pathlib import Path

import numpy as np

from adaconv.console import log, progress
from adaconv.errors import AdaconvError, UnusableVideo, require
from adaconv.files import refuse_input
from adaconv.model.inference.interpolator import Interpolator
from adaconv.model.inference.options import VideoOptions
from adaconv.model.inference.threads import prefetch, thread_pool
from adaconv.video.encoding import ColourPath, Target, check_container, video_writer
from adaconv.video.reading import Video, open_video
from adaconv.video.timeline import Span, spans

LONGEST_MOVE = Fraction(1, 2)  # seconds; across a longer gap the picture is held, then moves
NEAR = 0.02  # of a span; this close to an original frame, that frame is used


@dataclass(frozen=True)
class VideoResult:
    frames: int
    rate: Fraction
    cuts: int


def interpolate_video(
    source: str | PathLike[str],
    out: str | PathLike[str],
    options: VideoOptions | None = None,
    *,
    interpolator: Interpolator | None = None,
) -> VideoResult:
    """Write `source` to `out` at a higher frame rate or slowed down, streaming in constant memory.

    Returns the output's frame count and rate, and the cuts found. Raises `AdaconvError` if the source is no
    video, or `out` exists or has an unknown format.
    """
    source, out, options = Path(source), Path(out), options or VideoOptions()
    require(source.is_file(), f"{source} does not exist, or is not a file; check the path")
    refuse_input(out, source)
    require(options.overwrite or not out.exists(), f"{out} exists; add --overwrite to replace it")
    try:
        with open_video(source, threads=0) as video:
            check_container(out)
            return _retime(source, video, out, options, interpolator or Interpolator())
    except UnusableVideo as verdict:
        raise AdaconvError(f"cannot interpolate {source}: {verdict}; give one video, or two images") from None


def _retime(source: Path, video: Video, out: Path, options: VideoOptions, interpolator: Interpolator) -> VideoResult:
    info, first = video.info, next(video.frames)
    video = replace(video, frames=chain([first], video.frames))
    if info.has_alpha:
        log.warning("The output has no transparency")
    slow = Fraction(options.slow or 1).limit_denominator(1000)
    rate = options.rate or info.rate * (1 if options.slow else options.factor or 2)
    target = Target(
        path=out, rate=rate, start=first.time, slow=slow, keep_sound=options.sound != "drop", crf=options.crf
    )
    colour = ColourPath.of(first.data, info.orientation)
    tick, longest = 1 / (rate * slow), max(LONGEST_MOVE, 3 / info.rate)  # in the source's seconds
    painter = _Painter(colour, interpolator, tick, longest)
    frames = 0
    with (
        video_writer(source, info, colour, target) as write,
        progress("Interpolating", float(info.frames / info.rate / tick) or None) as bar,
        closing(painter.pictures(spans(video, deinterlace=options.deinterlace))) as pictures,
    ):
        for frames, picture in enumerate(pictures, 1):
            write(picture)
            bar.update(frames, note=f"{frames:,} frames")
    return VideoResult(frames, rate, painter.cuts - 1)  # the last span is the end, not a cut


class _Painter:
    """The output's frames, `tick` seconds of the source apart."""

    def __init__(self, colour: ColourPath, interpolator: Interpolator, tick: Fraction, longest: Fraction) -> None:
        self._interpolator, self._tick, self._longest = interpolator, tick, longest
        self._rgb = lru_cache(2)(colour.to_rgb)  # the end of one span is the start of the next
        self._workers = interpolator.frames_at_once(*colour.size)
        self._planned = self.cuts = 0

    def pictures(self, timeline: Iterator[Span]) -> Generator[np.ndarray, None, None]:
        """A span's motion is asked for well before its frames, so that no thread waits for it."""
        with thread_pool(self._workers) as pool:
            plans = prefetch((self._plan(span, pool) for span in timeline), self._workers - 1)
            for picture in prefetch(chain.from_iterable(plans), 2 * self._workers):
                yield picture if isinstance(picture, np.ndarray) else picture.result()

    def _plan(self, span: Span, pool: Executor) -> Iterator[np.ndarray | Future[np.ndarray]]:
        ticks = range(self._planned, max(1, -((self._tick * Fraction(NEAR) - span.end.time) // self._tick)))
        self._planned += len(ticks)
        self.cuts += span.cut
        moving = min(span.end.time - span.start.time, self._longest)
        times = [0 if span.cut else float(1 - (span.end.time - k * self._tick) / moving) for k in ticks]
        if not times:
            return iter(())
        first, last = self._rgb(span.start.data), self._rgb(span.end.data)
        if any(NEAR <= t <= 1 - NEAR for t in times):
            between = pool.submit(self._interpolator.between, first, last)

        def paint(t: float) -> np.ndarray:
            return between.result()(t)

        return (first if t < NEAR else last if t > 1 - NEAR else pool.submit(paint, t) for t in times)
