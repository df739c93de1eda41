"""`--quality draft`: frames from one quick optical flow, with no network. Nothing here needs torch."""

from collections.abc import Sequence

import cv2
import numpy as np

from adaconv.model.inference.options import InferenceOptions
from adaconv.model.ops.frames import FULL_HD_PIXELS, Between, Pair, half_size, to_grey
from adaconv.video.pixels.flow import SMALLEST_SIDE, FlowSearch, dis_flow, positions, warp

PIXELS_AT_ONCE = 2 * FULL_HD_PIXELS  # in all the frames that threads make; it bounds the memory

SEARCH = FlowSearch(finest_scale=0, stride=4)  # with refinement it takes half as long again, for 0.1 dB
LARGEST_PIXELS = 480 * 270  # of the images in which the flow is found; frames are halved until they fit
DEPTHS = {"uint8": cv2.CV_8U, "uint16": cv2.CV_16U, "float32": cv2.CV_32F}


class DraftBackend:
    """What an `Interpolator` has in a network's place."""

    def __init__(self, options: InferenceOptions) -> None:
        self._options = options

    def between(self, pair: Pair) -> Between:
        draft = Draft(*pair.derived(to_grey))
        first, last = pair.pixels
        return lambda t: draft.at(t, [first], [last])[0]

    def identity(self) -> str:
        return str(self._options)

    def frames_at_once(self, pixels: int) -> int:
        return min(cv2.getNumThreads(), PIXELS_AT_ONCE // pixels)


class Draft:
    """The motion between two frames, from their uint8 grey images."""

    def __init__(self, first: np.ndarray, last: np.ndarray) -> None:
        first, last = half_size(first), half_size(last)
        while first.size > LARGEST_PIXELS:
            first, last = half_size(first), half_size(last)
        height, width = first.shape
        padding = [(0, max(0, SMALLEST_SIDE - side)) for side in first.shape]
        flow = dis_flow(np.pad(first, padding, "edge"), np.pad(last, padding, "edge"), SEARCH)
        self._flow = np.ascontiguousarray(flow[:height, :width])

    def at(self, t: float, firsts: Sequence[np.ndarray], lasts: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The planes at time `t`, from those of the two frames. Only the first is sampled bicubically."""
        motion = self._flow
        for _ in range(2):  # fixed-point steps towards the first frame's pixel that passes through here
            motion = warp(self._flow, motion * np.float32(-t))
        places = {size: _places(motion, size, t) for size in {plane.shape[:2] for plane in firsts}}
        planes = []
        for number, pair in enumerate(zip(firsts, lasts, strict=True)):
            sample = _bilinear if number else _bicubic
            first, last = map(sample, pair, places[pair[0].shape[:2]])
            planes.append(cv2.addWeighted(first, 1 - t, last, t, 0, dtype=DEPTHS[pair[0].dtype.name]))
        return planes


def _bilinear(plane: np.ndarray, places: np.ndarray) -> np.ndarray:
    return cv2.remap(plane, places, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)


def _bicubic(plane: np.ndarray, places: np.ndarray) -> np.ndarray:
    """In float32, in which OpenCV takes a third less time than in whole numbers."""
    return cv2.remap(np.asarray(plane, np.float32), places, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)


def _places(motion: np.ndarray, size: tuple[int, ...], t: float) -> tuple[np.ndarray, np.ndarray]:
    """The x and y at which each pixel of a plane of this height and width lies in the first frame, and in the last."""
    height, width = size
    scaled = cv2.transform(motion, np.diag([width / motion.shape[1], height / motion.shape[0]]))
    motion = cv2.resize(scaled, (width, height))
    return cv2.scaleAdd(motion, -t, positions(height, width)), cv2.scaleAdd(motion, 1 - t, positions(height, width))
