"""How plainly the blocks of heavy compression show in a frame."""

import cv2
import numpy as np

BLOCK = 16  # pixels a side; blocks of 8 and 4 repeat within it
LINE_STEP = 13  # only every so many rows and columns are looked at; they fall on every place within a block
STRONGEST = 4  # grey levels; a larger step between two pixels is an edge of the picture, and counts as this
NOISE = 0.005  # grey levels


def blockiness(luma: np.ndarray, bits: int = 8) -> float:
    """From 0, where neighbouring pixels differ alike all over a block, to 1, where they differ only at its edges.

    The plane must not have been rescaled, but it may have been cropped.
    """
    if min(luma.shape) <= 2 * BLOCK:
        return 0.0
    height, width = luma.shape
    columns = cv2.resize(luma, (width // LINE_STEP, height), interpolation=cv2.INTER_NEAREST)
    return (_down(cv2.transpose(luma[::LINE_STEP]), bits) + _down(columns, bits)) / 2


def _down(lines: np.ndarray, bits: int) -> float:
    level = 1 << (bits - 8)
    steps = np.minimum(cv2.absdiff(lines[1:], lines[:-1]), STRONGEST * level)
    by_row = cv2.reduce(steps, 1, cv2.REDUCE_AVG, dtype=cv2.CV_32F)[: len(steps) // BLOCK * BLOCK]
    by_place = by_row.reshape(-1, BLOCK).mean(0) / level + NOISE
    return float(1 - by_place.min() / by_place.max())
