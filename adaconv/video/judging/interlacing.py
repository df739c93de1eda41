"""Judging interlacing from the pictures, since flags are often wrong.

Weave one field of a frame with the other field of the frame before, or after. In progressive video
the two ways of doing so comb alike, and both more than the frame itself. In interlaced video one way
joins fields that are as close in time as the frame's own, so it combs no more than the frame does.
Hard telecine shows the same sign on the frames that mix two film frames.

In video that was resized afterwards, the combs are no longer one line high, and `CombDetector` finds them.
Each row is then a mix of the two fields, in shares that swing down the picture as a wave. The wave is the same in every
frame and column. So how far a row's fine detail leans towards the next frame, and away from the one before, adds up
over a video to a sine, whatever the resizing made of its frequency. In progressive video it adds up to nothing.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from adaconv.video.judging.blockiness import MACROBLOCK

FEWEST_ROWS = 16  # in a frame that can be judged

FEWEST_ROWS_RESIZED = 64  # in a frame that can be judged for resized combs
PEAK_REACH = 8  # frequencies to either side; a peak is above them all, so the flank of a stronger one is none


@dataclass(frozen=True)
class InterlaceLimits:
    columns: int = 96  # sampled across the frame; every row is kept
    motion: float = 0.12  # extra combing, as a share of the frame's own, below which a frame says nothing
    balance: float = 0.3  # the lesser weave's extra combing over the greater's: near 1 progressive, near 0 not
    noise: float = 0.05  # squared grey levels a pixel
    change: float = 4.0  # grey levels that mark a pixel as moving
    field_contrast: float = 1.6  # a moving row's difference from the other field over its own; 1 in pure noise
    window: int = 12  # telling frames in a row, of which `window_votes` combed ones condemn the file
    window_votes: int = 4
    short_share: float = 0.15  # of all telling frames; a file with this share combed is interlaced too


INTERLACING = InterlaceLimits()


def bottom_field_lead(before: np.ndarray, frame: np.ndarray, after: np.ndarray) -> float:
    """Above 0 if the bottom field seems to be the earlier one: each top field is then near the next bottom one."""

    def gap(bottom_from: np.ndarray, top_from: np.ndarray) -> float:
        return float(np.square(bottom_from[1:-1:2] - top_from[:-2:2] / 2 - top_from[2::2] / 2).mean())

    return gap(before, frame) + gap(frame, after) - gap(frame, before) - gap(after, frame)


def sampled_columns(plane: np.ndarray, count: int) -> np.ndarray:
    """So many of them, evenly spread, or all. Sampling those again changes nothing."""
    return cv2.resize(plane, (min(count, plane.shape[1]), len(plane)), interpolation=cv2.INTER_NEAREST)


def looks_interlaced(
    before: np.ndarray, frame: np.ndarray, after: np.ndarray, *, limits: InterlaceLimits = INTERLACING
) -> bool | None:
    """The verdict on three consecutive unscaled luma planes, or None when too little moves."""
    if not before.shape == frame.shape == after.shape or len(frame) < FEWEST_ROWS:
        return None
    rows = len(frame) // 2 * 2
    before, frame, after = (
        sampled_columns(plane[:rows], limits.columns).astype(np.float32) for plane in (before, frame, after)
    )
    between = _between_rows(frame, 1)  # each field, at the other field's rows

    def combing(bottom_from: np.ndarray, top_from: np.ndarray) -> float:
        bottom = cv2.norm(between[1::2], bottom_from[3:-2:2], cv2.NORM_L2SQR)
        return bottom + cv2.norm(between[0::2], top_from[2:-2:2], cv2.NORM_L2SQR)

    own = combing(frame, frame)
    noise = limits.noise * frame.size
    # In very fast motion every weave combs alike, but a moving row then differs more from the rows
    # next to it than from those of its own field.
    change = cv2.absdiff(before[2:-2], after[2:-2])
    moving = cv2.compare(change, limits.change, cv2.CMP_GT)  # type: ignore[call-overload]
    across = cv2.norm(between, frame[2:-2], cv2.NORM_L2SQR, moving)
    within = cv2.norm(_between_rows(frame, 2), frame[2:-2], cv2.NORM_L2SQR, moving)
    if across > limits.field_contrast * within + noise:
        return True
    lesser, greater = sorted((combing(before, after) - own, combing(after, before) - own))
    if greater <= limits.motion * own + noise:
        return None
    return lesser < limits.balance * greater


def _between_rows(frame: np.ndarray, distance: int) -> np.ndarray:
    """For each of `frame[2:-2]`, the mean of the rows `distance` above and below it."""
    rows = len(frame) - 4
    return cv2.addWeighted(frame[2 - distance :][:rows], 0.5, frame[2 + distance :][:rows], 0.5, 0)


class InterlaceVotes:
    """Gathers verdicts on single frames from across a file."""

    def __init__(self, limits: InterlaceLimits = INTERLACING) -> None:
        self._limits = limits
        self.telling = 0
        self.combed = 0
        self.certain = False  # some stretch is interlaced, whatever the rest of the file holds
        self._recent: deque[bool] = deque(maxlen=limits.window)

    def add(self, verdict: bool | None) -> None:
        if verdict is not None:
            self.telling += 1
            self.combed += verdict
            self._recent.append(verdict)
            self.certain |= sum(self._recent) >= self._limits.window_votes

    @property
    def interlaced(self) -> bool:
        return self.certain or self.combed >= max(2, self._limits.short_share * self.telling)


@dataclass(frozen=True)
class CombLimits:
    detail_blur: float = 2.0  # rows; what a Gaussian of this width removes is the fine detail
    change_blur: float = 3.0  # rows; the change from frame to frame is taken without its own combs
    noise: float = 4.0  # squared grey levels
    strong_change: float = 18.0  # grey levels, beyond which a pixel's change earns it no more weight
    periods: tuple[float, float] = (2.08, 12.5)  # rows: from combs that are all but unscaled, to six times as high
    prominence: float = 5.5  # the wave's amplitude over the median of those around it
    # The wave's least amplitude for each row of its period, as a share of the change from the frame before to the next.
    faintest: float = 0.0007  # the least that a wave's amplitude times its frequency may be
    faintest_on_blocks: float = 0.002  # replaces `faintest` at the frequencies of compression's blocks
    # An enlarged picture that moves up or down makes a wave too. Its detail then swells in that wave by over this many
    # times the amplitude.
    swelling: float = 25.0  # a wave does not count if the rows' detail has the same one this many times stronger
    drift: float = 30.0  # degrees, by which the wave may move from one frame to the next; scrolling gives 40 or more
    interval: int = 3  # after half a window, it takes one in so many of the frames that it is offered
    window: int = 24  # frames that are judged together
    fewest: int = 4  # frames, under which a window says nothing


class CombDetector:
    """Takes some columns of unscaled luma planes, in threes, from anywhere in one video."""

    def __init__(self, limits: CombLimits) -> None:
        self._limits = limits
        self._window: list[np.ndarray] = []  # each is float32 (3, rows, columns), in 8-bit levels
        self._offered = 0
        self.period: float | None = None  # in rows, of the combs, once they are found

    def add(self, before: np.ndarray, frame: np.ndarray, after: np.ndarray, *, bits: int) -> None:
        self._offered += 1
        if 2 * self._offered > self._limits.window and self._offered % self._limits.interval:
            return
        if not before.shape == frame.shape == after.shape or len(frame) < FEWEST_ROWS_RESIZED:
            return
        if self._window and self._window[0].shape[1] != len(frame):
            self.finish()
        self._window.append(np.stack([before, frame, after]) * np.float32(2.0 ** (8 - bits)))
        if len(self._window) == self._limits.window:
            self.finish()

    def finish(self) -> None:
        """Judge the frames that have come since the last time."""
        window, self._window = self._window, []
        if self.period is None and len(window) >= self._limits.fewest:
            periods = list(_periods(_row_sums(window, self._limits), self._limits))
            if periods and all(_stands_still(window, period, self._limits) for period in periods):
                self.period = periods[0]


def _row_sums(threes: Iterable[Iterable[np.ndarray]], limits: CombLimits) -> np.ndarray:
    """(3, rows): the middle frames' leaning, the change from the first to the last, and the middles' detail."""
    sums = []
    for before, frame, after in threes:
        change = _blurred(after - before, limits.change_blur)
        detail = frame - _blurred(frame, limits.detail_blur)
        squared_change, squared_detail = np.square(change), np.square(detail)
        variance = _blurred(squared_detail, limits.change_blur)
        trust = 1 / cv2.addWeighted(variance, 1, squared_change, limits.strong_change**-2, limits.noise)
        sums.append([np.vecdot(trust, one) for one in (detail * change, squared_change, squared_detail)])
    return np.sum(sums, axis=0)


def _stands_still(window: list[np.ndarray], period: float, limits: CombLimits) -> bool:
    """Lines of text that scroll make waves too, but some of those move with them from each step to the next."""
    waves = []
    for step in (slice(0, 2), slice(1, 3)):
        pairs = [three[step] for three in window]
        leaning, change, _ = _row_sums(((first, (first + last) / 2, last) for first, last in pairs), limits)
        waves.append((leaning * _weights(change, limits)) @ np.exp(2j * np.pi * np.arange(len(leaning)) / period))
    return bool(abs(np.angle(waves[1] * waves[0].conjugate(), deg=True)) < limits.drift)


def _weights(change: np.ndarray, limits: CombLimits) -> np.ndarray:
    """Rows that hardly move count for more than their change, since a wave shows only over many rows."""
    return 1 / np.sqrt(_blurred(change[:, None], 2 * limits.change_blur)[:, 0] + change.mean() / 10 + 1e-9)


def _blurred(image: np.ndarray, rows: float) -> np.ndarray:
    return cv2.GaussianBlur(image, (1, 2 * round(3 * rows) + 1), 0, sigmaY=rows)


def _periods(sums: np.ndarray, limits: CombLimits) -> Iterator[float]:
    leaning, change, detail = sums
    if not (change.any() and detail.any()):
        return
    weights = _weights(change, limits)
    rows = len(leaning)
    frequencies = np.fft.rfftfreq(2 * rows)
    amplitudes = np.abs(np.fft.rfft(leaning * weights, 2 * rows)) / (change @ weights)
    swelling = np.abs(np.fft.rfft(detail, 2 * rows)) / detail.sum()

    # Compression leaves faint waves at the multiples of one cycle a block.
    is_on_blocks = np.abs(frequencies - np.rint(frequencies * MACROBLOCK) / MACROBLOCK) < 1.5 / rows
    is_strong = amplitudes * frequencies > np.where(is_on_blocks, limits.faintest_on_blocks, limits.faintest)
    reach = rows // 8
    neighbours = np.lib.stride_tricks.sliding_window_view(np.pad(amplitudes, reach, "reflect"), 2 * reach + 1)
    is_peak = amplitudes >= neighbours[:, reach - PEAK_REACH : reach + PEAK_REACH + 1].max(1)
    shortest, longest = limits.periods
    for at in np.flatnonzero(is_peak & is_strong & (swelling < limits.swelling * amplitudes)):
        period = float(1 / frequencies[at])
        if shortest < period < longest and amplitudes[at] > limits.prominence * np.median(neighbours[at]):
            yield period
