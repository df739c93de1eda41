"""Finding interlacing in video that was resized afterwards, so that its combs are no longer one line high.

Each row is then a mix of the two fields, in shares that swing down the picture as a wave. The wave is the same in every
frame and column. So how far a row's fine detail leans towards the next frame, and away from the one before, adds up
over a video to a sine, whatever the resizing made of its frequency. In progressive video it adds up to nothing.
"""

from dataclasses import dataclass

import cv2
import numpy as np

FEWEST_ROWS = 64
PEAK_REACH = 8  # frequencies to either side; a peak is above them all, so the flank of a stronger one is none
BLOCK = 16  # rows; compression leaves faint waves at the multiples of one cycle a block


@dataclass(frozen=True)
class CombLimits:
    columns: int = 96  # sampled across the frame; every row is kept
    blur: float = 2.0  # rows; what a Gaussian of this width removes is the fine detail
    noise: float = 4.0  # squared grey levels
    strong_change: float = 18.0  # grey levels, beyond which a pixel's change earns it no more weight
    lowest_frequency: float = 0.08  # cycles a row: interlaced video that was enlarged six times
    prominence: float = 5.5  # the wave's amplitude over the median of those around it
    faintest: float = 0.001  # the wave's amplitude, as a share of the change from the frame before to the next
    faintest_on_blocks: float = 0.007  # the same, at the frequencies of compression's blocks
    window: int = 40  # frames that are judged together


class CombWatch:
    """Takes unscaled luma planes in threes, from anywhere in one video."""

    def __init__(self, limits: CombLimits) -> None:
        self._limits = limits
        self._rows: list[np.ndarray] = []  # for each frame of this window: (2, rows), its leaning and its change
        self.period: float | None = None  # in rows, of the combs, once they are found

    def add(self, before: np.ndarray, frame: np.ndarray, after: np.ndarray, *, bits: int) -> None:
        if not before.shape == frame.shape == after.shape or len(frame) < FEWEST_ROWS:
            return
        if self._rows and self._rows[0].shape[1] != len(frame):
            self.finish()
        limits = self._limits
        size = (min(limits.columns, frame.shape[1]), len(frame))
        before, frame, after = (
            cv2.resize(plane, size, interpolation=cv2.INTER_NEAREST) * np.float32(2.0 ** (8 - bits))
            for plane in (before, frame, after)
        )
        change = self._blurred(after - before)
        detail = frame - self._blurred(frame)
        weights = change / (self._blurred(detail * detail) + limits.noise + np.square(change / limits.strong_change))
        self._rows.append(np.stack([np.einsum("yx,yx->y", weights, image) for image in (detail, change)]))
        if len(self._rows) == limits.window:
            self.finish()

    def finish(self) -> None:
        """Judge the frames that have come since the last time."""
        if self._rows:
            leaning, change = np.sum(self._rows, axis=0)
            self.period = self.period or _period(leaning, change, self._limits)
            self._rows = []

    def _blurred(self, image: np.ndarray) -> np.ndarray:
        return cv2.GaussianBlur(image, (1, 0), 0, sigmaY=self._limits.blur)


def _period(leaning: np.ndarray, change: np.ndarray, limits: CombLimits) -> float | None:
    if not change.any():
        return None
    # Rows that hardly move count for more than their change, since a wave shows only over many rows.
    nearby_change = cv2.GaussianBlur(change[:, None], (1, 0), 0, sigmaY=3 * limits.blur)[:, 0]
    weights = 1 / np.sqrt(nearby_change + change.mean() / 10)
    rows = len(leaning)
    frequencies = np.fft.rfftfreq(2 * rows)
    amplitudes = np.abs(np.fft.rfft(leaning * weights, 2 * rows)) / (change @ weights)

    from_blocks = np.abs(frequencies - np.rint(frequencies * BLOCK) / BLOCK)
    faintest = np.where(from_blocks < 1.5 / rows, limits.faintest_on_blocks, limits.faintest)
    reach = rows // 8
    mirrored = np.pad(amplitudes, reach, "reflect")
    neighbours = np.lib.stride_tricks.sliding_window_view(mirrored, 2 * reach + 1)
    is_peak = amplitudes >= neighbours[:, reach - PEAK_REACH : reach + PEAK_REACH + 1].max(1)
    for at in np.flatnonzero(is_peak & (frequencies > limits.lowest_frequency) & (amplitudes > faintest)):
        if amplitudes[at] > limits.prominence * np.median(neighbours[at]):
            return float(1 / frequencies[at])
    return None
