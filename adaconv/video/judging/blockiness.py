"""How plainly the blocks of heavy compression show in a frame."""

import cv2
import numpy as np

MACROBLOCK = 16  # pixels a side; compression's blocks of 8 and 4 repeat within it
ROW_STEP = 21  # rows between those in which horizontal steps are measured; they fall on every place within a block
STRIPS = 16  # upright strips in which vertical steps are measured, which spares reading the whole plane
STRIP_WIDTH = 4  # pixels
STRONGEST = 4  # grey levels; a larger step between two pixels is an edge of the picture, and counts as this
STEP_FLOOR = 0.005  # grey levels


def blockiness(luma: np.ndarray, bits: int = 8) -> float:
    """From 0, where neighbouring pixels differ alike all over a block, to 1, where they differ only at its edges.

    The plane must not have been rescaled, but it may have been cropped.
    """
    if min(luma.shape) < STRIPS * STRIP_WIDTH:
        return 0.0
    height, width = luma.shape
    rows = luma[::ROW_STEP]
    strips = luma[:, : width - width % STRIPS].reshape(height, STRIPS, -1)[..., :STRIP_WIDTH].reshape(height, -1)
    across = _unevenness(cv2.absdiff(rows[:, 1:], rows[:, :-1]), 0, bits)
    down = _unevenness(cv2.absdiff(strips[1:], strips[:-1]), 1, bits)
    return (across + down) / 2


def _unevenness(steps: np.ndarray, along: int, bits: int) -> float:
    """Of the steps' means along an axis, from one place in a block to another."""
    level = 1 << (bits - 8)
    means = cv2.reduce(np.minimum(steps, STRONGEST * level), along, cv2.REDUCE_AVG, dtype=cv2.CV_32F).ravel()
    by_place = means[: len(means) // MACROBLOCK * MACROBLOCK].reshape(-1, MACROBLOCK).mean(0) / level + STEP_FLOOR
    return float(1 - by_place.min() / by_place.max())
