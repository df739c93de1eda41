"""Frames as NumPy has them, channels last: their sizes, boxes, tiles and pairs. Nothing here needs torch."""

import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import cv2
import numpy as np

Box = tuple[slice, slice]  # a rectangle of pixels, as the rows and the columns that take it from an array

T = TypeVar("T")
# A function from a time between 0 and 1 to a float32 (height, width, channels) frame.
Between = Callable[[float], np.ndarray]

FULL_HD_PIXELS = 1920 * 1088  # a 1080p frame, with its height rounded up to a multiple of 16
HALVING_STEPS = 16  # recursion reaches times that are multiples of 1 / this; others take the nearest
UNCHANGED_LEVELS = 2  # levels; a pixel that changes by no more has not changed


def to_bytes(frame: np.ndarray) -> np.ndarray:
    """uint8, from 0 to 1."""
    return cv2.convertScaleAbs(frame, alpha=255)


def to_grey(frame: np.ndarray) -> np.ndarray:
    """uint8, from a frame from 0 to 1 with RGB first."""
    colours = frame if frame.shape[2] <= 4 else frame[..., :3]  # OpenCV passes over a fourth channel without a copy
    return to_bytes(cv2.cvtColor(colours, cv2.COLOR_RGB2GRAY))


def half_size(image: np.ndarray) -> np.ndarray:
    """The mean of each 2x2. An odd side is rounded up."""
    height, width = image.shape[:2]
    return cv2.resize(image, ((width + 1) // 2, (height + 1) // 2), interpolation=cv2.INTER_AREA)


def pad_to_multiple(array: np.ndarray, multiple: int, axes: tuple[int, int] = (0, 1)) -> np.ndarray:
    """Contiguous, with the last row and column repeated until these axes' lengths are multiples."""
    padding = [(0, 0)] * array.ndim
    for axis in axes:
        padding[axis] = (0, -array.shape[axis] % multiple)
    return np.ascontiguousarray(np.pad(array, padding, "edge") if np.any(padding) else array)


def cross_fade(first: np.ndarray, last: np.ndarray, t: float) -> np.ndarray:
    return cv2.addWeighted(first, 1 - t, last, t, 0, dtype=cv2.CV_32F)


def by_halving(midpoint: Callable[[T, T], T], first: T, last: T) -> Callable[[float], T]:
    """The frame at any time, from a model that makes only midpoints: the interval is halved again and again."""
    known = {0: first, HALVING_STEPS: last}
    return lambda t: _frame_at(round(t * HALVING_STEPS), known, midpoint)


def _frame_at(step: int, known: dict[int, T], midpoint: Callable[[T, T], T]) -> T:
    """It is added to `known`, with the frames that it is made from."""
    if step not in known:
        reach = math.gcd(step, HALVING_STEPS)  # steps to the two frames whose midpoint this is
        known[step] = midpoint(_frame_at(step - reach, known, midpoint), _frame_at(step + reach, known, midpoint))
    return known[step]


def with_alpha_apart(
    between: Callable[[np.ndarray, np.ndarray], Between], first: np.ndarray, last: np.ndarray
) -> Between:
    """For a model that takes only RGB. It gets an alpha channel that changes as a grey picture of its own."""
    colours = between(first[..., :3], last[..., :3])
    if first.shape[2] == 3:
        return colours
    if np.array_equal(first[..., 3], last[..., 3]):
        return lambda t: np.dstack([colours(t), first[..., 3]])
    alpha = between(first[..., 3:].repeat(3, 2), last[..., 3:].repeat(3, 2))
    return lambda t: np.dstack([colours(t), alpha(t).mean(2)])


def whole(height: int, width: int) -> Box:
    return slice(0, height), slice(0, width)


def size_of(box: Box) -> tuple[int, int]:
    """Height and width."""
    return box[0].stop - box[0].start, box[1].stop - box[1].start


def moved(box: Box, x: int, y: int) -> Box:
    return slice(box[0].start + y, box[0].stop + y), slice(box[1].start + x, box[1].stop + x)


def grown(box: Box, margin: int) -> Box:
    rows, columns = (slice(side.start - margin, side.stop + margin) for side in box)
    return rows, columns


def scaled(box: Box, factor: float) -> Box:
    rows, columns = (slice(int(factor * side.start), int(factor * side.stop)) for side in box)
    return rows, columns


def on_grid(box: Box, step: int) -> Box:
    """The smallest box around it whose edges are multiples of `step`."""
    rows, columns = (slice(side.start // step * step, round_up(side.stop, step)) for side in box)
    return rows, columns


def common_part(box: Box, other: Box) -> Box:
    """It may be empty."""
    rows, columns = (slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(box, other, strict=True))
    return rows, columns


def is_empty(box: Box) -> bool:
    return min(size_of(box)) <= 0


def round_up(length: int, step: int) -> int:
    return (length + step - 1) // step * step


def split_evenly(length: int, count: int, multiple: int) -> list[range]:
    """Tiles along one axis: at most `count` nearly equal ranges, which cover `length` and begin at multiples."""
    step = round_up(length, count * multiple) // count
    return [range(start, min(start + step, length)) for start in range(0, length, step)]


def box_around(mask: np.ndarray) -> Box:
    """The smallest box that holds all of a (height, width, channels) mask, which must not be empty."""
    rows = np.flatnonzero(mask.any((1, 2)))
    columns = np.flatnonzero(np.any(mask.any(0), axis=1))
    return slice(int(rows[0]), int(rows[-1]) + 1), slice(int(columns[0]), int(columns[-1]) + 1)


class CachedFrame:
    """Pixels that nobody writes to, and what has been worked out from them. In a video, two pairs share one."""

    def __init__(self, pixels: np.ndarray) -> None:
        self.pixels = pixels
        self._cache: dict[Hashable, Any] = {}

    def derived(self, make: Callable[..., T], *arguments: Hashable) -> T:
        """`make(pixels, *arguments)`, computed only once."""
        key = (make, arguments)
        if key not in self._cache:
            self._cache[key] = make(self.pixels, *arguments)
        return self._cache[key]

    def part(self, box: Box) -> "CachedFrame":
        if box == whole(*self.pixels.shape[:2]):
            return self
        return self._cache.setdefault(repr(box), CachedFrame(self.pixels[box]))


class Pair(NamedTuple):
    """The frames are float32 (height, width, channels), from 0 to 1, with RGB first."""

    first: CachedFrame
    last: CachedFrame
    earlier: tuple[np.ndarray, ...] = ()  # in a video, `to_grey` of a few frames before the first, the latest last
    # Masks that the rules leave for the network, where they have to act inside it:
    changed: np.ndarray | None = None  # (height, width, channels): it need make only the box around these
    outlines: tuple[np.ndarray, ...] = ()  # (height, width) each: pixels that may lie on a caption's outline

    @classmethod
    def of(cls, first: np.ndarray, last: np.ndarray, earlier: tuple[np.ndarray, ...] = ()) -> "Pair":
        return cls(CachedFrame(first), CachedFrame(last), earlier)

    @property
    def pixels(self) -> tuple[np.ndarray, np.ndarray]:
        return self.first.pixels, self.last.pixels

    @property
    def size(self) -> tuple[int, int]:
        """Height and width."""
        height, width = self.first.pixels.shape[:2]
        return height, width

    def derived(self, make: Callable[..., T], *arguments: Hashable) -> tuple[T, T]:
        return self.first.derived(make, *arguments), self.last.derived(make, *arguments)

    def part(self, box: Box) -> "Pair":
        return Pair(
            self.first.part(box),
            self.last.part(box),
            earlier=tuple(grey[box] for grey in self.earlier),
            changed=None if self.changed is None else self.changed[box],
            outlines=tuple(mask[box] for mask in self.outlines),
        )


Make = Callable[[Pair], Between]  # a network, with any rules that are around it


def changed_pixels(pair: Pair) -> np.ndarray:
    """A (height, width, channels) mask."""
    return change_between(pair) > UNCHANGED_LEVELS


def change_between(pair: Pair) -> np.ndarray:
    """In 8-bit levels, for each channel."""
    return cv2.absdiff(*pair.derived(to_bytes))
