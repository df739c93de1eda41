"""The compiled loop of `captions.py`: edges that stay where they are, while the picture beside them changes."""

import cv2
import numpy as np

from adaconv.model.ops.jit import compiled, inner

CONTRAST = 30  # grey levels; a larger step between two nearby pixels is an edge
FIXED_CHANGE = 5  # grey levels by which compression may change a pixel that is fixed on the screen
CHANGED = 8  # grey levels; an edge's moving side must change by this, plus twice the change of its fixed side


def outline_of(first: np.ndarray, last: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Of two grey frames: the fixed side of each edge that hides a change, and all the unchanged pixels."""
    outline, change = np.zeros(first.shape, bool), cv2.absdiff(first, last)
    _mark_outline(first, last, change, width, outline)
    return outline, change <= FIXED_CHANGE


@compiled
def _mark_outline(first: np.ndarray, last: np.ndarray, change: np.ndarray, width: int, outline: np.ndarray) -> None:
    rows, columns = first.shape
    for y in range(rows):
        for down, across in ((0, width), (0, -width), (width, 0), (-width, 0)):
            if not 0 <= y + down < rows or abs(across) >= columns:
                continue
            # Whole rows, and no branch, so that the loop is vectorised.
            here = slice(max(0, -across), columns - max(0, across))
            there = slice(max(0, across), columns - max(0, -across))
            a, other_a, b, other_b = first[y, here], first[y + down, there], last[y, here], last[y + down, there]
            own, other, marks = change[y, here], change[y + down, there], outline[y, here]
            for x in range(len(marks)):
                edge = (_distance(a[x], other_a[x]) > CONTRAST) & (_distance(b[x], other_b[x]) > CONTRAST)
                marks[x] |= edge & (own[x] <= FIXED_CHANGE) & (other[x] > np.uint8(2 * own[x] + CHANGED))


@inner
def _distance(one: np.uint8, other: np.uint8) -> np.uint8:
    return np.uint8(np.uint8(max(one, other)) - np.uint8(min(one, other)))
