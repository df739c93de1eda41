"""Telling a frame in which only a small thing has moved from a repeat. A thumbnail shows neither change."""

import cv2
import numpy as np

from adaconv.video.pixels.picture import Picture

CELL = 16  # pixels a side
NOISE = 20.0  # grey levels by which compression may change a repeated picture in one place
NOISE_PERCENTILE = 95  # of the cells' changes: what compression does to many places, as at a key frame
NOISE_MARGIN = 4  # times that, which is allowed on top of `NOISE`


def has_small_motion(before: Picture, after: Picture) -> bool:
    """Whether some 2x2 pixels change by far more than the rest of the picture."""
    if before.luma.shape != after.luma.shape:
        return False
    first, last = (picture.luma * np.float32(2.0 ** (8 - picture.coding.bits)) for picture in (before, after))
    change = np.abs(cv2.blur(last - first, (2, 2)))
    by_cell = cv2.dilate(change, np.ones((CELL, CELL), np.uint8), anchor=(0, 0))[::CELL, ::CELL]
    return bool(by_cell.max() > NOISE + NOISE_MARGIN * np.percentile(by_cell, NOISE_PERCENTILE))
