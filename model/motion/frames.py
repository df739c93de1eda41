"""Frames as NumPy has them, channels last. Nothing here needs torch."""

import cv2
import numpy as np


def to_bytes(frame: np.ndarray) -> np.ndarray:
    """uint8, from 0 to 1."""
    return cv2.convertScaleAbs(frame, alpha=255)


def to_grey(frame: np.ndarray) -> np.ndarray:
    """uint8, from a frame from 0 to 1 with RGB first."""
    colours = frame if frame.shape[2] <= 4 else frame[..., :3]  # OpenCV passes over a fourth channel without a copy
    return to_bytes(cv2.cvtColor(colours, cv2.COLOR_RGB2GRAY))


def halve(image: np.ndarray) -> np.ndarray:
    """The mean of each 2x2. An odd side is rounded up."""
    height, width = image.shape[:2]
    return cv2.resize(image, ((width + 1) // 2, (height + 1) // 2), interpolation=cv2.INTER_AREA)


def pad_to_multiple(array: np.ndarray, multiple: int, axes: tuple[int, int] = (0, 1)) -> np.ndarray:
    """Contiguous, with the last row and column repeated until these axes' lengths are multiples."""
    padding = [(0, 0)] * array.ndim
    for axis in axes:
        padding[axis] = (0, -array.shape[axis] % multiple)
    return np.ascontiguousarray(np.pad(array, padding, "edge") if np.any(padding) else array)


def cross_fade(first: np.ndarray, last: np.ndarray, t: float) -> np.ndarray:
    return cv2.addWeighted(first, 1 - t, last, t, 0, dtype=cv2.CV_32F)
