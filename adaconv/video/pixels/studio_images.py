"""OpenEXR and DPX, by FFmpeg's codecs; and the curves between linear light and what networks and screens take.

A floating-point image is linear, is multiplied by its alpha, and may go above 1.
"""

from pathlib import Path

import av
import numpy as np

SUFFIXES = (".dpx", ".exr")
DPX_BITS = 803  # the place of the byte in a DPX header that gives the depth
DPX_CURVE = slice(801, 803)  # and of those that name the transfer curve and the colours
# The curve of `LogCurve` is linear up to the toe, and logarithmic from there on. Both are in units of the exposure.
TOE, WHITE = 0.05, 4.0
EXPOSURE_PERCENTILE = 90  # of an image's values above 0, that is taken as its exposure
_SCALE = np.float32(np.arcsinh(WHITE / TOE))
_PLANES = {1: [0], 3: [1, 2, 0], 4: [1, 2, 0, 3]}  # by their number, the channel in each; FFmpeg has green first
# Pixel formats, by the channels and the bytes of each.
PACKED = {(1, 1): "gray", (3, 1): "rgb24", (4, 1): "rgba", (1, 2): "gray16le", (3, 2): "rgb48le", (4, 2): "rgba64le"}
_FLOAT = {1: "grayf32le", 3: "gbrpf32le", 4: "gbrapf32le"}


def decode(data: bytes, suffix: str) -> np.ndarray | None:
    """(height, width, channels): grey, RGB or RGBA, of float16, float32, uint8 or uint16. None if it is damaged."""
    try:
        (frame,) = av.CodecContext.create(suffix[1:], "r").decode(av.Packet(data))  # type: ignore[attr-defined]
    except (av.FFmpegError, ValueError):
        return None
    name, parts = frame.format.name, frame.format.components
    bits, channels = parts[0].bits, len(parts)
    if name.startswith("yaf"):  # grey and alpha lie side by side
        values = np.frombuffer(memoryview(frame.planes[0]), f"<f{bits // 8}").reshape(frame.height, -1, 2)
        return values[:, : frame.width, [0, 0, 0, 1]]
    if "f16" in name or "f32" in name:
        return np.dstack(_planes_of(frame, f"<f{bits // 8}"))[..., np.argsort(_PLANES[channels])]
    if name.startswith("gbr"):  # 10 or 12 bits
        image = np.dstack(_planes_of(frame, ">u2" if frame.format.is_big_endian else "<u2"))
        return np.rint(image[..., np.argsort(_PLANES[channels])] * (65535 / (2**bits - 1))).astype(np.uint16)
    return np.atleast_3d(frame.to_ndarray(format=PACKED[channels, 1 if bits == 8 else 2]))


def encode_exr(image: np.ndarray) -> bytes:
    """From float16 or float32, which it keeps."""
    options = {"format": "half" if image.dtype == np.float16 else "float", "compression": "zip16"}
    return _encoded(_planar(image, _FLOAT[image.shape[2]], "<f4"), "exr", options)


def encode_dpx(image: np.ndarray, like: Path | None) -> bytes:
    """From uint8 or uint16. `like` may be another DPX file, whose depth and curve it then has."""
    header = b""
    if like:
        with like.open("rb") as file:
            header = file.read(DPX_BITS + 1)
    bits = header[DPX_BITS] if header else 0
    if bits in (10, 12) and image.shape[2] == 3 and image.dtype == np.uint16:
        frame = _planar(np.rint(image * ((2**bits - 1) / 65535)), f"gbrp{bits}be", ">u2")
    else:
        frame = packed(image)
    data = bytearray(_encoded(frame, "dpx", {}))
    if header:
        data[DPX_CURVE] = header[DPX_CURVE]
    return bytes(data)


def packed(image: np.ndarray) -> av.VideoFrame:
    """From uint8 or uint16."""
    pixels = np.ascontiguousarray(image if image.shape[2] > 1 else image[..., 0])
    return av.VideoFrame.from_ndarray(pixels, PACKED[image.shape[2], image.itemsize])


def _planes_of(frame: av.VideoFrame, dtype: str) -> list[np.ndarray]:
    return [np.frombuffer(plane, dtype).reshape(frame.height, -1)[:, : frame.width] for plane in frame.planes]  # type: ignore[call-overload]


def _planar(image: np.ndarray, pixel_format: str, dtype: str) -> av.VideoFrame:
    frame = av.VideoFrame(image.shape[1], image.shape[0], pixel_format)
    for plane, channel in zip(_planes_of(frame, dtype), _PLANES[image.shape[2]], strict=True):
        plane[:] = image[..., channel]
    return frame


def _encoded(frame: av.VideoFrame, codec: str, options: dict[str, str]) -> bytes:
    encoder = av.VideoCodecContext.create(codec, "w")
    assert isinstance(encoder, av.VideoCodecContext)
    encoder.width, encoder.height, encoder.pix_fmt = frame.width, frame.height, frame.format.name
    encoder.options = options
    return b"".join(map(bytes, encoder.encode(frame) + encoder.encode(None)))


def for_display(linear: np.ndarray) -> np.ndarray:
    """uint16 sRGB, clipped at white, and not multiplied by its alpha."""
    values = _finite(linear)
    colours, alpha = values[..., :3], values[..., 3:].clip(0, 1)
    colours = (colours / np.maximum(alpha, 1e-4) if alpha.size else colours).clip(0, 1)
    colours = np.where(colours < 0.0031308, 12.92 * colours, 1.055 * colours ** (1 / 2.4) - 0.055)
    return np.rint(65535 * np.dstack([colours, alpha])).astype(np.uint16)


def from_display(image: np.ndarray) -> np.ndarray:
    """From uint8 sRGB, float16; and from uint16, float32."""
    values = image / np.float32(np.iinfo(image.dtype).max)
    colours, alpha = values[..., :3], values[..., 3:]
    colours = np.where(colours < 0.04045, colours / 12.92, ((colours + 0.055) / 1.055) ** 2.4)
    return np.dstack([colours * alpha if alpha.size else colours, alpha]).astype(f"f{2 * image.itemsize}")


class LogCurve:
    """A curve that gives two linear frames about the contrast that networks have learnt from. Nothing is clipped."""

    def __init__(self, first: np.ndarray, last: np.ndarray) -> None:
        both = _finite(np.vstack([first, last]))
        self._like, self._range = first, (both.min(0).min(0), both.max(0).max(0))
        sample = both[::4, ::4, :3]
        lit = sample[sample > 0]
        self._toe = np.float32(TOE * np.percentile(lit, EXPOSURE_PERCENTILE) if lit.size else TOE)

    def apply(self, linear: np.ndarray) -> np.ndarray:
        """float32 RGB or RGBA."""
        values = _finite(linear if linear.shape[2] > 1 else linear.repeat(3, 2))
        values[..., :3] = np.arcsinh(values[..., :3] / self._toe) / _SCALE
        return values

    def undo(self, made: np.ndarray) -> np.ndarray:
        """With the frames' channels and type, and within their range, since the curve blows a slight overshoot up."""
        values = made[..., : self._like.shape[2]].copy()
        values[..., :3] = self._toe * np.sinh(_SCALE * values[..., :3])
        return values.clip(*self._range).astype(self._like.dtype)


def _finite(linear: np.ndarray) -> np.ndarray:
    """A float32 copy."""
    most = float(np.finfo(np.float16).max)
    return np.nan_to_num(linear.astype(np.float32), copy=False, posinf=most, neginf=-most)
