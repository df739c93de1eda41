"""OpenEXR and DPX, by FFmpeg's codecs."""

from pathlib import Path

import av
import numpy as np

DPX_BITS = 803  # the place of the byte in a DPX header that gives the depth
DPX_CURVE = slice(801, 803)  # and of those that name the transfer curve and the colours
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
