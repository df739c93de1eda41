"""Opening a video for decoding, in process, and what its header says."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import Any, Literal

import av
from av.container import InputContainer

from adaconv.errors import UnusableVideo
from adaconv.video.pixels.orientation import Orientation, orientation_of
from adaconv.video.pixels.picture import has_alpha
from adaconv.video.reading.containers import (
    MAX_PIXELS,
    check_size,
    check_stated_size,
    has_clock,
    is_bare_jpeg,
    main_stream,
    not_footage,
    open_container,
)
from adaconv.video.reading.decoding import Frame, decode, decode_as_format_2

Clock = Literal["stamps", "rate", "none"]  # what gives the frames their times: "rate" is the header's or the user's

MAX_ASPECT = 8.0  # long side over short side
BARE_RATE = Fraction(25)  # of a stream that states none, as in FFmpeg
GUESSED_RATE = 30  # for a rough count of frames
_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}  # FFmpeg's own ignore the alpha plane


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
    clock: Clock = "stamps"

    @classmethod
    def of_images(cls, first: av.VideoFrame, rate: Fraction, count: int, clock: Clock) -> "VideoInfo":
        return cls(
            stream_index=0,
            width=first.width,
            height=first.height,
            pixel_aspect=Fraction(1),
            orientation=Orientation(),
            rate=rate,
            frames=count,
            codec="images",
            time_base=None,
            has_alpha=has_alpha(first),
            clock=clock,
        )

    @property
    def upright_pixel_aspect(self) -> Fraction:
        return 1 / self.pixel_aspect if self.orientation.transpose else self.pixel_aspect

    @property
    def display_size(self) -> tuple[float, float]:
        """Width and height when upright and with square pixels."""
        width, height = float(self.width * self.pixel_aspect), float(self.height)
        return (height, width) if self.orientation.transpose else (width, height)


@dataclass(frozen=True)
class Video:
    info: VideoInfo
    frames: Iterator[Frame]


@contextmanager
def open_video(
    path: Path,
    *,
    threads: int = 1,
    alpha: bool = False,
    seek: Fraction | None = None,
    rate: Fraction | None = None,
    shifts: Mapping[int, Fraction] | None = None,
    as_format_2: bool = False,
) -> Iterator[Video]:
    """Open a video for one pass over its frames, or raise `UnusableVideo`. 0 threads means all.

    `alpha` decodes WebM's transparency too, which is slower. With `seek`, the frames start at a key frame near
    that timestamp, and their indices count from there. `rate` is that of a stream with no clock. `shifts` are
    a survey's. `as_format_2` reads as datasets of formats 1 and 2 were read.
    """
    with open_container(path) as container:
        stream = main_stream(container)
        check_size(stream.width, stream.height)
        decoder = _decoder(stream, threads, alpha)
        if seek is not None and stream.time_base:
            container.seek(int(seek / stream.time_base), stream=stream)
        clock = _clock(container, stream, rate)
        if as_format_2:
            if is_bare_jpeg(container):
                raise not_footage()
            rate = _stated_rate(stream)
            frames = decode_as_format_2(container, stream, decoder, rate)
        else:
            unclocked_rate = rate or stream.codec_context.framerate or BARE_RATE
            rate = _stated_rate(stream) if clock == "stamps" else unclocked_rate
            frames = decode(container, stream, decoder, rate, clocked=clock == "stamps", shifts=shifts or {})
        first = next(frames, None)
        if first is None:
            check_stated_size(path)
            raise UnusableVideo("not a video", "no frame could be decoded")
        info = VideoInfo(
            stream_index=stream.index,
            width=first.data.width,
            height=first.data.height,
            pixel_aspect=stream.sample_aspect_ratio or Fraction(1),
            orientation=orientation_of(first.data),
            rate=rate,
            frames=stream.frames or round((container.duration or 0) / av.time_base * rate),
            codec=stream.codec_context.codec.canonical_name,
            time_base=stream.time_base if clock == "stamps" else None,
            has_alpha=has_alpha(first.data),
            clock=clock,
        )
        if max(info.display_size) > MAX_ASPECT * min(info.display_size):
            raise UnusableVideo("too large", f"one side is over {MAX_ASPECT:g} times the other")
        yield Video(info, chain([first], frames))


def _decoder(stream: av.VideoStream, threads: int, alpha: bool) -> av.VideoCodecContext:
    decoder: Any = stream.codec_context
    alpha_decoder = _ALPHA_DECODERS.get(decoder.codec.canonical_name, "")
    hides_alpha = "alpha_mode" in map(str.lower, stream.metadata)
    if alpha and hides_alpha and alpha_decoder in av.codecs_available:
        decoder = av.CodecContext.create(alpha_decoder, "r")
    decoder.thread_count = threads
    decoder.thread_type = "AUTO"
    decoder.options = {"max_pixels": str(MAX_PIXELS)}
    return decoder


def _clock(container: InputContainer, stream: av.VideoStream, rate: Fraction | None) -> Clock:
    if has_clock(container):
        return "stamps"
    if container.format.name == "mpegvideo" and rate is None:  # its stamps follow the fields that telecine repeats
        return "stamps"
    return "rate" if rate or stream.codec_context.framerate else "none"


def _stated_rate(stream: av.VideoStream) -> Fraction:
    rate = stream.guessed_rate or stream.average_rate or BARE_RATE
    if stream.average_rate and stream.average_rate < 0.9 * rate:  # variable rate, or a rate of fields
        return stream.average_rate
    return rate


def extent(path: Path) -> tuple[int, int, int]:
    """Width, height and roughly the frames, from the header alone; 0 where that does not say."""
    try:
        with open_container(path, skip_frame="all") as container:
            stream = main_stream(container)
            frames = stream.frames or GUESSED_RATE * (container.duration or 0) // av.time_base
            return stream.width, stream.height, frames
    except UnusableVideo:
        return 0, 0, 0


def duration_of(path: Path) -> float:
    """In seconds, from the header; 0 if that does not say."""
    try:
        with open_container(path, skip_frame="all") as container:
            return (container.duration or 0) / av.time_base
    except UnusableVideo:
        return 0.0


def scaled_size(info: VideoInfo, short_side: int) -> tuple[int, int]:
    """The upright width and height, with square pixels, the given short side and an even long one."""
    width, height = info.display_size
    scale = short_side / min(width, height)
    if abs(max(width, height) / min(width, height) - 16 / 9) < 0.004:  # 854x480 and 426x240 mean 16:9
        width, height = (16, 9) if width > height else (9, 16)
        scale = short_side / 9
    return 2 * int(width * scale / 2 + 0.5), 2 * int(height * scale / 2 + 0.5)
