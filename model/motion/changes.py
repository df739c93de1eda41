"""Where two frames differ. Elsewhere they need no motion."""

import cv2
import numpy as np

from adaconv.model.motion.boxes import Box
from adaconv.model.motion.frames import derived, to_bytes

NOISE = 2  # levels; a pixel that changes by no more has not changed


def changed_part(first: np.ndarray, last: np.ndarray) -> Box | None:
    """The smallest box that holds every change between two frames from 0 to 1."""
    change = change_between(first, last)
    rows = np.flatnonzero(change.max((1, 2)) > NOISE)
    if not len(rows):
        return None
    columns = np.flatnonzero(change.max(0).max(1) > NOISE)
    return slice(int(rows[0]), int(rows[-1]) + 1), slice(int(columns[0]), int(columns[-1]) + 1)


def change_between(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """In 8-bit levels, for each channel."""
    return cv2.absdiff(derived(first, to_bytes), derived(last, to_bytes))
