"""A decoded frame seen upright and rescaled, at the cost of only the pixels that are asked for."""

from functools import cache, cached_property

import av
import cv2
import numpy as np
from av.video.reformatter import ColorRange, Interpolation, VideoReformatter
from PIL import Image

from adaconv.video.pixels.colour import Coding, to_rgb
from adaconv.video.pixels.orientation import Orientation

# Pixel formats, by the channels and the bytes of each.
PACKED = {(1, 1): "gray", (3, 1): "rgb24", (4, 1): "rgba", (1, 2): "gray16le", (3, 2): "rgb48le", (4, 2): "rgba64le"}
THUMBNAIL_STEP = 8  # rescaled pixels per thumbnail pixel
# Bicubic for luma and bilinear for chroma, rounded alike on any CPU.
EXACT_BICUBIC = Interpolation.BICUBLIN | Interpolation.ACCURATE_RND | Interpolation.BITEXACT


def packed(image: np.ndarray) -> av.VideoFrame:
    """From uint8 or uint16."""
    pixels = np.ascontiguousarray(image if image.shape[2] > 1 else image[..., 0])
    return av.VideoFrame.from_ndarray(pixels, PACKED[image.shape[2], image.itemsize])


def has_alpha(frame: av.VideoFrame) -> bool:
    return any(part.is_alpha for part in frame.format.components)


def as_planar(frame: av.VideoFrame) -> av.VideoFrame:
    planar = _planar_format(frame.format.name)
    return frame if planar == frame.format.name else frame.reformat(format=planar, threads=1)


@cache
def _planar_format(name: str) -> str:
    """The pixel format itself if it has one plane a channel, else such a format that holds it."""
    form = av.VideoFormat(name)
    if name.startswith(("yuv", "gbr")) and form.is_planar and not form.is_big_endian and "f" not in name:
        return name
    deep = "16le" if form.components[0].bits > 8 else ""
    if name.startswith(("gray", "ya")):
        return f"gray{deep}"
    return f"gbrp{deep}" if form.is_rgb or form.has_palette else f"yuv444p{deep}"


def planes_of(frame: av.VideoFrame) -> list[np.ndarray]:
    """Views of the colour planes of a planar frame."""
    dtype = np.uint16 if Coding.of(frame).bits > 8 else np.uint8
    return [
        np.frombuffer(memoryview(plane), dtype).reshape(plane.height, -1)[:, : plane.width]
        for plane in frame.planes[:3]
    ]


def rescaled(frame: av.VideoFrame, size: tuple[int, int], scaler: VideoReformatter) -> av.VideoFrame:
    """The whole frame at this width and height, with as much chroma as luma, and its colours coded as before."""
    frame = as_planar(frame)
    coding, name = Coding.of(frame), frame.format.name
    if name.startswith("yuv"):
        name = "yuv444p" if coding.bits == 8 else f"yuv444p{coding.bits}le"
    levels = ColorRange.JPEG if coding.full_range else ColorRange.MPEG
    return scaler.reformat(
        frame, *size, name, interpolation=EXACT_BICUBIC, src_color_range=levels, dst_color_range=levels, threads=1
    )


class Picture:
    """One frame, addressed in the coordinates of the upright frame rescaled to `size`."""

    def __init__(self, frame: av.VideoFrame, orientation: Orientation, size: tuple[int, int]) -> None:
        frame = as_planar(frame)
        self.size = size
        self.coding = Coding.of(frame)
        self._orientation = orientation
        self._stored_size = size[::-1] if orientation.transpose else size
        self._planes = planes_of(frame)
        # JPEG puts chroma between two luma columns; video codecs put it on the left one.
        self._chroma_on_left = not self.coding.full_range

    @property
    def luma(self) -> np.ndarray:
        """The brightness plane as stored: neither turned nor scaled."""
        return self._planes[0]

    @cached_property
    def half(self) -> np.ndarray:
        """Upright 8-bit luma at half the size."""
        return np.ascontiguousarray(self._orientation.apply(self._stored_half))

    @cached_property
    def quarter(self) -> np.ndarray:
        return _halved(self.half)

    @cached_property
    def thumbnail(self) -> np.ndarray:
        """Upright full-range grey at an eighth of the size."""
        small = _halved(_halved(self._stored_half))
        if not self.coding.full_range:
            small = cv2.addWeighted(small, 255 / 219, small, 0, -16 * 255 / 219)
        return np.ascontiguousarray(self._orientation.apply(small))

    @cached_property
    def _stored_half(self) -> np.ndarray:
        width, height = (max(1, side // 2) for side in self._stored_size)
        small = cv2.resize(self.luma, (width, height), interpolation=cv2.INTER_LINEAR)
        return small if self.coding.bits == 8 else cv2.convertScaleAbs(small, alpha=2 ** (8 - self.coding.bits))

    def rgb(self) -> np.ndarray:
        return self.patch(0, 0, *self.size)

    def patch(self, x: int, y: int, width: int, height: int) -> np.ndarray:
        """The uint8 RGB rectangle whose top-left corner is (x, y)."""
        turn = self._orientation
        x = self.size[0] - x - width if turn.flip_x else x
        y = self.size[1] - y - height if turn.flip_y else y
        box = (y, x, height, width) if turn.transpose else (x, y, width, height)
        channels = [self._resample(plane, *box) for plane in self._planes]
        if len(channels) == 1:
            channels += 2 * [np.full_like(channels[0], self.coding.neutral)]
        return np.ascontiguousarray(turn.apply(to_rgb(cv2.merge(channels), self.coding)))

    def _resample(self, plane: np.ndarray, x: int, y: int, width: int, height: int) -> np.ndarray:
        """The rectangle that rescaling the whole plane would give, from a crop with a margin."""
        across, down = (round(self.luma.shape[axis] / plane.shape[axis]) for axis in (1, 0))
        step_x = self.luma.shape[1] / across / self._stored_size[0]  # plane samples per output pixel
        step_y = self.luma.shape[0] / down / self._stored_size[1]
        left, top = x * step_x, y * step_y
        if self._chroma_on_left:
            left += (across - 1) / (2 * across)
        if step_x == step_y == 1 and across == 1:  # nothing to rescale
            return plane[y : y + height, x : x + width]

        margin = int(2 * max(step_x, step_y, 1)) + 2  # the reach of a bicubic filter
        crop_left, crop_top = max(0, int(left) - margin), max(0, int(top) - margin)
        crop_right, crop_bottom = int(left + width * step_x) + margin, int(top + height * step_y) + margin
        crop = plane[crop_top:crop_bottom, crop_left:crop_right]
        start, steps = (left - crop_left, top - crop_top), (step_x, step_y)
        is_enlarged_chroma = plane is not self.luma and across > 1 and max(steps) <= 1
        if is_enlarged_chroma:  # it holds no detail that a wider filter would keep
            return _bilinear(crop, start, steps, (width, height))
        return _bicubic(crop, start, steps, (width, height))


def _halved(plane: np.ndarray) -> np.ndarray:
    """This is OpenCV's fast path."""
    height, width = (max(1, side // 2) for side in plane.shape)
    return cv2.resize(plane[: 2 * height, : 2 * width], (width, height), interpolation=cv2.INTER_AREA)


def _bilinear(
    plane: np.ndarray, start: tuple[float, float], steps: tuple[float, float], size: tuple[int, int]
) -> np.ndarray:
    """Pixels that are `steps` apart in the plane, with the first one's corner at `start`."""
    left, top = start
    step_x, step_y = steps
    centres = np.array([[step_x, 0, left + step_x / 2 - 0.5], [0, step_y, top + step_y / 2 - 0.5]])
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    return cv2.warpAffine(plane, centres, size, flags=flags, borderMode=cv2.BORDER_REPLICATE)


def _bicubic(
    plane: np.ndarray, start: tuple[float, float], steps: tuple[float, float], size: tuple[int, int]
) -> np.ndarray:
    """The same by Pillow, whose filter widens when it shrinks."""
    left, top = start
    step_x, step_y = steps
    width, height = size
    plane = cv2.copyMakeBorder(plane, 0, 1, 0, 1, cv2.BORDER_REPLICATE)  # the box may overhang a little
    box = (left, top, left + width * step_x, top + height * step_y)
    return np.asarray(Image.fromarray(plane).resize(size, Image.Resampling.BICUBIC, box))
