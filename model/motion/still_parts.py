"""The parts of two frames that need no motion: bars around the picture, and whatever has not changed."""

import cv2
import numpy as np

from adaconv.model.motion.boxes import Box
from adaconv.model.motion.frames import derived, to_bytes, to_grey

NOISE = 2  # levels; a pixel that changes by no more has not changed
BAR_RINGING, BAR_NOISE = 12, 1.5  # levels by which compression may change a line of a bar: at most, and in the mean
BAR_TOLERANCE = 5  # grey levels from the bar's own
PLAIN_SHARE = 0.95  # of a bar's innermost line has its grey
PICTURE_SHARE = 0.25  # of the line just beyond it has not
EDGE_WIDTH = 2  # lines over which scaling may have spread that edge
SMALLEST_PICTURE = 32  # pixels a side
LINES_AT_ONCE = 16


def changed_part(first: np.ndarray, last: np.ndarray) -> Box | None:
    """The smallest box that holds every change between two frames from 0 to 1."""
    change = _change(first, last)
    rows = np.flatnonzero(change.max((1, 2)) > NOISE)
    if not len(rows):
        return None
    columns = np.flatnonzero(change.max(0).max(1) > NOISE)
    return slice(int(rows[0]), int(rows[-1]) + 1), slice(int(columns[0]), int(columns[-1]) + 1)


def within_bars(first: np.ndarray, last: np.ndarray) -> Box:
    """The picture, without any letterbox or pillarbox. A bar may have any colour, and may carry text that stays."""
    change = _change(first, last)
    greys = derived(first, to_grey), derived(last, to_grey)
    rows = _between_bars(change, *greys)
    return rows, _between_bars(change[rows].swapaxes(0, 1), greys[0][rows].T, greys[1][rows].T)


def _change(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    return cv2.absdiff(derived(first, to_bytes), derived(last, to_bytes))


def _between_bars(*arrays: np.ndarray) -> slice:
    """Along the first axis of `_bar_width`'s arguments."""
    start, stop = _bar_width(*arrays), len(arrays[0]) - _bar_width(*(array[::-1] for array in arrays))
    return slice(start, stop) if stop - start >= SMALLEST_PICTURE else slice(0, len(arrays[0]))


def _bar_width(change: np.ndarray, first: np.ndarray, last: np.ndarray) -> int:
    """A bar is still, and ends in a plain line that the picture beside it does not continue, in either grey frame."""
    still = _count_still_lines(change[:-EDGE_WIDTH])
    # Further from what moves than this, nothing bleeds into a bar.
    for width in range(still, max(0, still - SMALLEST_PICTURE), -1):
        inner, beyond = (np.stack([first[line], last[line]]) for line in (width - 1, width - 1 + EDGE_WIDTH))
        level = int(np.median(inner[0]))
        is_plain = np.mean(abs(inner.astype(int) - level) <= BAR_TOLERANCE) >= PLAIN_SHARE
        if is_plain and np.mean(abs(beyond.astype(int) - level) > BAR_TOLERANCE, 1).min() >= PICTURE_SHARE:
            return width
    return 0


def _count_still_lines(change: np.ndarray) -> int:
    for start in range(0, len(change), LINES_AT_ONCE):
        lines = change[start : start + LINES_AT_ONCE]
        lines = lines.reshape(len(lines), -1)
        moving = (lines.max(1) > BAR_RINGING) | (lines.sum(1, np.uint32) > BAR_NOISE * lines.shape[1])
        if moving.any():
            return start + int(moving.argmax())
    return len(change)
