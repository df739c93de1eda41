"""Probing and decoding, in process, with exact timestamps."""

import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.container import InputContainer
from av.stream import Disposition

from adaconv.errors import UnusableVideo

MAX_SIDE = 8192  # pixels
MAX_PIXELS = 8192 * 4352  # 8K
MAX_ASPECT = 8.0  # long side over short side

# FFmpeg opens these as video, but they are text, still pictures, or lists that name other files.
_NOT_VIDEO_FORMATS = {"tty", "bin", "xbin", "adf", "idf", "image2", "concat", "hls", "dash"}
_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}  # FFmpeg's own ignore the alpha plane


@dataclass(frozen=True)
class Orientation:
    """What turns the stored picture upright: a transposition first, then the flips."""

    transpose: bool = False
    flip_x: bool = False
    flip_y: bool = False

    def apply(self, image: np.ndarray) -> np.ndarray:
        image = image.swapaxes(0, 1) if self.transpose else image
        return image[:: -1 if self.flip_y else 1, :: -1 if self.flip_x else 1]


@dataclass(frozen=True)
class VideoInfo:
    """The stream that a player would choose."""

    stream_index: int
    width: int  # as stored
    height: int
    pixel_aspect: Fraction
    orientation: Orientation
    rate: Fraction  # nominal frames a second
    frames: int  # an estimate; 0 when the container does not say
    codec: str
    time_base: Fraction | None
    has_alpha: bool

    @property
    def display_size(self) -> tuple[float, float]:
        """Width and height when upright and with square pixels."""
        width, height = float(self.width * self.pixel_aspect), float(self.height)
        return (height, width) if self.orientation.transpose else (width, height)


@dataclass(frozen=True)
class Frame:
    index: int  # from 0, in presentation order
    time: Fraction  # seconds
    damaged: bool  # the decoder concealed errors in it, or in a frame since the last key frame
    data: av.VideoFrame


@dataclass(frozen=True)
class Video:
    info: VideoInfo
    frames: Iterator[Frame]


@contextmanager
def open_video(path: Path, *, threads: int = 1, alpha: bool = False, seek: Fraction | None = None) -> Iterator[Video]:
    """Open a video for one pass over its frames, or raise `UnusableVideo`. 0 threads means all.

    `alpha` decodes WebM's transparency too, which is slower. With `seek`, the frames start at a key frame near
    that timestamp, and their indices count from there.
    """
    with open_container(path) as container:
        stream = _main_stream(container)
        _check_size(stream.width, stream.height)
        codec, hidden_alpha = stream.codec_context.codec.canonical_name, "alpha_mode" in map(str.lower, stream.metadata)
        decoder: Any = stream.codec_context
        if alpha and hidden_alpha and _ALPHA_DECODERS.get(codec) in av.codecs_available:
            decoder = av.CodecContext.create(_ALPHA_DECODERS[codec], "r")
        decoder.thread_count, decoder.thread_type = threads, "AUTO"
        decoder.options = {"max_pixels": str(MAX_PIXELS)}
        if seek is not None and stream.time_base:
            container.seek(int(seek / stream.time_base), stream=stream)
        rate = stream.guessed_rate or stream.average_rate or Fraction(25)
        if stream.average_rate and stream.average_rate < 0.9 * rate:  # variable rate, or a rate of fields
            rate = stream.average_rate
        frames = _decode(container, stream, decoder, rate)
        first = next(frames, None)
        if first is None:
            raise UnusableVideo("not a video", "no frame could be decoded")
        info = VideoInfo(
            stream_index=stream.index,
            width=first.data.width,
            height=first.data.height,
            pixel_aspect=stream.sample_aspect_ratio or Fraction(1),
            orientation=_orientation(first.data),
            rate=rate,
            frames=stream.frames or round((container.duration or 0) / av.time_base * rate),
            codec=codec,
            time_base=stream.time_base,
            has_alpha=any(part.is_alpha for part in first.data.format.components),
        )
        if max(info.display_size) > MAX_ASPECT * min(info.display_size):
            raise UnusableVideo("too large", f"one side is over {MAX_ASPECT:g} times the other")
        yield Video(info, chain([first], frames))


def count_pixels(path: Path) -> int:
    """Roughly how many pixels the whole video holds, from its header alone; 0 if that does not say."""
    return math.prod(_extent(path))


def count_frames(path: Path) -> int:
    """Likewise, its frames."""
    return _extent(path)[2]


def _extent(path: Path) -> tuple[int, int, int]:
    try:
        with open_container(path, skip_frame="all") as container:
            stream = _main_stream(container)
            return stream.width, stream.height, stream.frames or 30 * (container.duration or 0) // av.time_base
    except UnusableVideo:
        return 0, 0, 0


def duration_of(path: Path) -> float:
    """In seconds, from the header; 0 if that does not say."""
    try:
        with open_container(path, skip_frame="all") as container:
            return (container.duration or 0) / av.time_base
    except UnusableVideo:
        return 0.0


def open_container(path: Path, *, skip_frame: str = "default") -> InputContainer:
    if not path.stat().st_size:
        raise UnusableVideo("not a video", "the file is empty")
    try:
        # `file:` stops a name such as `http:x.mp4` from being read as an address.
        container = av.open(
            f"file:{path.absolute()}",
            container_options={"protocol_whitelist": "file"},
            options={"max_pixels": str(MAX_PIXELS), "skip_frame": skip_frame},
            metadata_errors="replace",
        )
    except PermissionError:
        raise
    except av.FFmpegError as error:
        raise UnusableVideo("not a video", f"FFmpeg cannot open it: {error.strerror}") from None
    name = container.format.name
    if name in _NOT_VIDEO_FORMATS or name.endswith("_pipe"):
        container.close()
        raise UnusableVideo("not a video", "it is text, a playlist or a still picture")
    return container


def _main_stream(container: InputContainer) -> av.VideoStream:
    """FFmpeg's own rule: the largest picture, with a bonus for the default stream; never cover art."""
    streams = [s for s in container.streams.video if not s.disposition & Disposition.attached_pic]
    if not streams:
        raise UnusableVideo("no video stream")
    streams = [s for s in streams if s.codec_context is not None]
    if not streams:
        raise UnusableVideo("not a video", "no decoder for its codec")
    return max(streams, key=lambda s: s.width * s.height + 5e6 * bool(s.disposition & Disposition.default))


def _check_size(width: int, height: int) -> None:
    if max(width, height) > MAX_SIDE or width * height > MAX_PIXELS:
        raise UnusableVideo("too large", f"{width}x{height}; the limit is 8192x4352")


def _orientation(frame: av.VideoFrame) -> Orientation:
    matrix = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return Orientation()
    # The matrix shows the stored point (x, y) at (a x + c y, b x + d y).
    a, b, _, c, d = struct.unpack("5i", bytes(matrix)[:20])
    if math.hypot(a, d) >= math.hypot(b, c):
        return Orientation(False, a < 0, d < 0)
    return Orientation(True, c < 0, b < 0)


def _decode(container: InputContainer, stream: av.VideoStream, decoder: Any, rate: Fraction) -> Iterator[Frame]:
    """Like FFmpeg, pass over packets that do not decode and stop where the file is cut short."""
    index, time, damaged = 0, -1 / rate, False
    # AVI stores no presentation times, and those that FFmpeg guesses come out of order with B-frames.
    by_decode_time = container.format.name == "avi" and stream.codec_context.has_b_frames
    for packet in _packets(container, stream):
        try:
            decoded = decoder.decode(packet)
        except MemoryError:
            raise
        except av.FFmpegError:
            damaged = True
            continue
        for data in decoded:
            _check_size(data.width, data.height)
            damaged = data.is_corrupt or (damaged and not data.key_frame)
            stamp = data.dts if by_decode_time else data.pts
            time = time + 1 / rate if stamp is None or not stream.time_base else stamp * stream.time_base
            yield Frame(index, time, damaged, data)
            index += 1


def _packets(container: InputContainer, stream: av.VideoStream) -> Iterator[av.Packet | None]:
    with suppress(av.InvalidDataError, av.EOFError):
        yield from (packet for packet in container.demux(stream) if packet.size)
    yield None  # drains the decoder
