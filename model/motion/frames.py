"""Frames as NumPy has them, channels last, and as the networks do, in planes."""

import cv2
import numpy as np
import torch
from torch import Tensor


def to_tensor(first: np.ndarray, last: np.ndarray, device: torch.device) -> Tensor:
    """(2, channels, height, width), in float32."""
    planes = np.empty((2, first.shape[2], *first.shape[:2]), np.float32)
    planes[0], planes[1] = first.transpose(2, 0, 1), last.transpose(2, 0, 1)
    return torch.from_numpy(planes).to(device)


def to_array(image: Tensor) -> np.ndarray:
    """(height, width, channels), from (channels, height, width)."""
    planes = image.cpu().numpy()
    return planes.transpose(1, 2, 0) if image.stride(0) == 1 else cv2.merge(list(planes))


def to_bytes(frame: np.ndarray) -> np.ndarray:
    """uint8, from 0 to 1."""
    return cv2.convertScaleAbs(frame, alpha=255)


def to_grey(frame: np.ndarray) -> np.ndarray:
    """uint8, from a frame from 0 to 1 with RGB first."""
    colours = frame if frame.shape[2] <= 4 else frame[..., :3]  # OpenCV passes over a fourth channel without a copy
    return to_bytes(cv2.cvtColor(colours, cv2.COLOR_RGB2GRAY))


def halve(image: np.ndarray) -> np.ndarray:
    """The mean of each 2x2. The sides are even."""
    return cv2.resize(image, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)


def pad_to_multiple(array: np.ndarray, multiple: int, axes: tuple[int, int] = (0, 1)) -> np.ndarray:
    """Contiguous, with the last row and column repeated until these axes' lengths are multiples."""
    padding = [(0, 0)] * array.ndim
    for axis in axes:
        padding[axis] = (0, -array.shape[axis] % multiple)
    return np.ascontiguousarray(np.pad(array, padding, "edge") if np.any(padding) else array)


def cross_fade(first: np.ndarray, last: np.ndarray, t: float) -> np.ndarray:
    return cv2.addWeighted(first, 1 - t, last, t, 0, dtype=cv2.CV_32F)
