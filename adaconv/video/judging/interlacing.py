"""Judging interlacing from the pictures, since flags are often wrong.

Weave one field of a frame with the other field of the frame before, or after. In progressive video
the two ways of doing so comb alike, and both more than the frame itself. In interlaced video one way
joins fields that are as close in time as the frame's own, so it combs no more than the frame does.
Hard telecine shows the same sign on the frames that mix two film frames.
"""

from collections import deque
from dataclasses import dataclass

import cv2
import numpy as np

FEWEST_ROWS = 16


@dataclass(frozen=True)
class InterlaceLimits:
    columns: int = 96  # sampled across the frame; every row is kept
    motion: float = 0.12  # extra combing, as a share of the frame's own, below which a frame says nothing
    balance: float = 0.3  # the lesser weave's extra combing over the greater's: near 1 progressive, near 0 not
    noise: float = 0.05  # squared grey levels a pixel
    change: float = 4.0  # grey levels that mark a pixel as moving
    field_contrast: float = 1.6  # under 1 in progressive pictures, and 1 in pure noise
    window: int = 12  # telling frames in a row, of which `window_votes` combed ones condemn the file
    window_votes: int = 4
    short_share: float = 0.15  # of all telling frames; this many combed ones condemn the file too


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
