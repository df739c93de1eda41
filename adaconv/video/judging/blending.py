"""Finding frames that a change of rate has mixed from two pictures.

Where the picture moves, a mix of shares f and 1 - f has less detail than its two pictures: less by f(1 - f) times the
energy of their difference. A change of rate repeats its shares every few frames, so the detail dips in a strict rhythm,
which motion blur does not. Compression softens frames in a rhythm too, but of two or four, and mostly where motion
is slow.
"""

from collections import deque
from dataclasses import dataclass

import cv2
import numpy as np

CELL = 8  # thumbnail pixels a side
SPECTRUM = 480  # frames that a stretch is padded to; every rhythm has whole cycles in them
MOTION_FRAMES = 7  # over which a cell's motion is averaged, so that its weight has no rhythm of its own


@dataclass(frozen=True)
class Rhythm:
    frequency: float  # cycles a frame
    depth: float  # the least amplitude of the dips, as a share of the change from frame to frame
    # The least energy of that change, as a share of the detail's; 0.3 is a motion of about 2 px at 720 lines. A slower,
    # steady pan has rhythms of its own, from where the picture falls on the pixels, and a mix of it would do no harm.
    motion: float = 0.3
    unless: "Rhythm | None" = None  # where that one is as deep as it says, compression has made them both


@dataclass(frozen=True)
class BlendLimits:
    rhythms: tuple[Rhythm, ...] = (
        Rhythm(1 / 6, 0.022),  # 25 to 30 fps, 50 to 60
        Rhythm(1 / 5, 0.022),  # 24 to 30, 30 to 25
        Rhythm(1 / 4, 0.042, motion=0.35, unless=Rhythm(1 / 2, 0.15)),  # 30 to 24
        Rhythm(1 / 3, 0.15, motion=0.2),  # 20 to 30
        Rhythm(2 / 5, 0.05, motion=0.12),  # 24 to 60, 30 to 50, 60 to 25
        Rhythm(5 / 12, 0.05, motion=0.12),  # 25 to 60
        Rhythm(1 / 2, 0.6, motion=0.11, unless=Rhythm(1 / 4, 0.06)),  # doubled
    )
    prominence: float = 3.0  # a rhythm's amplitude over the median of those around it
    neighbourhood: float = 0.14  # cycles a frame, to either side, that count as around it
    moving: float = 0.6  # a cell counts half if its change has this share of the energy of its detail
    noise: float = 2.0  # squared grey levels of change that mean nothing
    deepest: float = 0.8  # a deeper dip is a cut or a flash, and counts as this
    stretch: int = 72  # frames that are judged together
    shortest: int = 20  # frames; a shorter video is not judged
    whole_video: float = 1 / 3  # if over this share of its frames lie in blended stretches, all count as blended


BLENDING = BlendLimits()


class BlendDetector:
    """Takes a video's thumbnails one by one, and tells which of its frames lie in blended stretches."""

    def __init__(self, limits: BlendLimits) -> None:
        self._limits = limits
        self._latest: deque[np.ndarray] = deque(maxlen=limits.stretch)
        self._frames = 0
        self._blended: list[bool] = []  # for each stretch

    def add(self, thumbnail: np.ndarray) -> None:
        self._latest.append(thumbnail)
        self._frames += 1
        if self._frames % self._limits.stretch == 0:
            self._blended.append(_is_blended(np.array(self._latest), self._limits))

    def are_blended(self, frames: np.ndarray) -> np.ndarray:
        """For frames by their number, once the video has ended. Its last stretch reaches back into the one before."""
        limits = self._limits
        if self._frames < limits.shortest:
            return np.zeros(frames.shape, bool)
        blended = np.array([*self._blended, _is_blended(np.array(self._latest), limits)])
        lengths = [limits.stretch] * len(self._blended) + [self._frames % limits.stretch]
        return blended[frames // limits.stretch] | (blended @ lengths > limits.whole_video * self._frames)


def _energies(thumbnails: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By cell: the (frames, cells) energy of fine detail, and the (frames - 1, cells) energy of its change."""
    frames, height, width = thumbnails.shape
    brightness = np.array([cv2.mean(one)[0] + 10 for one in thumbnails], np.float32)
    laplacian = cv2.Laplacian(thumbnails.reshape(-1, width), cv2.CV_16S).reshape(thumbnails.shape)
    detail = laplacian * (100 / brightness)[:, None, None]  # so that flicker is no rhythm of detail
    change = np.diff(detail, axis=0)
    down, across = _cell_means(height), _cell_means(width).T
    by_cell = [down @ np.square(images, out=images) @ across for images in (detail, change)]
    return by_cell[0].reshape(frames, -1), by_cell[1].reshape(frames - 1, -1)


def _cell_means(length: int) -> np.ndarray:
    """The (cells, length) matrix that takes each whole cell's mean along one axis. The rim is left out."""
    cells = np.arange(max(1, (length - 2) // CELL))
    return np.equal(cells[:, None], (np.arange(length) - 1) // CELL) / np.float32(CELL)


def _is_blended(thumbnails: np.ndarray, limits: BlendLimits) -> bool:
    dips, motion = _dips(*_energies(thumbnails), limits)
    frequencies = np.fft.rfftfreq(SPECTRUM)
    amplitudes = np.abs(np.fft.rfft(dips, SPECTRUM)) / len(dips)

    def amplitude_of(rhythm: Rhythm) -> float:
        return amplitudes[np.abs(frequencies - rhythm.frequency).argmin()]

    def is_present(rhythm: Rhythm) -> bool:
        if motion < rhythm.motion or (rhythm.unless and amplitude_of(rhythm.unless) > rhythm.unless.depth):
            return False
        around = np.median(amplitudes[np.abs(frequencies - rhythm.frequency) < limits.neighbourhood])
        return amplitude_of(rhythm) > max(rhythm.depth, limits.prominence * around)

    return any(map(is_present, limits.rhythms))


def _dips(detail: np.ndarray, change: np.ndarray, limits: BlendLimits) -> tuple[np.ndarray, float]:
    """For each inner frame, how much less detail its moving cells have than its neighbours', over their change.

    Also the mean of that change over their detail.
    """
    dips = (detail[:-2] + detail[2:]) / 2 - detail[1:-1]
    change = cv2.blur((change[:-1] + change[1:]) / 2, (1, MOTION_FRAMES))
    detail = cv2.blur(detail[1:-1], (1, MOTION_FRAMES))
    motion = np.square(change / (limits.moving * detail + limits.noise))
    weights = motion / (1 + motion) / np.sqrt(change + limits.noise)  # so that no cell outweighs all others
    dip, change, detail = ((values * weights).sum(1) for values in (dips, change, detail))
    shares = (dip / (change + limits.noise / 5)).clip(-limits.deepest, limits.deepest)
    return shares - shares.mean(), float(np.mean(change / (detail + 1e-9)))
