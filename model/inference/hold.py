"""--hold: the parts of the frame that the user knows to stand still, which are cross-faded whatever the model makes."""

import hashlib
import re
from pathlib import Path

import cv2
import numpy as np

from adaconv.errors import require
from adaconv.model.ops.frames import Between, Box, box_around, common_part, cross_fade, is_empty, whole
from adaconv.video.pixels.images import is_linear, read_image

EDGE_SHARE = 1 / 90  # of the frame's short side, over which the cross-fade gives way to the model outside a part
LEAST_EDGE = 4  # pixels
_RECTANGLE = re.compile(r"\s*(\d+)[xX](\d+)\+(\d+)\+(\d+)\s*")


class Hold:
    def __init__(self, places: tuple[str, ...]) -> None:
        """Raises `AdaconvError` for one that is no rectangle and no picture with something white in it."""
        self._boxes: dict[str, Box] = {}
        self._masks: dict[str, np.ndarray] = {}
        for place in places:
            if found := _RECTANGLE.fullmatch(place):
                width, height, x, y = map(int, found.groups())
                self._boxes[place] = (slice(y, y + height), slice(x, x + width))
            else:
                self._masks[place] = _read_mask(place)
        digests = [hashlib.sha256(mask.tobytes()).hexdigest() for mask in self._masks.values()]
        self.identity = f" hold {list(self._boxes.values())} {digests}" if places else ""
        self._by_size: dict[tuple[int, int], tuple[Box, np.ndarray]] = {}

    def around(self, between: Between, first: np.ndarray, last: np.ndarray) -> Between:
        if not self.identity:
            return between
        size = (first.shape[0], first.shape[1])
        if size not in self._by_size:
            self._by_size[size] = self._weights(*size)
        box, weights = self._by_size[size]

        def at(t: float) -> np.ndarray:
            frame = between(t).copy()
            frame[box] += weights * (cross_fade(first[box], last[box], t) - frame[box])
            return frame

        return at

    def _weights(self, height: int, width: int) -> tuple[Box, np.ndarray]:
        """The box around all the parts, and the cross-fade's share in it."""
        held = np.zeros((height, width), bool)
        for place, box in self._boxes.items():
            is_inside = not is_empty(common_part(box, whole(height, width)))
            require(is_inside, f"--hold {place} holds no pixel of frames of {width}x{height}; write WxH+X+Y")
            held[box] = True
        for place, mask in self._masks.items():
            theirs = f"{mask.shape[1]}x{mask.shape[0]}"
            require(mask.shape == held.shape, f"--hold {place} is {theirs}, and the frames are {width}x{height}")
            held |= mask
        distance = cv2.distanceTransform((~held).astype(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)
        weights = (1 - distance[..., None] / max(LEAST_EDGE, EDGE_SHARE * min(height, width))).clip(0, 1)
        box = box_around(weights > 0)
        return box, weights[box]


def _read_mask(place: str) -> np.ndarray:
    """Where it is light, and not wholly transparent."""
    require(Path(place).is_file(), f"--hold {place} is neither WxH+X+Y, such as 180x36+115+102, nor a picture's file")
    image = read_image(Path(place))
    values = image / (1 if is_linear(image) else np.iinfo(image.dtype).max)
    mask = (values[..., :3].max(2) >= 0.5) & (values[..., 3:] > 0).all(2)
    require(bool(mask.any()), f"--hold {place} has nothing white in it; paint the parts to hold white")
    return mask
