"""Where two frames differ. Elsewhere they need no motion."""

import cv2
import numpy as np

from adaconv.model.motion.boxes import Box
from adaconv.model.motion.frames import to_bytes
from adaconv.model.motion.pairs import Pair

NOISE = 2  # levels; a pixel that changes by no more has not changed


def changed_part(pair: Pair) -> Box | None:
    """The smallest box that holds every change between the frames."""
    change = change_between(pair)
    rows = np.flatnonzero(change.max((1, 2)) > NOISE)
    if not len(rows):
        return None
    columns = np.flatnonzero(change.max(0).max(1) > NOISE)
    return slice(int(rows[0]), int(rows[-1]) + 1), slice(int(columns[0]), int(columns[-1]) + 1)


def change_between(pair: Pair) -> np.ndarray:
    """In 8-bit levels, for each channel."""
    return cv2.absdiff(*pair.derived(to_bytes))
