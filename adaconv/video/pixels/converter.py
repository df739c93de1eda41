"""From decoded frames to the model's float RGB, and from that to an encoder's planes or an image."""

from dataclasses import dataclass, replace

import av
import cv2
import numpy as np
from av.video.reformatter import ColorRange

from adaconv.video.pixels.colour import BT709_MATRIX, Coding, rgb_matrix
from adaconv.video.pixels.orientation import Orientation
from adaconv.video.pixels.picture import as_planar, has_alpha, planes_of


@dataclass(frozen=True)
class ColourConverter:
    """Nothing is clipped or tone-mapped on the way, and chroma is repeated and then averaged. So an
    original frame comes back with the numbers that it had, by the same path as a new one.
    """

    size: tuple[int, int]  # upright
    orientation: Orientation
    coding: Coding  # of the output
    subsampling: tuple[int, int]  # luma pixels for each chroma sample, across and down
    alpha: bool  # pictures have a fourth channel, by which the others are not multiplied
    grey: bool  # the source has no colour planes

    @classmethod
    def of(cls, frame: av.VideoFrame, orientation: Orientation) -> "ColourConverter":
        alpha = has_alpha(frame)
        frame = as_planar(frame)
        coding, planes = _coding_of(frame), planes_of(frame)
        size = (frame.height, frame.width) if orientation.transpose else (frame.width, frame.height)
        if len(planes) < 3 or planes[1].shape[0] < frame.height:
            subsampling = (2, 2)
        elif planes[1].shape[1] == frame.width or orientation.transpose:
            subsampling = (1, 1)
        else:
            subsampling = (2, 1)
        if size[0] % subsampling[0] or size[1] % subsampling[1]:  # H.264 has no odd sizes but in 4:4:4
            subsampling = (1, 1)
        if coding.rgb:
            coding = replace(coding, rgb=False, full_range=False, matrix=BT709_MATRIX)
        bits = next((bits for bits in (8, 10) if coding.bits <= bits), 12)
        return cls(size, orientation, replace(coding, bits=bits), subsampling, alpha, len(planes) == 1)

    @property
    def encoded_size(self) -> tuple[int, int]:
        """A whole number of chroma samples."""
        (width, height), (across, down) = self.size, self.subsampling
        return width + width % across, height + height % down

    @property
    def pixel_format(self) -> str:
        layout = {(2, 2): "420", (2, 1): "422", (1, 1): "444"}[self.subsampling]
        planes = "yuva" if self.alpha else "yuv"
        depth = f"{self.coding.bits}le" if self.coding.bits > 8 else ""
        return f"{planes}{layout}p{depth}"

    def keeps_chroma(self, frame: av.VideoFrame) -> bool:
        """Whether a YUV frame's chroma is sampled as ours is. Enlarging it in `to_planes` would blur it."""
        chroma, (across, down) = frame.planes[1], self.subsampling
        return (across * chroma.width, down * chroma.height) == (frame.width, frame.height)

    def to_rgb(self, frame: av.VideoFrame) -> np.ndarray:
        opacity = self._opacity(frame) if self.alpha else None
        frame = as_planar(frame)
        coding = _coding_of(frame)
        luma, *chroma = planes_of(frame)
        if not chroma:
            chroma = 2 * [np.full_like(luma, coding.neutral)]
        channels = [luma]
        for plane in chroma:
            down, across = (round(luma.shape[axis] / plane.shape[axis]) for axis in (0, 1))
            plane = cv2.resize(plane, None, fx=across, fy=down, interpolation=cv2.INTER_NEAREST)
            channels.append(plane[: frame.height, : frame.width])
        upright = np.ascontiguousarray(self.orientation.apply(cv2.merge(channels)), np.float32)
        rgb = cv2.transform(upright, rgb_matrix(coding))
        if opacity is not None:
            rgb = np.dstack([rgb, self.orientation.apply(opacity)])
        return rgb if rgb.shape[1::-1] == self.size else cv2.resize(rgb, self.size, interpolation=cv2.INTER_CUBIC)

    def to_planes(self, frame: av.VideoFrame) -> list[np.ndarray]:
        """The upright planes of `pixel_format`, from a YUV frame with no alpha."""
        width, height = self.size[::-1] if self.orientation.transpose else self.size
        if (frame.width, frame.height, frame.format.name.replace("yuvj", "yuv")) != (width, height, self.pixel_format):
            levels = "JPEG" if self.coding.full_range else "MPEG"
            frame = frame.reformat(width, height, self.pixel_format, src_color_range=levels, dst_color_range=levels)
        return [np.ascontiguousarray(self.orientation.apply(plane)) for plane in planes_of(frame)]

    @staticmethod
    def _opacity(frame: av.VideoFrame) -> np.ndarray:
        if frame.format.components[0].bits > 8:
            return frame.to_ndarray(format="rgba64le")[..., 3] / np.float32(65535)
        return frame.to_ndarray(format="rgba")[..., 3] / np.float32(255)

    def to_image(self, picture: np.ndarray) -> np.ndarray:
        """uint8, or uint16 for a deeper source: grey, RGB or RGBA, as the source is."""
        dtype = np.uint8 if self.coding.bits == 8 else np.uint16
        picture = picture[..., 1:2] if self.grey and not self.alpha else picture
        return np.rint(picture.clip(0, 1) * np.iinfo(dtype).max).astype(dtype)

    def to_bytes(self, picture: np.ndarray) -> bytes:
        """In `pixel_format` and `encoded_size`. If that has no alpha, the picture is laid over black."""
        (width, height), (wider, higher) = self.size, self.encoded_size
        if (wider, higher) != self.size:
            picture = np.pad(picture, [(0, higher - height), (0, wider - width), (0, 0)], "edge")
        rgb, opacity = picture, []
        if picture.shape[2] == 4 and self.alpha:
            rgb = np.ascontiguousarray(picture[..., :3])
            opacity = [picture[..., 3] * (2**self.coding.bits - 1)]
        elif picture.shape[2] == 4:
            rgb = picture[..., :3] * picture[..., 3:]
        inverse = np.linalg.inv(np.vstack([rgb_matrix(self.coding), [0, 0, 0, 1]]))[:3]
        yuv = cv2.transform(rgb, inverse)
        luma, *chroma = (cv2.extractChannel(yuv, channel) for channel in range(3))  # twice as fast as `split`
        small = (wider // self.subsampling[0], higher // self.subsampling[1])
        planes = [luma, *(cv2.resize(plane, small, interpolation=cv2.INTER_AREA) for plane in chroma), *opacity]
        if self.coding.bits == 8:  # OpenCV rounds and saturates in one pass
            return b"".join(cv2.addWeighted(p, 1, p, 0, 0, dtype=cv2.CV_8U).tobytes() for p in planes)
        return b"".join(np.rint(plane).clip(0, 2**self.coding.bits - 1).astype("<u2").tobytes() for plane in planes)


def _coding_of(frame: av.VideoFrame) -> Coding:
    """Grey is in full range unless it says otherwise."""
    coding = Coding.of(frame)
    is_limited_grey = frame.format.name.startswith("gray") and frame.color_range == ColorRange.MPEG
    return replace(coding, full_range=False) if is_limited_grey else coding
