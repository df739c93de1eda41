"""What a network is given: two frames, and whatever a video knows about them."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from adaconv.model.motion.boxes import Box, whole

T = TypeVar("T")
# A function from a time between 0 and 1 to a float32 (height, width, channels) frame.
Between = Callable[[float], np.ndarray]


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
        return Pair(self.first.part(box), self.last.part(box), tuple(grey[box] for grey in self.earlier))
