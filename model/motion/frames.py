"""Frames as NumPy has them, channels last, and as the networks do, in planes. And frames that two pairs share."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import cv2
import numpy as np
import torch
from torch import Tensor

from adaconv.model.motion.boxes import Box, whole

T = TypeVar("T")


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


class SharedFrame(np.ndarray):
    """A frame of a video, which ends one pair and starts the next. It remembers what has been worked out from it.

    It is an array so that it can pass through `Interpolator.between`, which programs override. An array that NumPy
    makes from it knows nothing of the video.
    """

    pixels: np.ndarray | None = None  # the same, as a plain array
    memory: dict[Hashable, Any]
    earlier: tuple[np.ndarray, ...] = ()  # `to_grey` of a few frames before it, the latest last

    @classmethod
    def of(cls, pixels: np.ndarray, memory: dict, earlier: tuple[np.ndarray, ...] = ()) -> "SharedFrame":
        frame = pixels.view(cls)
        frame.pixels, frame.memory, frame.earlier = pixels, memory, earlier
        return frame

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False, /) -> Any:
        """Arithmetic on it gives plain arrays and numbers."""
        return array[()] if return_scalar else array


def kept(frame: np.ndarray) -> np.ndarray:
    """In float32, and safe from a caller who reuses the buffer. Nobody writes to a shared frame."""
    is_shared = isinstance(frame, SharedFrame) and frame.pixels is not None
    return frame if is_shared else np.array(frame, np.float32, order="C")


def earlier_greys(frame: np.ndarray) -> tuple[np.ndarray, ...]:
    return frame.earlier if isinstance(frame, SharedFrame) else ()


def derived(frame: np.ndarray, make: Callable[..., T], *arguments: Hashable) -> T:
    """`make(frame, *arguments)`, which a `SharedFrame` computes only once."""
    if not isinstance(frame, SharedFrame) or frame.pixels is None:
        return make(np.asarray(frame), *arguments)
    key = (make, arguments)
    if key not in frame.memory:
        frame.memory[key] = make(frame.pixels, *arguments)
    return frame.memory[key]


def part_of(frame: np.ndarray, box: Box) -> np.ndarray:
    """`frame[box]`, which is shared if the frame is."""
    if not isinstance(frame, SharedFrame) or frame.pixels is None:
        return frame[box]
    if box == whole(*frame.shape[:2]):
        return frame
    memory = frame.memory.setdefault(repr(box), {})
    return SharedFrame.of(frame.pixels[box], memory, tuple(grey[box] for grey in frame.earlier))
