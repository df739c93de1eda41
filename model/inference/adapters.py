"""The forms in which a video's frames go to an interpolator, and come back for the output."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from inspect import signature
from pathlib import Path
from typing import Protocol

import av
import numpy as np

from adaconv.model.inference.draft import Draft
from adaconv.model.inference.interpolator import Interpolator, premultiply, unpremultiply
from adaconv.model.ops.frames import Between, CachedFrame, Pair, to_grey
from adaconv.video.pixels.converter import ColourConverter
from adaconv.video.pixels.images import read_like
from adaconv.video.pixels.linear import LogCurve
from adaconv.video.reading.decoding import Frame
from adaconv.video.writing.stores import OutputFrame

EARLIER_FRAMES = 4  # before a pair, that the rules may look at
Prepared = Callable[[], Callable[[float], OutputFrame]]  # it finds the motion, and gives the picture at any time


class FrameAdapter(Protocol):
    def original(self, frame: Frame) -> OutputFrame: ...

    def prepare(self, start: Frame, end: Frame, earlier: Sequence[Frame]) -> Prepared:
        """It is called for each span in order. What it returns may run in any thread, or never."""


class RgbAdapter:
    """Floating-point RGB, which serves any source, interpolator and output."""

    def __init__(self, colour: ColourConverter, interpolator: Interpolator) -> None:
        # The caches do not refer to `self`, so that their frames are freed as soon as a job ends.
        decoded = lru_cache(2)(partial(_decode, colour))  # the end of one span is the start of the next
        self._grey = lru_cache(EARLIER_FRAMES + 1)(lambda data: decoded(data)[1].derived(to_grey))
        self._decoded, self._interpolator = decoded, interpolator

    def original(self, frame: Frame) -> OutputFrame:
        return self._decoded(frame.data)[0]

    def prepare(self, start: Frame, end: Frame, earlier: Sequence[Frame]) -> Prepared:
        greys = [self._grey(frame.data) for frame in (*earlier, start)]  # `start` while it is at hand
        pair = Pair(self._decoded(start.data)[1], self._decoded(end.data)[1], tuple(greys[:-1]))

        def prepared() -> Callable[[float], OutputFrame]:
            between = self._interpolator.between
            takes_context = "context" in signature(between).parameters  # a subclass's may not
            at = between(*pair.pixels, context=pair) if takes_context else between(*pair.pixels)
            return lambda t: unpremultiply(at(t))

        return prepared


def _decode(colour: ColourConverter, data: av.VideoFrame) -> tuple[np.ndarray, CachedFrame]:
    """The frame as the output takes it, and as the interpolator does."""
    rgb = colour.to_rgb(data)
    return rgb, CachedFrame(premultiply(rgb))


class LinearAdapter:
    """From floating-point images to others. The decoded frames are clipped for display, so the files are read again."""

    def __init__(self, interpolator: Interpolator, files: list[Path]) -> None:
        self._interpolator, self._read = interpolator, lru_cache(2)(read_like(files))

    def original(self, frame: Frame) -> OutputFrame:
        return self._read(frame.index)

    def prepare(self, start: Frame, end: Frame, earlier: Sequence[Frame]) -> Prepared:
        return partial(between_linear, self._interpolator, self._read(start.index), self._read(end.index))


def between_linear(interpolator: Interpolator, first: np.ndarray, last: np.ndarray) -> Between:
    curve = LogCurve(first, last)
    at = interpolator.between(curve.apply(first), curve.apply(last))
    return lambda t: curve.undo(at(t))


class CopyingAdapter:
    """For a lossy format, in which an original frame stays as it is only as a copy of its file."""

    def __init__(self, adapter: FrameAdapter, files: list[Path]) -> None:
        self.prepare, self._files = adapter.prepare, files

    def original(self, frame: Frame) -> OutputFrame:
        return self._files[frame.index]


class PlanarAdapter:
    """A draft on the planes that the encoder takes, which spares converting to RGB and back."""

    def __init__(self, colour: ColourConverter) -> None:
        self._colour = colour
        self._planes = lru_cache(2)(colour.to_planes)

    def original(self, frame: Frame) -> OutputFrame:
        return _joined(self._planes(frame.data))

    def prepare(self, start: Frame, end: Frame, earlier: Sequence[Frame]) -> Prepared:
        first, last = self._planes(start.data), self._planes(end.data)

        def prepared() -> Callable[[float], OutputFrame]:
            extra_bits = self._colour.coding.bits - 8
            greys = [(planes[0] >> extra_bits).astype(np.uint8) for planes in (first, last)]
            draft = Draft(greys[0], greys[1])
            brightest = 2**self._colour.coding.bits - 1  # bicubic sampling may overshoot it
            return lambda t: _joined([np.minimum(plane, brightest) for plane in draft.at(t, first, last)])

        return prepared


def _joined(planes: list[np.ndarray]) -> bytes:
    return b"".join(np.ascontiguousarray(plane).data for plane in planes)
