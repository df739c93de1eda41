"""The size that a video's frames are cut at, and the one that they are judged at."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np
from av.video.reformatter import VideoReformatter

from adaconv.dataset.settings import NATIVE, SHORT_SIDE
from adaconv.video.pixels.orientation import Orientation
from adaconv.video.pixels.picture import THUMBNAIL_STEP, Picture, rescaled
from adaconv.video.reading.decoding import Frame
from adaconv.video.reading.opening import VideoInfo, scaled_size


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
    def of(cls, info: VideoInfo, short_side: int | str, *, stretched: bool) -> "Framing":
        """A `stretched` frame is 16:9 whatever its own shape, unless it keeps its own size."""

        def size_at(lines: int) -> tuple[int, int]:
            return (2 * round(lines * 8 / 9), lines) if stretched else scaled_size(info, lines)

        source = (info.orientation, (info.width, info.height))
        if short_side == NATIVE:
            width, height = info.display_size
            return cls((round(width), round(height)), scaled_size(info, SHORT_SIDE), *source)
        return cls(size_at(int(short_side)), size_at(SHORT_SIDE), *source)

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


class HeldFrame:
    """A frame of a group. One that lies between the sample's own keeps only its thumbnail, which bounds the memory."""

    def __init__(self, frame: Frame, framing: Framing) -> None:
        self.index: int = frame.index
        self.time: Fraction = frame.time
        self.damaged, self.clip = frame.damaged, frame.clip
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
