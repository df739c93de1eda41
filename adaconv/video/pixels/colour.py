"""From a video's own colour coding to the full-range SDR RGB that a player shows."""

from dataclasses import dataclass
from functools import cache

import av
import cv2
import numpy as np

# Red and blue luma weights by ITU-T H.273 matrix code. Untagged video is BT.601, as in FFmpeg.
_BT601, _BT709, _BT2020 = (0.299, 0.114), (0.2126, 0.0722), (0.2627, 0.0593)
_FCC, _SMPTE240 = (0.30, 0.11), (0.212, 0.087)
_LUMA_WEIGHTS = {1: _BT709, 4: _FCC, 7: _SMPTE240, 9: _BT2020, 10: _BT2020}
BT709_MATRIX, BT601_MATRIX = 1, 6
_FULL_RANGE = 2
_BT2020_PRIMARIES = 9
_PQ, _HLG = 16, 18  # transfers
_BT2020_TO_BT709 = np.array(
    [[1.6605, -0.5876, -0.0728], [-0.1246, 1.1329, -0.0083], [-0.0182, -0.1006, 1.1187]], np.float32
)
REFERENCE_WHITE = 203.0  # cd/m2, from ITU-R BT.2408
_PEAK = 1000.0 / REFERENCE_WHITE
_KNEE = 0.3  # share of reference white below which tone mapping changes nothing


@dataclass(frozen=True)
class Coding:
    """How the numbers in a frame's planes stand for colour."""

    bits: int
    full_range: bool
    rgb: bool  # the planes are green, blue and red
    matrix: int
    transfer: int
    primaries: int

    @classmethod
    def of(cls, frame: av.VideoFrame) -> "Coding":
        return _coding(frame.format.name, frame.color_range, frame.colorspace, frame.color_trc, frame.color_primaries)

    @property
    def hdr(self) -> bool:
        return self.transfer in (_PQ, _HLG)

    @property
    def neutral(self) -> int:
        """The chroma of grey."""
        return 2 ** (self.bits - 1)

    @property
    def luma_levels(self) -> tuple[float, float]:
        """Black, and the distance from black to white."""
        step = 2 ** (self.bits - 8)
        return (0, 2**self.bits - 1) if self.full_range else (16 * step, 219 * step)


@cache
def _coding(format_name: str, colour_range: int, matrix: int, transfer: int, primaries: int) -> Coding:
    form = av.VideoFormat(format_name)
    full = form.is_rgb or colour_range == _FULL_RANGE or format_name.startswith(("yuvj", "gray"))
    return Coding(form.components[0].bits, full, form.is_rgb, matrix, transfer, primaries)


def to_rgb(planes: np.ndarray, coding: Coding) -> np.ndarray:
    """Convert (height, width, 3) samples in the frame's coding to uint8 RGB."""
    matrix = rgb_matrix(coding)
    wide_gamut = coding.primaries == _BT2020_PRIMARIES
    if planes.dtype == np.uint8 and not (coding.hdr or wide_gamut):
        return cv2.transform(planes, 255 * matrix)
    signal = cv2.transform(planes.astype(np.float32), matrix).clip(0, 1)
    if coding.hdr or wide_gamut:
        light = _to_light(signal, coding.transfer)
        if wide_gamut:
            light = cv2.transform(light, _BT2020_TO_BT709).clip(0, None)
        signal = (_tone_map(light) if coding.hdr else light).clip(0, 1) ** (1 / 2.4)
    return np.rint(255 * signal).astype(np.uint8)


@cache
def rgb_matrix(coding: Coding) -> np.ndarray:
    """The 3x4 affine map from a pixel's three samples to RGB in [0, 1], in the video's own transfer."""
    black, span = coding.luma_levels
    if coding.rgb:
        return np.array([[0, 0, 1, 0], [1, 0, 0, 0], [0, 1, 0, 0]]) / span
    red, blue = _LUMA_WEIGHTS.get(coding.matrix, _BT601)
    green = 1 - red - blue
    linear = np.array(
        [
            [1, 0, 2 * (1 - red)],
            [1, -2 * blue * (1 - blue) / green, -2 * red * (1 - red) / green],
            [1, 2 * (1 - blue), 0],
        ]
    )
    chroma_span = span if coding.full_range else span * 224 / 219
    linear = linear / [span, chroma_span, chroma_span]
    return np.column_stack([linear, -linear @ [black, coding.neutral, coding.neutral]])


def _to_light(signal: np.ndarray, transfer: int) -> np.ndarray:
    """Display light, with reference white at 1. The constants are those of ITU-R BT.2100."""
    if transfer == _PQ:
        root = signal ** (1 / 78.84375)
        ratio = (root - 0.8359375).clip(0, None) / (18.8515625 - 18.6875 * root)
        return ratio ** (1 / 0.1593017578125) * (10000 / REFERENCE_WHITE)
    if transfer == _HLG:
        upper = (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12
        scene = np.where(signal <= 0.5, signal**2 / 3, upper)
        luminance = scene @ np.array([0.2627, 0.6780, 0.0593], np.float32)
        return scene * luminance[..., None] ** 0.2 * _PEAK
    return signal**2.4


def _tone_map(light: np.ndarray) -> np.ndarray:
    """Roll highlights off with a Moebius curve that takes the peak to 1, keeping each pixel's hue."""
    level = np.maximum(light.max(axis=-1, keepdims=True), _KNEE)
    excess = level - _KNEE
    bend = 1 / (1 - _KNEE) - 1 / (_PEAK - _KNEE)
    return light * ((_KNEE + excess / (1 + bend * excess)) / level)
