"""DPX files, by FFmpeg's codec."""

from pathlib import Path

import av
import numpy as np

from adaconv.video.pixels.picture import PACKED, packed

DPX_BITS = 803  # the place of the byte in a DPX header that gives the depth
DPX_CURVE = slice(801, 803)  # and of those that name the transfer curve and the colours
_PLANES = {3: [1, 2, 0], 4: [1, 2, 0, 3]}  # by their number, the channel in each; FFmpeg has green first


def decode(data: bytes) -> np.ndarray:
    """(height, width, channels): grey, RGB or RGBA, of uint8 or uint16."""
    (frame,) = av.CodecContext.create("dpx", "r").decode(av.Packet(data))
    name, parts = frame.format.name, frame.format.components
    bits, channels = parts[0].bits, len(parts)
    if name.startswith("gbr"):  # 10 or 12 bits
        image = np.dstack(_planes_of(frame, ">u2" if frame.format.is_big_endian else "<u2"))
        return np.rint(image[..., np.argsort(_PLANES[channels])] * (65535 / (2**bits - 1))).astype(np.uint16)
    return np.atleast_3d(frame.to_ndarray(format=PACKED[channels, 1 if bits == 8 else 2]))


def encode(image: np.ndarray, like: Path | None) -> bytes:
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
    data = bytearray(_encoded(frame))
    if header:
        data[DPX_CURVE] = header[DPX_CURVE]
    return bytes(data)


def _planes_of(frame: av.VideoFrame, dtype: str) -> list[np.ndarray]:
    return [np.frombuffer(plane, dtype).reshape(frame.height, -1)[:, : frame.width] for plane in frame.planes]  # type: ignore[call-overload]


def _planar(image: np.ndarray, pixel_format: str, dtype: str) -> av.VideoFrame:
    frame = av.VideoFrame(image.shape[1], image.shape[0], pixel_format)
    for plane, channel in zip(_planes_of(frame, dtype), _PLANES[image.shape[2]], strict=True):
        plane[:] = image[..., channel]
    return frame


def _encoded(frame: av.VideoFrame) -> bytes:
    encoder = av.VideoCodecContext.create("dpx", "w")
    assert isinstance(encoder, av.VideoCodecContext)
    encoder.width, encoder.height, encoder.pix_fmt = frame.width, frame.height, frame.format.name
    return b"".join(map(bytes, encoder.encode(frame) + encoder.encode(None)))
